"""Checks of a problem's parameters and prior."""

import jax.numpy as jnp

from .._base.arrays import arrays_of
from .._base.checks import Check
from .._base.names import listing
from .._inputs.anonymous import Anonymous
from .._inputs.gaussian import Gaussian, Independent
from .._inputs.model import Model
from .._inputs.sampled import plain, sensors_of
from .._numerics.linalg import factor, identity


def parameter_checks(model: Model) -> list[Check]:
    """For a model with its aliases."""
    equations = plain(model)
    assert isinstance(equations, Anonymous)
    arrays = arrays_of({"sensors": sensors_of(model)}) | arrays_of(equations.equations)
    return [
        Check(jnp.isnan(x).any(), f"The model's parameter {name!r} is NaN. Give it a finite value.")
        for name, x in arrays.items()
    ]


def prior_checks(prior: Gaussian, names: tuple[str, ...]) -> list[Check]:
    if not names:
        return []
    if isinstance(prior, Independent):
        valid = jnp.isfinite(prior.std).all()
    else:
        cov, slack = prior.cov, jnp.finfo(prior.cov.dtype).eps ** 0.5
        size = jnp.outer(prior.std, prior.std)
        symmetric = (jnp.abs(cov - cov.T) <= 1e-5 * size) & (jnp.abs(cov) <= 2 * size)
        correlation = jnp.where(size > 0, cov / size, 0)
        valid = symmetric.all() & (factor(correlation + slack * identity(cov)).pivots > 0).all()
    message = (
        f"The prior of {listing(names)} must be finite, with a symmetric covariance that is "
        "positive definite or semi-definite. Give no variable a negative variance, and keep "
        "correlations between -1 and 1."
    )
    return [Check(~(jnp.isfinite(prior.mean).all() & valid), message)]
