from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.arrays import as_count, as_float
from .._inputs.field import Field
from .._inputs.gaussian import Gaussian
from .._inputs.model import Model, parameter


class Advection(Model):
    """A tracer T that is carried, spread and damped on a periodic grid of unit spacing.

        dT = (-velocity · ∇T + diffusivity ∇²T - damping T) dt + sigma dW

    `shape` is the cells along y and x, and `velocity` is in that order too. The cell in row 3 and
    column 5 is "T3_5". Each cell's noise has the level `sigma`, and its neighbours' noises enter it
    with the weight `smoothing` along each axis, which correlates them.
    """

    step = 0.02

    velocity: Float[Array, " 2"] = parameter((0.0, 1.0))
    diffusivity: Float[Array, ""] = parameter(0.2, lower=0.0)
    damping: Float[Array, ""] = parameter(0.1, lower=0.0)
    sigma: Float[Array, ""] = parameter(1.0, lower=0.0)
    smoothing: Float[Array, ""] = parameter(0.5, lower=0.0)
    fields: tuple[Field] = eqx.field(static=True, default=())
    variables: tuple[str, ...] = eqx.field(static=True, default=(), repr=False)

    def __init__(
        self,
        shape: tuple[int, int] = (32, 32),
        velocity: Any = (0.0, 1.0),
        diffusivity: Any = 0.2,
        damping: Any = 0.1,
        sigma: Any = 1.0,
        smoothing: Any = 0.5,
    ):
        self.velocity = as_float(velocity, "`velocity`")
        if jnp.shape(jnp.asarray(shape)) != (2,) or self.velocity.shape != (2,):
            raise ValueError("`shape` and `velocity` each need two numbers, for y and for x.")
        y, x = (range(as_count(cells, "shape", least=3)) for cells in shape)
        self.fields = (Field("T", {"y": y, "x": x}, periodic=("y", "x")),)
        self.variables = self.fields[0].variables
        self.diffusivity, self.damping = as_float(diffusivity), as_float(damping)
        self.sigma, self.smoothing = as_float(sigma), as_float(smoothing)

    @property
    def prior(self) -> Gaussian:
        return Gaussian(jnp.zeros(len(self.variables)), self.sigma**2)

    def drift(self, t: Float[Array, ""], z: Float[Array, " n"]) -> Float[Array, " n"]:
        T = z.reshape(self.fields[0].shape)
        rate = -(self.damping + 4 * self.diffusivity) * T
        for axis in (0, 1):
            carried = self.velocity[axis] / 2
            rate += (self.diffusivity + carried) * jnp.roll(T, 1, axis)
            rate += (self.diffusivity - carried) * jnp.roll(T, -1, axis)
        return rate.ravel()

    def diffusion(
        self, t: Float[Array, ""], z: Float[Array, " n"]
    ) -> Callable[[Float[Array, " n"]], Float[Array, " n"]]:
        def smoothed(noises: Float[Array, " n"]) -> Float[Array, " n"]:
            W = noises.reshape(self.fields[0].shape)
            for axis in (0, 1):
                W = W + self.smoothing * (jnp.roll(W, 1, axis) + jnp.roll(W, -1, axis))
            return self.sigma / (1 + 2 * self.smoothing**2) * W.ravel()

        return smoothed
