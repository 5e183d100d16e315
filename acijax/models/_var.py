from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.arrays import as_float
from .._base.names import Names, as_names
from .._inputs.model import DiscreteModel, parameter
from ._linear import check_sigma


class VAR(DiscreteModel):
    """A vector autoregression: each row is `intercept`, plus a matrix times each of the rows
    before it, plus noise.

    `coefficients[lag - 1, effect, cause]` is as in statsmodels' `coefs`. `sigma` is one noise level
    for all variables, one for each, or an (n, d) matrix whose product with its transpose is the
    noise's covariance.
    """

    coefficients: Float[Array, "lags n n"] = parameter(None)
    sigma: Float[Array, "..."] = parameter(None)
    intercept: Float[Array, " n"] = parameter(None)
    variables: tuple[str, ...] = eqx.field(static=True, default=())

    def __init__(self, coefficients: Any, sigma: Any, variables: Names, *, intercept: Any = 0.0):
        self.coefficients = as_float(coefficients, "coefficients")
        self.sigma = as_float(sigma, "sigma")
        self.variables = as_names(variables, "variables")
        n, intercept = len(self.variables), as_float(intercept, "intercept")
        if self.coefficients.shape[1:] != (n, n) or not len(self.coefficients):
            raise ValueError(
                f"coefficients must have shape (lags, {n}, {n}), a matrix over the variables "
                f"{self.variables} for each lag, not {self.coefficients.shape}."
            )
        check_sigma(self.sigma, n)
        if intercept.shape not in ((), (n,)):
            raise ValueError(
                f"intercept must be a number or have shape ({n},), not {intercept.shape}."
            )
        self.intercept = jnp.broadcast_to(intercept, (n,))

    @property
    def lags(self) -> int:
        return self.coefficients.shape[-3]

    def advance(self, t: Float[Array, ""], z: Float[Array, "*lags n"]) -> Float[Array, " n"]:
        return self.intercept + jnp.einsum("lec,lc->e", self.coefficients, jnp.atleast_2d(z))

    def diffusion(
        self, t: Float[Array, ""], z: Float[Array, "*lags n"]
    ) -> Float[Array, " n"] | Float[Array, "n d"]:
        return jnp.full(len(self.variables), self.sigma) if self.sigma.ndim == 0 else self.sigma
