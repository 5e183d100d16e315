"""The Gaussian distribution, as priors and posteriors."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.arrays import as_float


class Gaussian(eqx.Module):
    """One Gaussian, or a path of them with time as the leading axis.

    For a single Gaussian, `mean` may be a number, and `cov` one variance for all
    components or a vector of variances.
    """

    mean: Float[Array, "*time dim"]
    cov: Float[Array, "*time dim dim"]

    def __init__(self, mean: Any, cov: Any):
        mean = jnp.atleast_1d(as_float(mean, "A Gaussian's mean"))
        cov = as_float(cov, "A Gaussian's covariance")
        if mean.ndim == 1 and cov.shape in ((), mean.shape):
            cov = jnp.diag(jnp.broadcast_to(cov, mean.shape))
        expected = (*mean.shape, mean.shape[-1])
        if cov.shape != expected:
            raise ValueError(
                f"A Gaussian with a mean of shape {mean.shape} needs a covariance of "
                f"shape {expected}, not {cov.shape}."
            )
        self.mean = mean
        self.cov = cov

    @property
    def std(self) -> Float[Array, "*time dim"]:
        """The standard deviation of each component."""
        return jnp.sqrt(jnp.diagonal(self.cov, axis1=-2, axis2=-1))
