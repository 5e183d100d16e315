"""A fit as one compiled program, so that it runs under `jit`, `vmap` and `sweep`."""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._answers.likelihood import total_log_likelihood
from .._answers.trials import Run, Trials
from .._base.checks import Check, Verdict
from .._inputs.sampled import is_discrete, is_sampled
from .._methods.base import AbstractMethod
from .._numerics.indexing import gather
from .._numerics.linalg import diagonal, dot, factor, identity, mv, outer, total
from .._numerics.slopes import fastest_rate
from .._problems.question import Question
from .coordinates import Coordinates
from .curvature import flatness
from .maximum import CONVERGED
from .parameters import Flat, Parameters
from .result import TracedFit
from .spectrum import slopes_and_noise


def traced_fit(
    questions: list[Question], chosen: Parameters, method: AbstractMethod, max_steps: int
) -> TracedFit:
    first, trials = questions[0], Trials.prepare(questions, method)
    parameters = chosen.under(first.aliases, first.anonymous_model)
    coordinates, start = _start(chosen)
    trials, parameters, start = eqxi.nondifferentiable((trials, parameters, start), name="fit")

    @jax.jit
    @functools.partial(jax.value_and_grad, has_aux=True)
    def evaluate(free: Flat) -> tuple[Float[Array, ""], list[Run]]:
        """NaN where a check fails, from which the line search backs away."""
        model = parameters.at(coordinates.constrain(free))
        runs = trials.with_model(model).run(total_log_likelihood)
        return -total(outputs.sum() for outputs, _, _ in runs), runs

    rows, start = sum(len(x.record.t) for x in questions), coordinates.release(start)
    free = _descend(evaluate, start, rows, max_steps)

    # One loop serves the start, the estimate, and central differences about that.
    moves = float(jnp.finfo(float).eps) ** 0.25 * identity(free)
    points = jnp.concatenate([jnp.stack([start, free]), free + moves, free - moves])
    (losses, runs), gradients = lax.map(evaluate, points)
    # A start that fails a check is never left, so it is there that the reason is found.
    at_start = total(x.sum() for x in trials.deliver(gather(runs, 0), first.aliases))
    values, gradient = coordinates.constrain(free) + 0 * at_start, gradients[1]
    hessian = jnp.subtract(*jnp.split(gradients[2:], 2)) / (2 * moves[0, 0])

    # Convergence is judged in the unbounded coordinates, where a bound is a minimum too.
    inverse, is_minimum = _inverse(hessian)
    gain = dot(gradient, mv(inverse, gradient)) / 2
    scale, bend = coordinates.slopes(free)
    covariance, is_peak = _inverse(hessian - jnp.diag(gradient * bend / scale))
    covariance = jnp.where(is_peak, covariance * outer(scale, scale), jnp.inf)
    converged = is_peak & is_minimum & (gain < CONVERGED)
    if is_sampled(first.model) and not is_discrete(first.model):
        converged &= _is_resolved(first, parameters, values)
    reason = "it ran inside a trace: see `converged`"
    return TracedFit(chosen.at(values), losses[:2], covariance, converged, reason, chosen.names)


def _descend(evaluate: Callable[[Flat], Any], start: Flat, rows: int, max_steps: int) -> Flat:
    import optimistix as optx

    @jax.custom_jvp
    def loss(free: Flat) -> Float[Array, ""]:
        return evaluate(free)[0][0]

    @loss.defjvp
    def _(primals: tuple[Flat], tangents: tuple[Flat]) -> tuple[Array, Array]:
        # So the solver holds only a gradient, and not all that the filter's reverse pass needs.
        (value, _), gradient = evaluate(*primals)
        return value, dot(gradient, *tangents)

    solver = optx.BFGS(rtol=0, atol=max(1e-4, float(jnp.finfo(float).eps) ** 0.4))
    # For each row, the curvature is near the 1 that BFGS begins with.
    solution = optx.minimise(
        lambda free, _: loss(free) / rows, solver, start, max_steps=max_steps, throw=False
    )
    return solution.value


def _start(chosen: Parameters) -> tuple[Coordinates, Flat]:
    """Coordinates, and the values to start from, which have been moved off any bound."""
    (lower, upper), values = chosen.bounds, chosen.values
    inside = (lower <= values) & (values <= upper) & jnp.isfinite(values)
    checks = [
        Check(~inside[i], f"The parameter {label!r} starts outside its bounds. Start it inside.")
        for i, label in enumerate(chosen.labels)
    ]
    values = Verdict(checks, 1).enforce(values, str)
    size = jnp.where(values == 0, 1, jnp.abs(values))
    nudge = 0.01 * jnp.minimum(size, upper - lower)
    values += jnp.where(values == lower, nudge, jnp.where(values == upper, -nudge, 0))
    unit = jnp.where(np.isinf(lower) & np.isinf(upper), size, 1)
    return Coordinates(jnp.asarray(lower), jnp.asarray(upper), unit), values


def _inverse(hessian: Float[Array, "p p"]) -> tuple[Float[Array, "p p"], Bool[Array, ""]]:
    """Infinite unless it curves upward in every direction; and whether it does."""
    scale = 1 / jnp.sqrt(jnp.abs(diagonal(hessian)))
    factors = factor((hessian + hessian.T) / 2 * outer(scale, scale))
    inverse = factors.solve(identity(hessian))
    # The trace of the inverse is at least its largest eigenvalue.
    upward = (factors.pivots > 0).all() & (diagonal(inverse).sum() < 1 / flatness())
    return jnp.where(upward, inverse * outer(scale, scale), jnp.inf), upward


def _is_resolved(question: Question, parameters: Parameters, values: Flat) -> Bool[Array, ""]:
    """Whether the samples can show the fitted time scales. If they cannot, the estimate may be an
    alias or lie on a plateau, which only an eager fit looks into."""
    record, roles = question.record, question.roles
    t = jnp.asarray(record.t, float)
    z = jnp.array([jnp.nanmean(record[x]) if x in roles.recorded else 0 for x in roles.variables])
    u = jnp.array([record[name].mean() for name in roles.inputs]) if roles.inputs else None
    A, _ = slopes_and_noise(parameters, values, t[0], jnp.nan_to_num(z.astype(float)), u)
    seen = jnp.isfinite(jnp.stack([record[name] for name in roles.effect])).any(0)
    spacing = (t[-1] - t[0]) / jnp.maximum(seen.sum() - 1, 1)
    return fastest_rate(jnp.nan_to_num(A)) * spacing < math.pi
