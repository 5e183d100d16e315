"""What several methods need of a problem, and the errors when that is lacking."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.checks import Check
from .._base.names import listing
from .._numerics.linalg import diagonal, factor
from .._problems.base import AbstractProblem
from .._problems.path.problem import PathProblem
from .base import AbstractMethod


def require_path(method: AbstractMethod, problem: AbstractProblem) -> PathProblem:
    """For a method that takes Euler steps along the record."""
    if not isinstance(problem, PathProblem):
        raise ValueError(
            f"`{type(method).__name__}` needs a fine, exact record in continuous time, so it "
            "cannot treat a `Sampled` or a discrete model. Use `Kalman()`, which takes any "
            "nonlinearity here, or `Particles`."
        )
    return problem


def singular_filter(
    method: AbstractMethod, problem: AbstractProblem, cov: Float[Array, "#time l l"]
) -> Check:
    """For a method that inverts the filter's covariance, and amplifies its rounding."""
    floor = jnp.finfo(cov.dtype).eps ** 0.6 * diagonal(cov)
    message = (
        f"The posterior of {listing(problem.state)} is certain in some direction "
        f"{{where}}, which `{type(method).__name__}` cannot treat. Use `Kalman()`, or give each "
        "of them noise and prior variance of its own."
    )
    return Check((jnp.abs(factor(cov).pivots) <= floor).any(1), message)
