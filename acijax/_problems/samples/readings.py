"""The sensors at one row, as linear observations of the state.

A linear sensor is exact. Any other is regressed on the state, over a Gaussian that is moved towards
the one that its own reading leaves. That is iterated posterior linearisation. A count has its mean
rate for its variance, which for an exponential rate gives the variational Gaussian update.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import betainc, gammaln, ndtri
from jaxtyping import Array, Bool, Float

from ..._inputs.sampled import counts_of
from ..._numerics.filter_step import Moments, observe
from ..._numerics.linalg import cholesky, dot, mm, mv
from ..._numerics.slopes import value_and_slopes
from .equations import Instant, SampledEquations

_ITERATIONS = 8
_LONGEST_MOVE = 1.5  # in an iteration, in the forecast's standard deviations
_LEAST_RATE = 1e-12


class Readings(NamedTuple):
    """Each reading is `offset` + H z, plus independent noise of these `variances`."""

    offset: Float[Array, " m"]
    H: Float[Array, "m n"]
    variances: Float[Array, " m"]


class SensorScores(NamedTuple):
    """What the likelihood and the diagnosis need of sensors that are not linear."""

    t: Float[Array, "*time"]
    values: Float[Array, "*time m"]
    mean: Float[Array, "*time m"]  # of each one's forecast
    spread: Float[Array, "*time m"]  # its variance, less that of its own error or counting
    errors: Float[Array, "*time m"]
    negative: Bool[Array, "*time m"]  # whether it is below zero at the forecast's mean
    correction: Float[Array, "*time"]  # to the log density, for the counts' true distribution


def linear_readings(equations: SampledEquations, when: Instant) -> Readings:
    zero = jnp.zeros(len(equations.variables))
    offset, H = value_and_slopes(lambda z: equations.readings(when, z), zero)
    return Readings(offset, H, equations.errors[len(equations.observed) :])


def log_poisson(counts: Float[Array, "..."], rates: Float[Array, "..."]) -> Float[Array, "..."]:
    rates = jnp.maximum(rates, _LEAST_RATE)
    # For a large count the plain terms cancel, so it is taken about the count, by Stirling's
    # series.
    n = jnp.maximum(counts, 100)
    excess = rates / n - 1
    peak = 1 / (360 * n**3) - 1 / (12 * n) - jnp.log(2 * math.pi * n) / 2
    large = peak + n * (jnp.log(rates / n) - excess)
    return jnp.where(counts < 100, counts * jnp.log(rates) - rates - gammaln(counts + 1), large)


def log_readings(
    equations: SampledEquations,
    names: tuple[str, ...],
    values: Float[Array, " k"],
    means: Float[Array, "*batch k"],
    seen: Bool[Array, " k"],
) -> Float[Array, "*batch k"]:
    """The log density of each of these series' samples about its mean, or zero for a gap."""
    counts = np.isin(names, counts_of(equations.model))
    errors = equations.errors[np.array([equations.series.index(name) for name in names])]
    variances = jnp.where(seen & ~counts, errors, 1)
    terms = -((values - means) ** 2 / variances + jnp.log(2 * math.pi * variances)) / 2
    if counts.any():
        terms = jnp.where(counts, log_poisson(values, jnp.where(counts, means, 1)), terms)
    return jnp.where(seen, terms, 0)


def weighted_points(mean: Float[Array, " n"], cov: Float[Array, "n n"]) -> tuple[Array, Array]:
    """Sigma points and their weights. For up to three variables they have the Gaussian's fourth
    moment along each axis, without which a square would seem to have no spread."""
    n, square = len(mean), max(len(mean), 3)
    offsets = math.sqrt(square) * cholesky(cov).root.T
    points = mean + jnp.concatenate([offsets, -offsets])
    weights = np.full(2 * n, 1 / (2 * square))
    if n < square:
        points, weights = jnp.concatenate([points, mean[None]]), np.append(weights, 1 - n / square)
    return points, jnp.asarray(weights, mean.dtype)


class _Regression(NamedTuple):
    readings: Readings
    unexplained: Float[Array, " m"]  # the variance that the line leaves
    weights: Float[Array, " points"]
    exact: Float[Array, "points m"]
    on_line: Float[Array, "points m"]


def _regression(equations: SampledEquations, when: Instant, about: Moments) -> _Regression:
    points, weights = weighted_points(*about)
    exact, slopes = jax.vmap(lambda z: value_and_slopes(lambda z: equations.readings(when, z), z))(
        points
    )
    mean, H = mv(exact.T, weights), (weights[:, None, None] * slopes).sum(0)
    on_line = mean + mm(points - about[0], H.T)
    unexplained = mv((exact - on_line).T ** 2, weights)
    variances = jnp.where(
        equations.is_count,
        mv(jnp.maximum(exact, _LEAST_RATE).T, weights),
        equations.errors[len(equations.observed) :] + unexplained,
    )
    readings = Readings(mean - mv(H, about[0]), H, variances)
    return _Regression(readings, unexplained, weights, exact, on_line)


def approximate_readings(
    equations: SampledEquations,
    when: Instant,
    forecast: Moments,
    values: Float[Array, " m"],
    seen: Bool[Array, " m"],
) -> tuple[Readings, SensorScores]:
    mean, P = forecast

    def iterate(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], _Regression]:
        """The Gaussian to regress over has the mean `mean` + P `adjoint`."""
        adjoint, cov = state
        regression = _regression(equations, when, (mean + mv(P, adjoint), cov))
        offset, H, variances = regression.readings
        H, innovation = jnp.where(seen[:, None], H, 0), jnp.where(seen, values - offset, 0)
        cov, gain = observe(P, H, jnp.where(seen, variances, 1), jnp.ones((), P.dtype))
        move = mv(H.T, gain.S.solve((innovation - mv(H, mean))[:, None])[:, 0]) - adjoint
        length = jnp.sqrt(jnp.maximum(dot(move, mv(P, move)), _LONGEST_MOVE**2))
        return (adjoint + move * _LONGEST_MOVE / length, cov), regression

    _, each = lax.scan(iterate, (jnp.zeros_like(mean), P), length=_ITERATIONS)
    first, last = (jax.tree.map(lambda x, i=i: x[i], each) for i in (0, -1))
    H, counted = first.readings.H, seen & equations.is_count & equations.sensors_in_effect
    return last.readings, SensorScores(
        t=when.t,
        values=values,
        mean=first.readings.offset + mv(H, mean),
        spread=dot(mm(H, P), H) + first.unexplained,
        errors=equations.errors[len(equations.observed) :],
        negative=equations.readings(when, mean) < 0,
        correction=_correction(last, values, counted),
    )


def _correction(at: _Regression, values: Float[Array, " m"], counts: Bool[Array, " m"]) -> Array:
    """The log of the mean, over the posterior, of the counts' true density over the Gaussian's."""
    variances = jnp.where(counts, at.readings.variances, 1)
    normal = -((values - at.on_line) ** 2 / variances + jnp.log(2 * math.pi * variances)) / 2
    true = log_poisson(jnp.where(counts, values, 0), jnp.where(counts, at.exact, 1))
    ratios = jnp.where(counts, true - normal, 0).sum(1)
    return jnp.where(counts.any(), jax.nn.logsumexp(ratios, b=at.weights), 0)


def count_quantiles(scores: SensorScores, counts: tuple[bool, ...]) -> Float[Array, "time m"]:
    """Each count's randomised quantile in the negative binomial that has its forecast's mean and
    variance, as a standard normal number. The draw is fixed by the record. The columns of any other
    sensors mean nothing."""
    t, values, mean, spread, _, _, _ = lax.stop_gradient(scores)
    mean, y = jnp.maximum(mean, _LEAST_RATE), jnp.where(np.array(counts), values, 0)
    # The cap keeps the continued fraction short, and adds a thousandth to the variance at most.
    size = mean**2 / jnp.maximum(spread, 1e-3 * mean * jnp.minimum(mean, 1))
    chance = size / (size + mean)
    below = jnp.where(y > 0, betainc(size, jnp.maximum(y, 1), chance), 0)
    up_to = betainc(size, y + 1, chance)

    # Trials may share their times and long runs of zeros, so all the counts go into the key.
    fingerprint = (y.sum(1) * jnp.sqrt(jnp.arange(len(y)) + 2.0)).sum() + t[0]
    salt = lax.bitcast_convert_type(fingerprint.astype(jnp.float32), jnp.uint32)
    draws = jax.random.uniform(jax.random.fold_in(jax.random.key(0), salt), y.shape)
    eps = jnp.finfo(mean.dtype).eps
    return ndtri(jnp.clip(below + draws * (up_to - below), eps, 1 - eps))
