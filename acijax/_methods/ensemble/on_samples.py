"""`Ensemble`'s answers for real samples, with the bias of a finite ensemble taken out.

Members correlate with an effect's forecasts by chance, so every variable gets some ACI. Its mean b
is known, and is subtracted. What is left of it scatters as a noncentral χ² does.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._base.arrays import replaced
from ..._base.checks import Checks, WarningCheck
from ..._execution.devices import require_memory
from ..._inputs.gaussian import Gaussian, marginal
from ..._numerics.linalg import mm, take
from ..._posteriors.marginals import Mapped, MapRequest, Revision, intervals_ahead, objective_range
from ..._posteriors.tabulated import TabulatedPosterior
from ..._problems.large import LargeProblem
from ..._problems.samples.rows import AbstractRowProblem
from ..requirements import blown_up, far_start, impossible_sample
from .serial import Run, Scores, SerialSmoother, centred

FORGOTTEN = 1e-3  # the share of a variance that a default lag may miss
LONGEST = 24  # samples, in a default lag


def as_large(problem: AbstractRowProblem) -> LargeProblem:
    """With padding as gaps. Its inner steps are still to be chosen."""
    order = [problem.present.index(name) for name in problem.roles.variables]
    prior = marginal(problem.initial.mean, problem.initial.cov, order)
    roles = problem.roles
    large = LargeProblem.of(
        problem.model,
        problem.record,
        roles.effect,
        roles.non_targets,
        prior,
        "Ensemble",
        problem.plan,
    )
    return replaced(large, values=jnp.where(problem.real_samples[:, None], large.values, jnp.nan))


def check_size(smoother: SerialSmoother, read: int) -> None:
    """So many numbers are `read` at each lag of each sample."""
    problem, slots = smoother.problem, smoother.lags + 1
    require_memory(
        slots * (3 * problem.samples * (read + problem.size) + 2 * problem.size * smoother.size),
        f"`Ensemble`, with a lag of {smoother.lags} samples,",
        "Give it a shorter `max_lag`, or cut the record. `aci_map` needs far less than `aci`.",
        problem.plan.platform,
    )


def score_checks(scores: Scores) -> Checks:
    lost = ~jnp.isfinite(scores.innovations).all(1)
    return [blown_up(lost), impossible_sample(scores.impossible.any(1))]


def _corrected(
    delta: Float[Array, "time 1+lags *n"],
    spurious: Float[Array, "time 1+lags *n"],
    smoother: SerialSmoother,
) -> tuple[Array, Array, WarningCheck]:
    """δ without its bias, ACI's error, and a warning if δ has not faded."""
    bias = spurious[:, -1:] - spurious
    delta, b, lags = delta - bias, bias[:, 0], delta.shape[1] - 1
    halfway, total = delta[:, (lags + 1) // 2].sum(), delta[:, 0].sum()
    unfaded = (halfway > 0.2 * total + 0.5 * b.sum()) & (lags < len(delta) - 1)
    older, forgets = smoother.problem.remembered(lags)  # since the bias can hide what is left
    unfaded, value = unfaded | (forgets & (older > 0.1)), jnp.maximum(delta[:, 0], 0)
    warning = WarningCheck(
        unfaded.astype(float),
        0.5,
        f"A lag of {lags} samples is too short for the model's memory: the effect may still be "
        "revealing the causes when the smoother stops looking, so that ACI and the ranges are too "
        f"low. Give `Ensemble` a `max_lag` of {2 * lags} or more.",
    )
    error = jnp.sqrt(2 * b**2 + 4 * b * value + 2 * value**2 / smoother.size + 1e-30)
    return jnp.maximum(delta, 0), error, warning


def ensemble_map(smoother: SerialSmoother, request: MapRequest) -> tuple[Mapped, Checks]:
    problem, lags = smoother.problem, smoother.lags
    check_size(smoother, 2 * problem.size)
    run = smoother.run(lambda x: (x.mean(1), (centred(x) ** 2).sum(1) / (smoother.size - 1)))
    means, variances = run.moments
    left = variances[:, -1:]
    by_lag = Revision(means[:, -1:] - means, variances - left, left)
    delta, error, warning = _corrected(by_lag.entropy, run.spurious, smoother)
    value, cir = delta[:, 0], None
    if request.ranges:
        steps = functools.partial(intervals_ahead, problem.dt, lags=lags)
        cir = jax.vmap(objective_range)(delta, jax.vmap(steps)(jnp.arange(problem.samples)))
        cir = jnp.where(value > error, cir, 0)
    mapped = Mapped(means[:, 0], jax.tree.map(lambda x: x[:, 0], by_lag), value, error, cir)
    checks = [*score_checks(run.scores), far_start(run.scores.innovations, problem.seen), warning]
    return jax.tree.map(lambda x: x[:: request.every], mapped), checks


def ensemble_posterior(
    smoother: SerialSmoother, problem: AbstractRowProblem
) -> tuple[TabulatedPosterior, Checks]:
    focus, state = problem.focus, problem.roles.indices(problem.state)
    if not focus.is_entropy:
        raise ValueError(
            "On real samples `Ensemble` finds only the relative entropy, whose bias it can take "
            "out. Leave `divergence` out, or use `Kalman()`."
        )
    if smoother.size < 2 * focus.size + 2:
        raise ValueError(
            f"This ACI is on {focus.size} variables at once: the cause, and all that it is "
            f"conditional on. That needs at least {2 * focus.size + 2} members. Use more, or call "
            "`aci_map`, which takes each variable alone."
        )

    def read(members: Float[Array, "n members"]) -> Gaussian:
        members = take(members, state, 0)
        anomalies = centred(members)
        return Gaussian(members.mean(1), mm(anomalies, anomalies.T) / (smoother.size - 1))

    check_size(smoother, len(state) ** 2)
    run: Run = smoother.run(read)
    filter, last = (jax.tree.map(lambda x, i=i: x[:, i], run.moments) for i in (0, -1))
    delta = jax.vmap(problem.divergence, (None, 1), 1)(last, run.moments)
    spurious = take(run.spurious, state[focus.cause], 2).sum(2)
    delta, error, warning = _corrected(delta, spurious, smoother)
    rows = np.arange(problem.samples)[:, None]
    lags = jnp.minimum(rows + np.arange(1, smoother.lags + 1), problem.samples - 1) - rows
    posterior = TabulatedPosterior.of(focus, filter, last, delta[:, 0], error, lags, delta[:, 1:])
    return posterior, [*score_checks(run.scores), warning]
