"""A fit as one compiled program, so that it runs under `jit`, `vmap` and `sweep`."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._answers.likelihood import total_log_likelihood
from .._answers.trials import Run, Trials
from .._base.arrays import epsilon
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

_ROUNDS = 6
_MOST_RESCALING = 1e3  # in one round, since a curvature that is far off may be only rounding
_WELL_SCALED = 10  # the factor by which a unit may miss its standard error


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

    rows = sum(len(x.record.t) for x in questions)
    search = _search(evaluate, coordinates.release(start), chosen.bounded, rows, max_steps)
    # A start that fails a check is never left, so it is there that the reason is found.
    at_start = total(x.sum() for x in trials.deliver(search.runs, first.aliases))
    values = coordinates.constrain(search.free) + 0 * at_start

    slope, bend = coordinates.slopes(search.free)
    covariance, is_peak = _inverse(search.hessian - jnp.diag(search.gradient * bend / slope))
    covariance = jnp.where(is_peak & search.is_scaled, covariance * outer(slope, slope), jnp.inf)
    converged = is_peak & search.converged
    if is_sampled(first.model) and not is_discrete(first.model):
        converged &= _is_resolved(first, parameters, values)
    reason = "it ran inside a trace: see `converged`"
    return TracedFit(chosen.at(values), search.losses, covariance, converged, reason, chosen.names)


class _Search(NamedTuple):
    """After some rounds. All is in the unbounded coordinates, where a bound is a minimum too."""

    free: Flat
    unit: Flat  # for the next round: each coordinate's standard error, were the others known
    losses: Float[Array, "2"]  # at the start, and at `free`
    runs: list[Run]  # at the start
    gradient: Flat
    hessian: Float[Array, "p p"]
    is_scaled: Bool[Array, ""]  # whether the Hessian's differences were of a fitting length
    converged: Bool[Array, ""]
    goes_on: Bool[Array, ""]


def _search(
    evaluate: Callable[[Flat], Any], start: Flat, bounded: np.ndarray, rows: int, steps: int
) -> _Search:
    """Descend and measure the curvature, in turn. Only a poorly scaled start needs two rounds."""

    def one_round(free: Flat, unit: Flat, before: Float[Array, ""]) -> _Search:
        free, has_steps_left = _descend(evaluate, free, unit, steps)
        # One loop serves the start, the estimate, and central differences about that.
        moves = jnp.maximum(epsilon() ** 0.2 * unit, 64 * epsilon() * jnp.abs(free))
        points = [jnp.stack([start, free]), free + jnp.diag(moves), free - jnp.diag(moves)]
        (losses, runs), gradients = lax.map(evaluate, jnp.concatenate(points))
        hessian = jnp.subtract(*jnp.split(gradients[2:], 2)) / (2 * moves[:, None])

        error = jnp.abs(diagonal(hessian)) ** -0.5
        error = jnp.clip(error, unit / _MOST_RESCALING, unit * _MOST_RESCALING)
        error = jnp.where(bounded, jnp.minimum(error, 1), error)
        # Differences that are too short suffer only from rounding, of which float64 has little.
        too_short = error > unit * max(_WELL_SCALED, min(epsilon() ** -0.15, 100))
        is_scaled = ~(too_short | (error < unit / _WELL_SCALED)).any()
        inverse, is_minimum = _inverse(hessian)
        gain = dot(gradients[1], mv(inverse, gradients[1])) / 2
        converged = is_scaled & is_minimum & (gain < CONVERGED)
        helps = ~is_scaled | (has_steps_left & (before - losses[1] > CONVERGED))
        goes_on = ~converged & helps & jnp.isfinite(error).all()
        at_estimate = gradients[1], hessian, is_scaled, converged, goes_on
        return _Search(free, error, losses[:2], gather(runs, 0), *at_estimate)

    def again(state: tuple[int, _Search]) -> tuple[int, _Search]:
        count, search = state
        return count + 1, one_round(search.free, search.unit, search.losses[1])

    # At first, each row is taken to add a curvature of 1.
    p, no = len(start), jnp.array(False)
    runs = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, start)[0][1])
    unit, losses = jnp.full(p, rows**-0.5, start.dtype), jnp.full(2, jnp.inf, start.dtype)
    first = _Search(start, unit, losses, runs, 0 * start, identity(start), no, no, ~no)
    return lax.while_loop(lambda x: (x[0] < _ROUNDS) & x[1].goes_on, again, (0, first))[1]


def _descend(
    evaluate: Callable[[Flat], Any], start: Flat, unit: Flat, max_steps: int
) -> tuple[Flat, Bool[Array, ""]]:
    """By BFGS, which begins with a curvature of 1 in these units; and whether it stopped itself."""
    import optimistix as optx

    @jax.custom_jvp
    def loss(free: Flat) -> Float[Array, ""]:
        return evaluate(free)[0][0]

    @loss.defjvp
    def _(primals: tuple[Flat], tangents: tuple[Flat]) -> tuple[Array, Array]:
        # So the solver holds only a gradient, and not all that the filter's reverse pass needs.
        (value, _), gradient = evaluate(*primals)
        return value, dot(gradient, *tangents)

    solver = optx.BFGS(rtol=0, atol=max(2e-3, epsilon() ** 0.3))
    solution = optx.minimise(
        lambda x, _: loss(start + unit * x), solver, 0 * start, max_steps=max_steps, throw=False
    )
    return start + unit * solution.value, solution.stats["num_steps"] < max_steps


def _start(chosen: Parameters) -> tuple[Coordinates, Flat]:
    """Coordinates, and the values to start from, which have been moved off any bound."""
    (lower, upper), values = chosen.bounds, chosen.values
    outside = chosen.is_outside(values)
    checks = [
        Check(outside[i], f"The parameter {label!r} starts outside its bounds. Start it inside.")
        for i, label in enumerate(chosen.labels)
    ]
    values = Verdict(checks, 1).enforce(values, str)
    size = jnp.where(values == 0, 1, jnp.abs(values))
    nudge = 0.01 * jnp.minimum(size, upper - lower)
    values += jnp.where(values == lower, nudge, jnp.where(values == upper, -nudge, 0))
    unit = jnp.where(chosen.bounded, 1, size)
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
