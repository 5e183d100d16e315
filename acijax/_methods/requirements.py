"""What several methods need of a problem, and the errors when that is lacking."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._base.checks import Check, WarningCheck
from .._base.names import listing
from .._numerics.linalg import diagonal, factor
from .._problems.base import AbstractProblem
from .._problems.path.problem import PathProblem
from .._problems.start import FAR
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


def blown_up(failed: Bool[Array, " time"]) -> Check:
    return Check(
        failed,
        "The forecast is not finite {where}: the model is unstable or undefined there. Check the "
        "parameters, the units and that the prior is not too wide. If the model is stiff, give "
        "`Sampled` a shorter `step`.",
    )


def impossible_sample(failed: Bool[Array, " time"]) -> Check:
    return Check(
        failed,
        "The model finds a sample of the effect impossible {where}: no noise reaches it, or only "
        "that of other series. Give it measurement error, with `Sampled(model, noise=...)`.",
    )


def far_start(innovations: Float[Array, "time k"], seen: Bool[Array, "time k"]) -> WarningCheck:
    first = seen.any(1).argmax()
    return WarningCheck(
        jnp.sqrt((innovations[first] ** 2).sum() / jnp.maximum(seen[first].sum(), 1)),
        FAR,
        "The record starts {value:.3g} standard deviations from the prior, so the early part of "
        "the map is off. Pass a `prior` that suits the record, or give the model one.",
    )
