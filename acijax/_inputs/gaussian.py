"""The Gaussian distribution, as priors and posteriors."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.arrays import as_float
from .._numerics.linalg import take

_MOST_DENSE = 1024  # independent components, beyond which only their variances are held

if TYPE_CHECKING:
    _Choosing = type(eqx.Module)
else:

    class _Choosing(type(eqx.Module)):
        """`Gaussian(mean, variances)` of very many components makes an `Independent`."""

        def __call__(cls, *arguments, **named):
            given = dict(zip(("mean", "cov"), arguments, strict=False)) | named
            if cls is Gaussian and {*given} == {"mean", "cov"} and _is_large_diagonal(**given):
                return Independent(**given)
            return super().__call__(*arguments, **named)

        def __instancecheck__(cls, instance):
            is_independent = cls is Gaussian and type(instance) is Independent
            return is_independent or super().__instancecheck__(instance)


def _is_large_diagonal(mean: Any, cov: Any) -> bool:
    shape = getattr(mean, "shape", ())
    is_diagonal = isinstance(cov, int | float) or getattr(cov, "shape", None) in ((), shape)
    return len(shape) == 1 and shape[0] > _MOST_DENSE and is_diagonal


class Gaussian(eqx.Module, metaclass=_Choosing):  # pyright: ignore[reportGeneralTypeIssues]
    """One Gaussian, or a path of them with time as the leading axis.

    For a single Gaussian, `mean` may be a number, and `cov` one variance for all
    components or a vector of variances. Then a large one takes no memory for its matrix until `cov`
    is read.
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


class Independent(eqx.Module):
    """A `Gaussian` that is too large to hold as a matrix."""

    mean: Float[Array, " dim"]
    variances: Float[Array, " dim"]

    def __init__(self, mean: Any, cov: Any):
        self.mean = as_float(mean, "A Gaussian's mean")
        self.variances = jnp.broadcast_to(as_float(cov, "A Gaussian's covariance"), self.mean.shape)

    @property
    def cov(self) -> Float[Array, "dim dim"]:
        return jnp.diag(self.variances)

    @property
    def std(self) -> Float[Array, " dim"]:
        return jnp.sqrt(self.variances)


def marginal(mean: Array, cov: Array, places: Sequence[int]) -> Gaussian:
    """Of these components, in this order, of one Gaussian or of a path."""
    last, places = mean.ndim - 1, list(places)
    return Gaussian(take(mean, places, last), take(take(cov, places, last), places, last + 1))
