from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.arrays import as_count, as_float
from .._inputs.field import Field
from .._inputs.gaussian import Gaussian
from .._inputs.model import Model, parameter


class Lorenz96(Model):
    """Chaos on a ring of n variables z0, z1, ...

        dz_i = ((z_{i+1} - z_{i-2}) z_{i-1} - z_i + forcing) dt + sigma_i dW

    `sigma` is one noise level, or one for each variable.
    """

    step = 5e-4

    forcing: Float[Array, ""] = parameter(8.0)
    sigma: Float[Array, " #n"] = parameter(1.0, lower=0.0)
    variables: tuple[str, ...] = eqx.field(static=True, default=())

    def __init__(self, n: int = 40, forcing: Any = 8.0, sigma: Any = 1.0):
        self.variables = tuple(f"z{i}" for i in range(as_count(n, "n", least=4)))
        self.forcing, self.sigma = as_float(forcing), as_float(sigma)
        if self.sigma.shape not in ((), (n,)):
            raise ValueError(
                f"sigma must be a number or have shape ({n},), not {self.sigma.shape}."
            )

    @property
    def prior(self) -> Gaussian:
        return Gaussian(jnp.full(len(self.variables), self.forcing), 0.1)

    @property
    def fields(self) -> tuple[Field]:
        return (Field("z", {"site": range(len(self.variables))}, periodic="site"),)

    @property
    def distances(self) -> Float[np.ndarray, "n n"]:
        """Between each pair of variables along the ring, for `gaspari_cohn`."""
        n = len(self.variables)
        apart = np.abs(np.subtract.outer(np.arange(n), np.arange(n)))
        return np.minimum(apart, n - apart).astype(float)

    def drift(self, t: Float[Array, ""], z: Float[Array, " n"]) -> Float[Array, " n"]:
        return (jnp.roll(z, -1) - jnp.roll(z, 2)) * jnp.roll(z, 1) - z + self.forcing

    def diffusion(self, t: Float[Array, ""], z: Float[Array, " n"]) -> Float[Array, " n"]:
        return jnp.full_like(z, self.sigma)
