"""One Euler–Maruyama step on a grid, as a banded matrix that is never formed in full."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..._numerics.linalg import dot, mv, total
from ..._problems.path.coefficients import Noise
from ..._problems.path.equations import Equations, Increments

OnGrid = Float[Array, "*batch points"]


class Local(NamedTuple):
    """At each grid point: the log density of the effect's increment, and the mean and
    standard deviation of y's step given it, both in cells."""

    log_density: OnGrid
    shift: OnGrid
    spread: OnGrid
    variances: Float[Array, "points k"]
    sigma_x: Float[Array, "points k *d"]

    @classmethod
    def of(cls, equations: Equations, grid: OnGrid, step: Increments) -> "Local":
        f_x, f_y, sigma_x, sigma_y = equations.at_each(step, grid[:, None])
        noise = Noise.of(sigma_x, sigma_y)
        residual, shift = step.dx - f_x * step.dt, f_y[:, 0] * step.dt
        if noise.coupling is not None:
            shift += mv(noise.coupling, residual)[:, 0]
        cell = grid[1] - grid[0]
        variance = jnp.maximum(noise.private[:, 0, 0] * step.dt / cell**2, 1e-12)
        log_density = noise.log_density(residual, step.dt)
        return cls(log_density, shift / cell, jnp.sqrt(variance), noise.variances, sigma_x)


class Band(NamedTuple):
    """`weights[width + k, i]` is the chance of a step from point i to point
    `centre[i]` + k, times the likelihood of the increment at i as a share of
    exp(`log_scale`). The band follows the drift, so it is only as wide as the noise."""

    weights: Float[Array, "offsets points"]
    centre: Int[Array, " points"]
    log_scale: Float[Array, ""]

    @classmethod
    def of(cls, local: Local, width: int, moving: Array) -> "Band":
        points = len(local.shift)
        # A step past the grid ends on its edge, so that mass is kept.
        target = jnp.clip(jnp.arange(points) + jnp.nan_to_num(local.shift), 0, points - 1)
        centre = jnp.round(target).astype(jnp.int32)
        offside = jnp.clip(local.shift - (centre - jnp.arange(points)), -0.5, 0.5)
        mean, variance = _compensated(offside, jnp.maximum(local.spread, 0.4) ** 2)
        offset = jnp.arange(-width, width + 1, dtype=jnp.int32)[:, None]
        inside = (centre + offset >= 0) & (centre + offset < points)
        weights = jnp.where(inside, jnp.exp((offset - mean) ** 2 * (-0.5 / variance)), 0)
        weights = jnp.where(moving, weights, offset == 0)
        log_scale = lax.stop_gradient(local.log_density.max())
        likelihood = jnp.exp(local.log_density - log_scale)
        return cls(weights * (likelihood / total(jnp.unstack(weights))), centre, log_scale)

    def forward(self, mass: OnGrid) -> OnGrid:
        """From the filter at one sample to the unnormalised filter at the next."""
        offsets, points = self.weights.shape
        moved = jnp.zeros((points + offsets - 1, offsets), mass.dtype)
        moved = moved.at[self.centre + offsets // 2].add((self.weights * mass).T)
        return total(moved[offsets - 1 - k :, k][:points] for k in range(offsets))

    def backward(self, later: OnGrid) -> OnGrid:
        """From the likelihood of later data at one sample to that at the one before."""
        offsets, points = self.weights.shape
        padded = jnp.pad(later.reshape(-1, points).T, ((offsets // 2,) * 2, (0, 0)))
        reached = padded.at[self.centre + jnp.arange(offsets)[:, None]].get(
            mode="promise_in_bounds"
        )
        return total(jnp.unstack(self.weights[..., None] * reached)).T.reshape(later.shape)


def _compensated(mean: OnGrid, variance: OnGrid) -> tuple[OnGrid, OnGrid]:
    """A Gaussian sampled on the integers has moments that are off by the first term of
    Poisson's sum. These are the moments to ask for, so as to get the given ones."""
    ripple = 4 * math.pi * variance * jnp.exp(-2 * math.pi**2 * variance)
    half = jnp.tan(math.pi * mean)
    # Ending on a quotient keeps XLA from finding these again for each offset.
    scale = 1 + half**2
    bias = 2 * math.pi * ripple * (1 - half**2) / scale
    return (mean * scale + 2 * ripple * half) / scale, variance * (1 + bias)


def normalised(mass: OnGrid) -> OnGrid:
    return mass / mass.sum(-1, keepdims=True)


def largest_ratio(like: OnGrid) -> float:
    """The most by which a smoother can exceed a filter before that underflows."""
    return 1e-6 / float(jnp.finfo(like.dtype).tiny)


def as_ratio(later: OnGrid, filter: OnGrid) -> OnGrid:
    """A likelihood, scaled to be the smoother over the filter. Scaled by its largest value,
    which may lie at a far edge, it would underflow where the filter is."""
    scale = lax.stop_gradient(1 / (later * filter).sum(-1, keepdims=True))
    return jnp.minimum(later * scale, largest_ratio(later))


def moments(mass: OnGrid, grid: OnGrid) -> tuple[Float[Array, "*batch"], Float[Array, "*batch"]]:
    mean = dot(mass, grid)
    return mean, dot(mass, (grid - mean[..., None]) ** 2)
