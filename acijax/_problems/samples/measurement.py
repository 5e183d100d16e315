"""A flow through an interval, and the samples at its end, as one step of the chain."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._inputs.sampled import counts_of
from ..._numerics.elimination import reciprocal
from ..._numerics.filter_step import FilterElement, LinearStep, Moments
from ..._numerics.linalg import (
    Factors,
    Matrix,
    diagonal,
    dot,
    factor,
    identity,
    mm,
    mv,
    outer,
    sandwich,
    take,
    with_diagonal,
)
from .equations import Intervals, SampledEquations
from .flow import Flow, Forcing, with_sums
from .readings import SensorScores, approximate_readings, linear_readings


class Forecast(NamedTuple):
    """For a known state at an interval's start, the samples o at its end and the next state
    given them. A sample that is missing stands in as a zero of unit variance."""

    innovation: Float[Array, " k"]  # o less its mean
    S: Float[Array, "k k"]  # its covariance
    mean: Float[Array, " n"]
    Q: Float[Array, "n n"]


class Measured(NamedTuple):
    forecast: Forecast
    factors: Factors  # of S
    H: Float[Array, "k n"]  # the slope of o's mean in the starting state
    A: Float[Array, "n n"]  # and that of the next state's
    seen: Bool[Array, " k"]
    impossible: Bool[Array, " k"]  # the samples that the model allows just one value
    sensors: SensorScores | None


class Conditioned(NamedTuple):
    """A Gaussian over w, given the samples that are seen."""

    forecast: Forecast
    factors: Factors  # of S
    cross: Float[Array, "k n"]  # the samples' covariance with the state
    gain: Float[Array, "n k"]


def measured_rows(equations: SampledEquations, x: Array, seen: Bool[Array, " k"]) -> Array:
    """Of an array over w: the row of each series, and zero for a gap. A running mean and a sensor
    each have a row of their own, after the state's."""
    further, k = itertools.count(len(equations.variables)), len(equations.observed)
    rows = [
        next(further) if is_mean or i >= k else i for i, is_mean in enumerate(equations.is_mean)
    ]
    return jnp.where(seen.reshape(-1, *[1] * (x.ndim - 1)), take(x, rows[: len(seen)], 0), 0)


def exactly_seen(equations: SampledEquations, seen: Bool[Array, " k"]) -> Bool[Array, " observed"]:
    """The variables that these samples fix."""
    return (seen & (equations.errors == 0) & ~equations.is_mean)[: len(equations.observed)]


def condition_on_samples(
    equations: SampledEquations,
    w: Moments,
    values: Float[Array, " k"],
    seen: Bool[Array, " k"],
    errors: Float[Array, " k"],
) -> Conditioned:
    """The Kalman update at an interval's end, by the first k series."""
    (mean, cov), n = w, len(equations.variables)
    innovation = jnp.where(seen, values, 0) - measured_rows(equations, mean, seen)
    cross = measured_rows(equations, cov, seen)
    S = measured_rows(equations, cross.T, seen).T
    S = with_diagonal(S, jnp.where(seen, errors, 1))
    factors, cross = factor(S), cross[:, :n]
    gain = factors.solve(cross).mT
    mean, cov = mean[:n] + mv(gain, innovation), cov[:n, :n] - mm(gain, cross)
    return Conditioned(Forecast(innovation, S, mean, (cov + cov.T) / 2), factors, cross, gain)


def _with_sensors(
    equations: SampledEquations,
    flow: Flow,
    R: Matrix | None,
    interval: Intervals,
    seen: Bool[Array, " k"],
) -> tuple[Flow, Float[Array, " k"], SensorScores | None]:
    """The flow with a row for each sensor, and the variance of every series' error."""
    n, k, errors = flow.Phi.shape[1], len(equations.observed), equations.errors
    when, scores = equations.end_of(interval), None
    if equations.has_linear_sensors:
        offset, H, variances = linear_readings(equations, when)
    else:
        assert R is not None
        forecast = flow.mean, flow.Q + sandwich(flow.Phi, R)
        if equations.roles.recorded:
            samples = interval.values[:k], seen[:k], errors[:k]
            forecast = condition_on_samples(equations, forecast, *samples).forecast[2:]
        readings = equations, when, forecast, interval.values[k:], seen[k:]
        (offset, H, variances), scores = approximate_readings(*readings)
    cross = mm(H, flow.Q[:n])
    flow = Flow(
        jnp.concatenate([flow.mean, offset + mv(H, flow.mean[:n])]),
        jnp.concatenate([flow.Phi, mm(H, flow.Phi[:n])]),
        jnp.block([[flow.Q, cross.T], [cross, mm(cross[:, :n], H.T)]]),
    )
    return flow, jnp.concatenate([errors[:k], variances]), scores


def measure(
    equations: SampledEquations,
    flow: Flow,
    interval: Intervals,
    forcing: Forcing | None = None,
    R: Matrix | None = None,
) -> Measured:
    """The same update for a known state at the interval's start, with its slopes in that state.
    Only a sensor that is not linear needs the filter's covariance R there."""
    n, k, errors = flow.Phi.shape[1], len(equations.observed), equations.errors
    flow = with_sums(equations, flow, interval)
    forced, scores = jnp.zeros(len(errors), bool), None
    if forcing is not None:
        forced = jnp.pad(forcing.which, (0, len(errors) - len(forcing.which)))
    seen = interval.seen & ~forced
    if equations.roles.sensors:
        flow, errors, scores = _with_sensors(equations, flow, R, interval, seen)

    conditioned = condition_on_samples(
        equations, (flow.mean, flow.Q), interval.values, seen, errors
    )
    (innovation, S, mean, Q), factors, cross, gain = conditioned
    H = measured_rows(equations, flow.Phi, seen)
    A = flow.Phi[:n] - mm(gain, H)
    if any(name in equations.model.noise for name in equations.roles.recorded):
        sharp = (seen & ~equations.is_mean & (2 * errors < diagonal(S)))[:k]
        exact = _sharp_rows(factors, errors[:k], sharp, interval.values[:k], innovation, H, cross)
        sharp = jnp.pad(sharp, (0, n - k))
        mean, A = jnp.where(sharp, exact[0], mean), jnp.where(sharp[:, None], exact[1], A)
        Q = jnp.where(sharp[:, None], exact[2], jnp.where(sharp, exact[2].T, Q))

    # What is now known exactly has exactly no variance, and not a rounding error's.
    known, guide = forced[:k] | exactly_seen(equations, seen), interval.guide
    values = jnp.where(forced[:k], jnp.pad(guide, (0, k - len(guide))), interval.values[:k])
    mean, Q = pinned((mean, (Q + Q.T) / 2), known, values)
    A = jnp.where(jnp.pad(known, (0, n - k))[:, None], 0, A)
    # Past this much growth within one interval, the differences above are rounding.
    growth = jnp.abs(flow.Phi[:n] * flow.Phi[:n].T).max()
    A = jnp.where(growth * jnp.finfo(S.dtype).eps > 1e-3, jnp.nan, A)
    impossible = factors.pivots <= 64 * jnp.finfo(S.dtype).eps * jnp.abs(diagonal(S))
    impossible &= jnp.isfinite(diagonal(S))  # which would be a blow-up
    if scores is not None:
        impossible = _with_negative_rates(equations, impossible, scores.negative & seen[k:])
    return Measured(Forecast(innovation, S, mean, Q), factors, H, A, seen, impossible, scores)


def _with_negative_rates(
    equations: SampledEquations, impossible: Bool[Array, " k"], negative: Bool[Array, " sensors"]
) -> Bool[Array, " k"]:
    """A count is impossible where its rate is negative."""
    negative = jnp.pad(negative, (len(equations.observed), 0))
    return jnp.where(np.isin(equations.series, counts_of(equations.model)), negative, impossible)


def _sharp_rows(
    S: Factors,
    errors: Float[Array, " observed"],
    sharp: Bool[Array, " observed"],
    values: Float[Array, " observed"],
    innovation: Float[Array, " k"],
    H: Float[Array, "k n"],
    cross: Float[Array, "k n"],
) -> tuple[Float[Array, " n"], Float[Array, "n n"], Float[Array, "n n"]]:
    """The rows of the next mean, of A and of Q for the variables whose samples are `sharp`.

    Such a sample removes most of its variable's variance, and what is left would be lost in the
    rounding of a difference. But its row of I - K H is just its error's variance times that of S⁻¹.
    """
    k, n = len(sharp), H.shape[1]
    errors = jnp.where(sharp, errors, 0)
    weights = errors[:, None] * S.solve(identity(S.lower))[:k]
    among_sharp = jnp.pad((np.eye(k) - weights[:, :k]) * errors, ((0, 0), (0, n - k)))
    Q = jnp.where(jnp.pad(sharp, (0, n - k)), among_sharp, mm(weights, cross))
    rest = (0, n - k), (0, 0)
    mean = jnp.pad(values - mv(weights, innovation), rest[0])
    return mean, jnp.pad(mm(weights, H), rest), jnp.pad(Q, rest)


def pinned(state: Moments, known: Bool[Array, " k"], values: Float[Array, " k"]) -> Moments:
    """With the first components at these values, where they are `known`."""
    (mean, cov), rest = state, (0, len(state[0]) - len(known))
    known = jnp.pad(known, rest)
    return jnp.where(known, jnp.pad(values, rest), mean), jnp.where(outer(~known, ~known), cov, 0)


def as_system(measured: Measured, start: Float[Array, " n"]) -> LinearStep:
    """For a flow that began from the mean `start`. Each sample is taken given the earlier ones."""
    (innovation, _, mean, Q), (_, variances, unmix), H, A = measured[:4]
    H, observation = mm(unmix, H), mv(unmix, innovation + mv(H, start))
    weighted = H.mT / variances
    step = FilterElement(A, mean - mv(A, start), Q, mv(weighted, observation), mm(weighted, H))
    return LinearStep(step, H, observation, variances, jnp.ones((), mean.dtype))


class FirstRow(NamedTuple):
    filter: Moments  # the prior, given the first samples
    ruled_out: Bool[Array, " k"]  # those of them that the prior does not allow
    sensor_distances: Float[Array, " sensors"]  # from the prior, in standard deviations


def first_filter(equations: SampledEquations) -> FirstRow:
    prior, (values, seen), errors = equations.initial, equations.first, equations.errors
    k, now = len(equations.observed), (prior.mean, prior.cov)
    ruled_out, unit = [jnp.array(False)] * len(values), identity(prior.cov)
    for i in np.flatnonzero(
        np.isin(equations.observed, equations.roles.recorded) & ~equations.is_mean[:k]
    ):
        now, impossible = _given_one(now, prior.cov, unit[i], values[i], errors[i], seen[i], int(i))
        ruled_out[i] = impossible & (i >= len(equations.non_targets))
    now = equations.extended(pinned(now, exactly_seen(equations, seen), values[:k]))
    if not equations.roles.sensors:
        return FirstRow(now, jnp.stack(ruled_out), jnp.zeros(0))

    when, negative = equations.first_instant, None
    if equations.has_linear_sensors:
        offset, H, variances = linear_readings(equations, when)
        mean, spread = offset + mv(H, now[0]), dot(mm(H, now[1]), H) + variances
    else:
        readings, scores = approximate_readings(equations, when, now, values[k:], seen[k:])
        (offset, H, variances), negative = readings, scores.negative & seen[k:]
        mean, spread = scores.mean, scores.spread + scores.errors
        spread += jnp.where(equations.is_count, mean + 1, 0)
    distances = jnp.where(seen[k:], jnp.abs(values[k:] - mean) / jnp.sqrt(spread), 0)
    before = now[1]
    for j in range(len(H)):
        sample = values[k + j] - offset[j], variances[j], seen[k + j]
        now, ruled_out[k + j] = _given_one(now, before, H[j], *sample)
    if negative is None:
        return FirstRow(now, jnp.stack(ruled_out), distances)
    return FirstRow(now, _with_negative_rates(equations, jnp.stack(ruled_out), negative), distances)


def _given_one(
    now: Moments,
    prior: Matrix,
    h: Float[Array, " n"],
    value: Float[Array, ""],
    error: Float[Array, ""],
    seen: Bool[Array, ""],
    place: int | None = None,
) -> tuple[Moments, Bool[Array, ""]]:
    """The Gaussian given one sample of h·z, and whether it rules that out. If the sample is of a
    single variable, `place` says which."""
    (mean, cov), eps = now, jnp.finfo(value.dtype).eps
    cross, innovation, scale = mv(cov, h), value - dot(h, mean), dot(h**2, diagonal(prior))
    variance = dot(h, cross) + error
    certain = variance <= 64 * eps * scale
    used = seen & ~certain
    precision = reciprocal(jnp.where(used, variance, 0), 0)
    gain = cross * precision
    # Joseph's form, since the prior may be vague.
    kept: Matrix = identity(cov) - outer(gain, h)
    if place is not None:  # without cancelling
        kept = kept.at[place, place].set(jnp.where(used, error * precision, 1))
    updated = mean + gain * innovation, mm(mm(kept, cov), kept.T) + error * outer(gain, gain)
    off = jnp.abs(innovation) > eps**0.5 * (jnp.abs(value) + jnp.sqrt(scale))
    return updated, seen & certain & off
