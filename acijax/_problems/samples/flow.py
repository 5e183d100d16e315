"""The moment equations, which carry a Gaussian from one row's time to the next.

Beside the state z they carry the running mean of each averaged variable, and together
these are w. With the drift, its Jacobian and the noise rate averaged over z's Gaussian,

    dm/dt = f̄          dΦ/dt = Ā Φ          dQ/dt = Ā Q + Q Āᵀ + D̄.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._inputs.stepping import noise_rate
from ..._numerics.linalg import (
    Matrix,
    cholesky,
    diagonal,
    identity,
    mm,
    mv,
    sandwich,
    sum_last,
    take,
    with_diagonal,
)
from ..._numerics.slopes import value_and_slopes
from .equations import Instant, Intervals, SampledEquations


class Flow(NamedTuple):
    """w is `mean` + Φ (z - its mean at the interval's start), plus noise of covariance Q."""

    mean: Float[Array, " w"]
    Phi: Float[Array, "w n"]
    Q: Float[Array, "w w"]

    @classmethod
    def starting(cls, mean: Float[Array, " n"], averaged: int) -> "Flow":
        size = len(mean) + averaged
        unit = jnp.eye(size, len(mean), dtype=mean.dtype)
        return cls(jnp.pad(mean, (0, averaged)), unit, jnp.zeros((size, size), mean.dtype))


class Rates(NamedTuple):
    f: Float[Array, " n"]
    A: Float[Array, "n n"]
    D: Float[Array, "n n"]

    @classmethod
    def at(cls, equations: SampledEquations, when: Instant, z: Float[Array, " n"]) -> "Rates":
        f, A = value_and_slopes(lambda z: equations.drift(when, z), z)
        return cls(f, A, noise_rate(equations.diffusion(when, z)))


def with_sums(equations: SampledEquations, flow: Flow, interval: Intervals) -> Flow:
    """With the interval's means added to the sums of their periods, which then stand in their
    place. See `periods`."""
    if interval.periods is None:
        return flow
    n = len(equations.variables)
    sums = np.arange(len(equations.present), n)
    places = map(equations.observed.index, equations.summed)
    means = n + np.array([equations.averaged.index(place) for place in places])
    is_empty, unit = ~(interval.dt > 0), identity(flow.Q)
    kept, share = interval.periods.continues | is_empty, interval.periods.share * ~is_empty
    rows = kept[:, None] * unit[sums] + share[:, None] * unit[means]
    L = unit.at[sums].set(rows).at[means].set(rows)
    return Flow(mv(L, flow.mean), mm(L, flow.Phi), sandwich(L, flow.Q))


def sigma_points(mean: Float[Array, " n"], cov: Float[Array, "n n"]) -> Float[Array, "2*n n"]:
    """Of equal weight. Their mean of any cubic is the Gaussian's."""
    offsets = math.sqrt(len(mean)) * cholesky(cov).root.T
    return mean + jnp.concatenate([offsets, -offsets])


class Forcing(NamedTuple):
    """The non-targets that have no noise in an interval, and so go straight to their data.
    One that is averaged bulges, as a parabola, so as to have its recorded mean."""

    which: Bool[Array, " others"]
    slope: Float[Array, " others"]  # at the interval's start
    bend: Float[Array, " others"]

    @classmethod
    def of(
        cls, equations: SampledEquations, mean: Float[Array, " n"], interval: Intervals
    ) -> "Forcing":
        b, span = len(equations.non_targets), jnp.where(interval.dt > 0, interval.dt, 1)
        bulge = interval.values[:b] - (mean[:b] + interval.guide) / 2
        of_one_row = equations.is_mean[:b] & ~np.isin(equations.non_targets, equations.summed)
        bulge = jnp.where(interval.seen[:b] & of_one_row, bulge, 0)
        which = equations.silent(equations.start_of(interval), mean) & interval.bridged
        return cls(which, (interval.guide - mean[:b] + 6 * bulge) / span, -12 * bulge / span**2)

    def after(self, elapsed: Float[Array, ""]) -> "Forcing":
        return self._replace(slope=self.slope + self.bend * elapsed)


def bridged(rates: Rates, P: Matrix, forcing: Forcing, spacing: Float[Array, " others"]) -> Rates:
    """With each non-target made independent of all else, so that its samples pin its own
    path and are evidence for nothing more. What it loses by that becomes noise."""
    (f, A, D), b = rates, len(spacing)
    own, rest = np.eye(len(f), dtype=bool), np.arange(len(f)) >= b
    memory = driver_memory(spacing[:, None], A)
    cut = jnp.where(own[:b], 0, A[:b]) * jnp.sqrt(jnp.where(memory > 0, memory, 1))
    D = jnp.where(own | np.outer(rest, rest), D, 0)
    D = with_diagonal(D, jnp.pad(sum_last(mm(cut, P) * cut), (0, len(f) - b)))
    forced = jnp.pad(forcing.which, (0, len(f) - b))[:, None]
    f = jnp.where(forced[:, 0], jnp.pad(forcing.slope, (0, len(f) - b)), f)
    return Rates(f, jnp.where((own | rest[:, None]) & ~forced, A, 0), jnp.where(forced, 0, D))


def change(flow: Flow, rates: Rates, averaged: list[int], dt: Float[Array, ""]) -> Flow:
    """The time derivative of a flow through an interval of length `dt`."""
    n, per_time = len(rates.f), 1 / jnp.where(dt > 0, dt, 1)

    def with_means(own: Array, x: Array) -> Array:
        return jnp.concatenate([own, take(x, averaged, 0) * per_time]) if averaged else own

    Phi, spread = (with_means(mm(rates.A, x[:n]), x) for x in (flow.Phi, flow.Q))
    return Flow(
        with_means(rates.f, flow.mean),
        Phi,
        spread + spread.T + jnp.pad(rates.D, (0, len(averaged))),
    )


class MomentEquations(NamedTuple):
    """The moment equations of one interval, for a state of covariance R at its start."""

    equations: SampledEquations
    linear: bool
    interval: Intervals
    R: Float[Array, "n n"] | None  # None for a start that is known exactly
    forcing: Forcing | None

    def rates(self, elapsed: Float[Array, ""], flow: Flow) -> Rates:
        n, when = flow.Phi.shape[1], self.equations.within(self.interval, elapsed)
        mean, P = flow.mean[:n], flow.Q[:n, :n]
        P = P if self.R is None else P + sandwich(flow.Phi[:n], self.R)
        if self.linear:
            rates = Rates.at(self.equations, when, mean)
        else:
            each = jax.vmap(Rates.at, (None, None, 0))(self.equations, when, sigma_points(mean, P))
            rates = jax.tree.map(lambda x: x.mean(0), each)
        if self.forcing is None:
            return rates
        return bridged(rates, P, self.forcing.after(elapsed), self.interval.spacing)

    def step(
        self, flow: Flow, elapsed: Float[Array, ""], h: Float[Array, ""]
    ) -> tuple[Flow, Float[Array, ""]]:
        """One classical Runge–Kutta step, and its length as a share of the fastest time scale."""

        def stage(state: tuple[Flow, Flow, Array], now: tuple[Array, ...]) -> tuple[tuple, None]:
            (trial, total, _), (offset, weight, reach) = state, now
            rates = self.rates(elapsed + offset * h, trial)
            slope = change(trial, rates, self.equations.averaged, self.interval.dt)
            trial = jax.tree.map(lambda x, k: x + reach * h * k, flow, slope)
            return (
                trial,
                jax.tree.map(lambda x, k: x + weight * h * k, total, slope),
                rates.A,
            ), None

        table = tuple(jnp.asarray(x, h.dtype) for x in RUNGE_KUTTA)
        n = flow.Phi.shape[1]
        stage = jax.checkpoint(stage, prevent_cse=False)  # each stored residual is a kernel
        (_, flow, A), _ = lax.scan(stage, (flow, flow, jnp.zeros((n, n), h.dtype)), table)
        return flow, step_share(A, h)


def step_share(A: Float[Array, "n n"], h: Float[Array, ""]) -> Float[Array, ""]:
    """A step's length, over the fastest time scale of these slopes."""
    A, h = lax.stop_gradient((A, h))
    return h * jnp.sqrt(sum_last(jnp.abs(A * A.T)).max())


# For each stage: its time and its weight, and how far its slope carries the next stage's state.
RUNGE_KUTTA = (0, 1 / 2, 1 / 2, 1), (1 / 6, 1 / 3, 1 / 3, 1 / 6), (1 / 2, 1 / 2, 1, 0)


def driver_memory(spacing: Array, A: Float[Array, "n n"]) -> Float[Array, "... n"]:
    """For how long each variable pushes a non-target one way: for the time between its samples, or
    until that variable has forgotten its past."""
    return spacing / jnp.maximum(1, spacing * jnp.abs(diagonal(A)) / 2)
