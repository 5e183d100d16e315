"""The order in which the filter's steps are taken. The mathematics is in `step`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ..._numerics.linalg import SMALL, Matrix, Vector, identity, mv
from ..._numerics.schedules import Recursion, Schedule
from ..coefficients import Discretised, Step
from ..links import Link
from .scalar import scalar_filter
from .step import (
    Gain,
    Moments,
    advance,
    advance_by_gain,
    join,
    link_by_gain,
    observe,
    predict,
    transfer_by_gain,
)


def run_filter(
    schedule: Schedule, start: Moments, system: Discretised
) -> tuple[Moments, Moments, Link]:
    """The filter after all the steps; and before each, with that step's link."""
    if schedule.size == schedule.lanes == 1:
        end, path = scalar_filter(start, system.steps)
        return end, path, advance(path, system.steps)[1]

    if schedule.size > SMALL and schedule.lanes == 1:
        return _large(start, system)

    by_gain = schedule.size > SMALL or 1 < schedule.size >= system.H.shape[-2]

    def single(now: Moments, system: Discretised) -> tuple[Moments, tuple[Moments, Any]]:
        ahead, found = advance_by_gain(now, system) if by_gain else advance(now, system.steps)
        return ahead, (now, found)

    if schedule.lanes == 1:
        end, (path, found) = lax.scan(single, start, system)
    else:
        zero: Step = jax.tree.map(lambda x: jnp.zeros_like(x[0]), system.steps)
        runs = Recursion(advance, join, zero._replace(A=identity(zero.A)))
        end, edges = schedule.edges(runs, start, system.steps)
        path, found = schedule.along_lanes(single, edges, system)
    # Each operation in a loop costs a dispatch, so these links are found outside it.
    return end, path, link_by_gain(found[0], found[1], system) if by_gain else found


def _large(start: Moments, system: Discretised) -> tuple[Moments, Moments, Link]:
    """`advance_by_gain` as two loops of few operations, since the covariance does not depend
    on the mean, and all that can be is done between them."""
    steps, H, surprise, _, dt = system

    def covariance(R: Matrix, now: Discretised) -> tuple[Matrix, tuple[Matrix, Gain]]:
        U, gain = observe(R, now.H, now.variances, now.dt)
        return predict(start[0], U, now.steps)[1], (R, gain)

    def mean(mu: Vector, now: tuple[Matrix, Vector]) -> tuple[Vector, Vector]:
        return (now[0] * mu[:, None]).sum(0) + now[1], mu

    last_cov, (R, gain) = lax.scan(covariance, start[1], system)
    pushes = mv(steps.A, mv(gain.gain, surprise)) + steps.b
    last_mean, mu = lax.scan(mean, start[0], (transfer_by_gain(gain, system), pushes))
    return (
        (last_mean, last_cov),
        (mu, R),
        link_by_gain(gain, surprise - mv(H, mu) * dt[:, None], system),
    )
