"""The covariances of one innovation with the state, by the adjoint and the tangent.

The filter's error is linear in the noises. The adjoint, run back through the earlier gains, gives
the innovation's slope in each noise. The tangent, forced by those slopes, then gives its covariance
with the error at every sample on the way.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..._numerics.linalg import mm
from ..._problems.large import LargeProblem, Sample, State

Rows = Float[Array, "k n"]


class Track(NamedTuple):
    """The filter so far. An effect that is not seen has rows of zero."""

    means: Float[Array, "time n"]
    slopes: Float[Array, "time k n"]  # H
    gains: Float[Array, "time k n"]  # Kᵀ


class Covariances(NamedTuple):
    """`earlier[j % window, lag - 1]` is that of the innovation at j + lag with the state at j."""

    forecast: Rows
    earlier: Float[Array, "window window k n"]
    old_share: Float[Array, ""]  # of the forecast's variance, from the window's older half
    lingering: Float[Array, ""]  # that from its oldest step, over that from its middle one


def tangent(problem: LargeProblem, track: Track, j: Sample, error: State, noises: Array) -> State:
    """Through step j, along the filter's mean."""
    step = functools.partial(problem.advance, j)
    return jax.jvp(step, (track.means[j], problem.no_noise), (error, noises))[1]


def covariances(
    problem: LargeProblem, track: Track, now: Int[Array, ""], earlier: Float[Array, "w w k n"]
) -> Covariances:
    """For the sample `now`, whose slopes are in the track already."""
    window, k = len(earlier), len(problem.effect)
    # Without branches the whole window is gone through, and lags from before the record do nothing.
    lags = jnp.minimum(now, window) if problem.plan.branches else window

    def back(lag: Int[Array, ""], state: tuple[Rows, Array, Array]) -> tuple[Rows, Array, Array]:
        (adjoint, by_noises, by_errors), j = state, now - 1 - lag
        pull = jax.vjp(functools.partial(problem.advance, j), track.means[j], problem.no_noise)[1]
        pulled, noises = jax.vmap(pull)(adjoint)
        errors = mm(pulled, track.gains[j].T)
        adjoint = jnp.where(j < 0, adjoint, pulled - mm(errors, track.slopes[j]))
        noises = jnp.where(j < 0, 0, noises)
        return adjoint, by_noises.at[lag].set(noises), by_errors.at[lag].set(errors)

    blank = jnp.zeros((window, k, *problem.no_noise.shape)), jnp.zeros((window, k, k))
    adjoint, by_noises, by_errors = lax.fori_loop(0, lags, back, (track.slopes[now], *blank))

    def forth(i: Int[Array, ""], state: tuple[Rows, Array]) -> tuple[Rows, Array]:
        (u, earlier), j, lag = state, now - lags + i, lags - 1 - i
        misses = mm(u, track.slopes[j].T) - by_errors[lag] * problem.variances
        updated = jnp.where(j < 0, 0, u - mm(misses, track.gains[j]))
        ahead = jax.vmap(functools.partial(tangent, problem, track, j))(updated, by_noises[lag])
        return jnp.where(j < 0, u, ahead), earlier.at[j % window, lag].set(updated)

    # All that came before the window is left out, unless that is only the prior.
    start = jnp.where(now <= window, problem.prior_times(adjoint), 0)
    forecast, earlier = lax.fori_loop(0, lags, forth, (start, earlier))

    variances, tiny = (by_noises**2).sum((2, 3)), jnp.finfo(start.dtype).tiny
    old_share = variances[window // 2 :].sum(0) / (variances.sum(0) + tiny)
    # With no noise in the window, whatever is still felt is older than it.
    old_share = jnp.where((variances.sum(0) == 0) & adjoint.any(1), 1, old_share)
    floor = jnp.finfo(start.dtype).eps ** 1.5 * variances.sum(0) + tiny
    lingering = variances[-1] / (variances[(window - 1) // 2] + floor)
    shares = (jnp.where(now > window, x.max(), 0) for x in (old_share, lingering))
    return Covariances(forecast, earlier, *shares)
