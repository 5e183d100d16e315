"""The Kalman filter and smoother of one unobserved variable, as two minimal loops.

These are `advance` and `two_filter` of `filter_step`, tuned. Neither loop waits for the other,
no variance is ever subtracted or divided by, and a missing link leaves the filter untouched.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._divergences.focus import Measures
from ..._execution.schedules import Schedule
from ..._inputs.gaussian import Gaussian
from ..._numerics.filter_step import FilterElement, Moments, mirrored
from ..._numerics.logarithm import log_excess
from ..._numerics.smoother_step import Adjoint
from ..._posteriors.chain import Chain
from ..._posteriors.gaussian import ChainPosterior
from ..._problems.base import AbstractProblem

Pair = tuple[Float[Array, ""], Float[Array, ""]]

_UNSIGNED = {"allow_negative_indices": False}


def _step(now: Pair, step: FilterElement) -> Pair:
    """Arranged so that the chain from one variance to the next is as short as can be."""
    (mean, R), (A, b, Q, eta, J) = now, step
    growth = J * R + 1
    return A * (mean + R * eta) / growth + b, ((A * A + Q * J) * R + Q) / growth


def _flat(steps: FilterElement) -> FilterElement:
    return FilterElement(*(x.reshape(-1) for x in steps))


def _retreating(step: FilterElement) -> FilterElement:
    return FilterElement(
        *(x[..., 0, 0] for x in mirrored(FilterElement(*(x[..., None, None] for x in step))))
    )


def _forward(first: Pair, steps: FilterElement, schedule: Schedule) -> tuple[Pair, Pair]:
    return schedule.scan(lambda now, step: (_step(now, step), now), first, steps)


def _backward(nothing: Pair, steps: FilterElement, schedule: Schedule) -> Pair:
    def retreat(later: Pair, step: FilterElement) -> tuple[Pair, Pair]:
        return (now := _step(later, _retreating(step))), now

    return schedule.scan(retreat, nothing, steps, reverse=True)[1]


def _both_at_once(first: Pair, nothing: Pair, steps: FilterElement) -> tuple[Pair, Pair]:
    """Both paths from one loop, in less time, since each waits for its own last result."""
    last = len(steps.A) - 1

    def turn(j: Array, carried: tuple[Pair, ...]) -> tuple[Pair, ...]:
        now, path, later, back = carried
        later = _step(later, _retreating(_read(steps, last - j)))
        ahead = _step(now, _read(steps, j))
        return ahead, _written(path, now, j), later, _written(back, later, last - j)

    room = jnp.zeros_like(steps.A), jnp.zeros_like(steps.A)
    _, path, _, back = lax.fori_loop(0, last + 1, turn, (first, room, nothing, room))
    return path, back


def _read(steps: FilterElement, at: Array) -> FilterElement:
    return FilterElement(*(lax.dynamic_index_in_dim(x, at, 0, False, **_UNSIGNED) for x in steps))


def _written(path: Pair, now: Pair, at: Array) -> Pair:
    return jax.tree.map(
        lambda x, y: lax.dynamic_update_index_in_dim(x, y, at, 0, **_UNSIGNED), path, now
    )


def scalar_filter(
    start: Moments, steps: FilterElement, schedule: Schedule
) -> tuple[Moments, Moments]:
    """The filter after all the steps, and before each."""
    end, path = _forward((start[0][0], start[1][0, 0]), _flat(steps), schedule)
    return (end[0][None], end[1][None, None]), (path[0][:, None], path[1][:, None, None])


def scalar_posterior(problem: AbstractProblem, steps: FilterElement) -> ChainPosterior:
    prior, focus = problem.prior, problem.focus
    first, flat, zero = (prior.mean[0], prior.cov[0, 0]), _flat(steps), jnp.zeros((), float)
    if problem.plan.one_loop:
        (mean, R), (h, K) = _both_at_once(first, (zero, zero), flat)
    else:
        schedule = problem.plan.schedule_for(problem.samples)
        mean, R = _forward(first, flat, schedule)[1]
        h, K = _backward((zero, zero), flat, schedule)

    growth = 1 + R * K
    vector, matrix = (h - K * mean) / growth, K / growth
    if focus.is_entropy:
        value = R * vector * vector / 2 + log_excess(R * K) / 2
    else:
        std = jnp.sqrt(jnp.where(R > 0, R * growth, 1)) * (R > 0)
        value = focus.standard((std * vector)[:, None], (R * K)[:, None, None])

    filter = Gaussian(mean[:, None], R[:, None, None])
    smoother = Gaussian((mean + R * vector)[:, None], (R / growth)[:, None, None])
    adjoint = Adjoint(vector[:, None], matrix[:, None, None])
    chain = Chain(filter, smoother, steps.A / (1 + filter.cov * steps.J), adjoint, focus)
    return ChainPosterior.of(chain, Measures(value, None))
