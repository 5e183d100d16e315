"""The filter of a sampled record, for a caller that wants only its forecasts.

With no smoother to serve, the update is applied to the predicted Gaussian itself. That takes one
factoring in place of two and keeps nothing else, so it suits many forward derivatives at once. It
is not for a vague prior.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._base.arrays import choose
from ..._execution.branches import InnerLoop, plain_loop, scan_rows
from ..._numerics.filter_step import Moments
from ..._numerics.indexing import gather
from ..._numerics.linalg import mm, mv, sandwich
from ..._problems.samples.alike import by_kind
from ..._problems.samples.equations import Intervals
from ..._problems.samples.flow import Flow
from ..._problems.samples.measurement import Conditioned, condition_on_samples, measured_rows
from ..._problems.samples.problem import SampledProblem


class _Row(NamedTuple):
    step: Intervals
    restart: Bool[Array, "*time"]
    kind: Int[Array, "*time"]
    push: Float[Array, "*time w"] | None  # what the inputs add to the flow


def one_step_forecasts(
    problem: SampledProblem,
    restarts: Bool[Array, " time"],
    alike: tuple[Int[Array, " time"], Int[Array, " kinds"]] | None = None,
) -> tuple[Float[Array, "time k"], Float[Array, "time k"]]:
    """Each sample's innovation and its variance, given the past and those before it in its row.

    After an interval that `restarts`, the state is drawn anew from N(0, I), and the samples there
    count for nothing. A linear model's intervals that are `alike` but for their inputs share one
    flow. That gives the kind of each interval, and an interval of each kind.
    """
    steps, prior = problem.steps, problem.prior
    steps = steps._replace(dt=jnp.where(restarts, 0, steps.dt))
    kinds = jnp.zeros(len(restarts), int) if alike is None else alike[0]
    flows = forced = None
    if alike is not None:
        flows, forced = by_kind(problem.flows_from_zero, steps, kinds, gather(steps, alike[1]))

    def conditioned(now: Moments, row: _Row, loop: InnerLoop = plain_loop) -> Conditioned:
        mean, R = now
        if flows is None:
            ahead, Phi, Q = problem.flow(row.step, now, loop)
        else:
            offset, Phi, Q = gather(flows, row.kind)
            ahead = offset + mv(Phi, mean) + (0 if row.push is None else row.push)
        anew = jnp.zeros_like(ahead), jnp.eye(len(ahead))
        predicted = choose(row.restart, anew, (ahead, sandwich(Phi, R) + Q))
        samples = row.step.values, row.step.seen, problem.errors
        return condition_on_samples(problem, predicted, *samples)

    def advance(now: Moments, row: _Row, loop: InnerLoop) -> tuple[Moments, tuple[Array, Array]]:
        update, S, _, _ = conditioned(now, row, loop)
        return (update.mean, update.Q), (mv(S.lower_inverse, update.innovation), S.pivots)

    rows, count = _Row(steps, restarts, kinds, forced), problem.plan.settles_after
    first = jax.tree.map(lambda x: x[:count], rows)
    now, outputs = scan_rows(
        advance, (prior.mean, prior.cov), first, branches=problem.plan.branches
    )
    if count is not None:
        assert flows is not None
        row, rest = gather(rows, count), jax.tree.map(lambda x: x[count:], rows)
        later = _with_gain_held(
            problem, now[0], gather(flows, row.kind), conditioned(now, row), rest
        )
        outputs = tuple(jnp.concatenate(pair) for pair in zip(outputs, later, strict=True))
    counted = steps.seen & ~restarts[:, None]
    return jnp.where(counted, outputs[0], 0), jnp.where(counted, outputs[1], 1)


def _with_gain_held(
    problem: SampledProblem, mean: Float[Array, " n"], flow: Flow, settled: Conditioned, rows: _Row
) -> tuple[Float[Array, "time k"], Float[Array, "time k"]]:
    """The same for whole rows that are all alike. Then the mean follows a linear recursion, and all
    else is products of matrices over the whole record."""
    n, values, S = len(mean), rows.step.values, settled.factors
    offsets = flow.mean + (jnp.zeros((len(values), 1)) if rows.push is None else rows.push)
    H, forecasts = (measured_rows(problem, x, rows.step.seen[0]) for x in (flow.Phi, offsets.T))
    A, misses = flow.Phi[:n] - mm(settled.gain, H), values - forecasts.T
    drives = offsets[:, :n] + misses @ settled.gain.T
    _, means = lax.scan(lambda x, drive: (A @ x + drive, x), mean, drives)
    return (misses - means @ H.T) @ S.lower_inverse.T, jnp.broadcast_to(S.pivots, values.shape)
