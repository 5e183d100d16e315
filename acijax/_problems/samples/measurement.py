"""A flow through an interval, and the samples at its end, as one step of the chain."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._numerics.elimination import reciprocal
from ..._numerics.filter_step import FilterElement, LinearStep, Moments
from ..._numerics.linalg import (
    Factors,
    Matrix,
    diagonal,
    factor,
    identity,
    mm,
    mv,
    outer,
    take,
    with_diagonal,
)
from .equations import Intervals, SampledEquations
from .flow import Flow, Forcing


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


class Conditioned(NamedTuple):
    """A Gaussian over w, given the samples that are seen."""

    forecast: Forecast
    factors: Factors  # of S
    cross: Float[Array, "k n"]  # the samples' covariance with the state
    gain: Float[Array, "n k"]


def _measured_rows(equations: SampledEquations, x: Array, seen: Bool[Array, " k"]) -> Array:
    """Of an array over w: the row of each series, or of its running mean, and zero for a gap."""
    means = itertools.count(len(equations.variables))
    rows = [next(means) if is_mean else i for i, is_mean in enumerate(equations.is_mean)]
    return jnp.where(seen.reshape(-1, *[1] * (x.ndim - 1)), take(x, rows, 0), 0)


def condition_on_samples(
    equations: SampledEquations, w: Moments, values: Float[Array, " k"], seen: Bool[Array, " k"]
) -> Conditioned:
    """The Kalman update at an interval's end."""
    (mean, cov), n = w, len(equations.variables)
    innovation = jnp.where(seen, values, 0) - _measured_rows(equations, mean, seen)
    cross = _measured_rows(equations, cov, seen)
    S = _measured_rows(equations, cross.T, seen).T
    S = with_diagonal(S, jnp.where(seen, equations.errors, 1))
    factors, cross = factor(S), cross[:, :n]
    gain = factors.solve(cross).mT
    mean, cov = mean[:n] + mv(gain, innovation), cov[:n, :n] - mm(gain, cross)
    return Conditioned(Forecast(innovation, S, mean, (cov + cov.T) / 2), factors, cross, gain)


def measure(
    equations: SampledEquations, flow: Flow, interval: Intervals, forcing: Forcing | None = None
) -> Measured:
    """The same update for a known state at the interval's start, with its slopes in that state."""
    n, k, errors = flow.Phi.shape[1], len(equations.observed), equations.errors
    forced = jnp.zeros(k, bool)
    if forcing is not None:
        forced = jnp.pad(forcing.which, (0, k - len(forcing.which)))
    seen = interval.seen & ~forced

    conditioned = condition_on_samples(equations, (flow.mean, flow.Q), interval.values, seen)
    (innovation, S, mean, Q), factors, cross, gain = conditioned
    H = _measured_rows(equations, flow.Phi, seen)
    A = flow.Phi[:n] - mm(gain, H)
    if equations.model.noise:
        sharp = seen & ~equations.is_mean & (2 * errors < diagonal(S))
        exact = _sharp_rows(factors, errors, sharp, interval.values, innovation, H, cross)
        sharp = jnp.pad(sharp, (0, n - k))
        mean, A = jnp.where(sharp, exact[0], mean), jnp.where(sharp[:, None], exact[1], A)
        Q = jnp.where(sharp[:, None], exact[2], jnp.where(sharp, exact[2].T, Q))

    # What is now known exactly has exactly no variance, and not a rounding error's.
    known = forced | (seen & (errors == 0) & ~equations.is_mean)
    values = jnp.where(
        forced, jnp.pad(interval.guide, (0, k - len(interval.guide))), interval.values
    )
    mean, Q = pinned((mean, (Q + Q.T) / 2), known, values)
    A = jnp.where(jnp.pad(known, (0, n - k))[:, None], 0, A)
    # Past this much growth within one interval, the differences above are rounding.
    growth = jnp.abs(flow.Phi[:n] * flow.Phi[:n].T).max()
    A = jnp.where(growth * jnp.finfo(S.dtype).eps > 1e-3, jnp.nan, A)
    impossible = factors.pivots <= 64 * jnp.finfo(S.dtype).eps * jnp.abs(diagonal(S))
    impossible &= jnp.isfinite(diagonal(S))  # which would be a blow-up
    return Measured(Forecast(innovation, S, mean, Q), factors, H, A, seen, impossible)


def _sharp_rows(
    S: Factors,
    errors: Float[Array, " k"],
    sharp: Bool[Array, " k"],
    values: Float[Array, " k"],
    innovation: Float[Array, " k"],
    H: Float[Array, "k n"],
    cross: Float[Array, "k n"],
) -> tuple[Float[Array, " n"], Float[Array, "n n"], Float[Array, "n n"]]:
    """The rows of the next mean, of A and of Q for the variables whose samples are `sharp`.

    Such a sample removes most of its variable's variance, and what is left would be lost in the
    rounding of a difference. But its row of I - K H is just its error's variance times that of S⁻¹.
    """
    k, n = H.shape
    errors = jnp.where(sharp, errors, 0)
    weights = errors[:, None] * S.solve(identity(S.lower))
    among_sharp = jnp.pad((identity(weights) - weights) * errors, ((0, 0), (0, n - k)))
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


def first_filter(equations: SampledEquations) -> tuple[Moments, Bool[Array, " k"]]:
    """The prior given the first sample, and which of its values the prior rules out."""
    prior, (values, seen), errors = equations.initial, equations.first, equations.errors
    info, k = jnp.finfo(values.dtype), len(values)
    mean, cov, impossible = prior.mean, prior.cov, [jnp.array(False)] * k
    for i in np.flatnonzero(~equations.is_mean):
        variance, innovation = cov[i, i] + errors[i], values[i] - mean[i]
        certain = variance <= 64 * info.eps * prior.cov[i, i]
        used = seen[i] & ~certain
        precision = reciprocal(jnp.where(used, variance, 0), 0)
        gain = cov[i] * precision
        # Joseph's form, since the prior may be vague.
        kept: Matrix = identity(cov) - outer(gain, identity(cov)[i])
        kept = kept.at[i, i].set(jnp.where(used, errors[i] * precision, 1))  # without cancelling
        mean, cov = (
            mean + gain * innovation,
            mm(mm(kept, cov), kept.T) + errors[i] * outer(gain, gain),
        )
        off = jnp.abs(innovation) > info.eps**0.5 * (jnp.abs(values[i]) + prior.std[i])
        impossible[i] = seen[i] & certain & off & (i >= len(equations.non_targets))
    return pinned((mean, cov), seen & (errors == 0), values), jnp.stack(impossible)
