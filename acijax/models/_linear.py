from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.arrays import as_float
from .._base.names import Names, as_names
from .._inputs.gaussian import Gaussian
from .._inputs.model import Model, parameter


def check_sigma(sigma: Float[Array, "..."], n: int) -> None:
    if sigma.ndim > 2 or sigma.shape[:1] not in ((), (n,)):
        raise ValueError(
            f"sigma must be a number or have shape ({n},) or ({n}, d), not {sigma.shape}."
        )


class Linear(Model):
    """dz = A z dt + sigma dW: the classical Kalman–Bucy setting, starting at zero.

    `A[i, j]` is the pull of variable j on variable i. `sigma` is one noise level for
    all variables, one for each, or an (n, d) matrix of shared noises.
    """

    A: Float[Array, "n n"] = parameter(None)
    sigma: Float[Array, "..."] = parameter(None)
    variables: tuple[str, ...] = eqx.field(static=True, default=())

    def __init__(self, A: Any, sigma: Any, variables: Names):
        self.A = as_float(A, "A")
        self.sigma = as_float(sigma, "sigma")
        self.variables = as_names(variables, "variables")
        n = len(self.variables)
        if self.A.shape != (n, n):
            raise ValueError(
                f"A must have shape ({n}, {n}), a row and a column for each of the "
                f"variables {self.variables}, not {self.A.shape}."
            )
        check_sigma(self.sigma, n)

    @property
    def prior(self) -> Gaussian:
        return Gaussian(jnp.zeros(len(self.variables)), 0.1)

    def drift(self, t: Float[Array, ""], z: Float[Array, " n"]) -> Float[Array, " n"]:
        return self.A @ z

    def diffusion(
        self, t: Float[Array, ""], z: Float[Array, " n"]
    ) -> Float[Array, " n"] | Float[Array, "n d"]:
        return jnp.full_like(z, self.sigma) if self.sigma.ndim == 0 else self.sigma
