"""Checks of a question's parameters and prior, and of what float32 can resolve."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.arrays import arrays_of
from .._base.checks import Caution, Check
from .._base.names import listing
from .._inputs.gaussian import Gaussian
from .._inputs.model import Model
from .._numerics.linalg import diagonal, factor, identity, mm, outer


def parameter_checks(model: Model) -> list[Check]:
    return [
        Check(jnp.isnan(x).any(), f"The model's parameter {name!r} is NaN. Give it a finite value.")
        for name, x in arrays_of(model).items()
    ]


def prior_checks(prior: Gaussian, names: tuple[str, ...]) -> list[Check]:
    if not names:
        return []
    cov, slack = prior.cov, jnp.finfo(prior.cov.dtype).eps ** 0.5
    size = jnp.outer(prior.std, prior.std)
    symmetric = (jnp.abs(cov - cov.T) <= 1e-5 * size) & (jnp.abs(cov) <= 2 * size)
    correlation = jnp.where(size > 0, cov / size, 0)
    semidefinite = factor(correlation + slack * identity(cov)).pivots > 0
    message = (
        f"The prior of {listing(names)} must be finite, with a symmetric covariance that is "
        "positive definite or semi-definite. Give no variable a negative variance, and keep "
        "correlations between -1 and 1."
    )
    return [
        Check(~(jnp.isfinite(prior.mean).all() & symmetric.all() & semidefinite.all()), message)
    ]


def collinearity(cov: Float[Array, "time l l"], causes: tuple[str, ...]) -> list[Caution]:
    """Where causes determine each other but for a remainder that rounding swamps, though
    it tells much about a hidden variable."""
    c, eps = len(causes), jnp.finfo(cov.dtype).eps
    if not 1 < c < cov.shape[-1]:
        return []
    std = jnp.sqrt(diagonal(cov))
    correlation = jnp.nan_to_num(cov / outer(std, std), posinf=0, neginf=0)
    _, remainders, unmix = factor(correlation[:, :c, :c], floor=8 * float(eps))
    told = (mm(unmix, correlation[:, :c, c:]) ** 2).max(2) / jnp.maximum(remainders, eps)
    message = (
        f"The causes {listing(causes)} so nearly determine each other that float32 cannot "
        "resolve ACI. Ask about fewer of them, or use float64 (`jax_enable_x64`)."
    )
    # A tenth of the time, since a variance that passes through zero gives a moment's nonsense.
    return [
        Caution(
            jnp.quantile(jnp.where(jnp.abs(remainders) < 100 * eps, told, 0).max(1), 0.9),
            0.03,
            message,
        )
    ]
