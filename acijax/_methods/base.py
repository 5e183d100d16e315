"""What a method of assimilation provides."""

import abc
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._base.checks import Check, FirstFailures, WarningCheck
from .._base.names import listing
from .._divergences.focus import Focus, Measures
from .._inputs.gaussian import Gaussian
from .._numerics.linalg import diagonal, factor, mv
from .._problems.precision import precision_warnings
from .._problems.question import Increments, Question


class Posterior(NamedTuple):
    """A method's answer to a question. `lags` is what lags and CIR are made from. An
    `unsound` one is of no use, and comes only from a hasty question."""

    filter: Gaussian
    smoother: Gaussian
    measures: Measures
    lags: Any
    unsound: Bool[Array, ""] | bool = False


class Review(NamedTuple):
    """A method's checks, most basic first, and what it may warn of."""

    checks: Sequence[Check | FirstFailures]
    warning_checks: list[WarningCheck]


class AbstractMethod(eqx.Module):
    """A way to find the filter and the smoother of the unobserved variables."""

    def adapted(self, question: Question, slack: float = 1.0) -> "AbstractMethod":
        """The method, with any shape settled that depends on the question's values. With
        `slack` it also suits models whose noise is that many times larger."""
        return self

    def review(self, question: Question, filter: Gaussian | None = None) -> Review:
        """Of the question itself, which comes before the method's own."""
        return Review(question.checks(), precision_warnings(question, filter))

    def uncertain(self, question: Question) -> tuple[str, ...]:
        """The observed variables that come before the cause in its chain."""
        return ()

    @abc.abstractmethod
    def posterior(self, question: Question, focus: Focus) -> tuple[Posterior, Review]:
        """Filter, smoother and their divergence."""

    @abc.abstractmethod
    def log_densities(self, question: Question) -> tuple[Float[Array, " time"], Review]:
        """The log density of each increment of the effect, given the earlier ones."""

    @abc.abstractmethod
    def innovations(self, question: Question) -> tuple[Float[Array, "time k"], Review]:
        """How far each series of the effect lands from its forecast in each step, in that
        forecast's standard deviations. NaN where it has no sample."""


def standardised(
    step: Increments,
    rates: Float[Array, "many k"],
    sigma: Float[Array, "many k *d"],
    weights: Float[Array, " many"],
) -> Float[Array, " k"]:
    """A step's innovation, for a filter of weighted values of y, at which the effect has
    this drift and diffusion."""
    mean, noise = mv(rates.T, weights), (sigma.reshape(*rates.shape, -1) ** 2).sum(2)
    variance = mv((noise + (rates - mean) ** 2 * step.dt).T, weights) * step.dt
    return (step.dx - mean * step.dt) / jnp.sqrt(variance)


def singular_filter(
    method: AbstractMethod, question: Question, cov: Float[Array, "#time l l"]
) -> Check:
    """For a method that inverts the filter's covariance, and amplifies its rounding."""
    floor = jnp.finfo(cov.dtype).eps ** 0.6 * diagonal(cov)
    message = (
        f"The posterior of {listing(question.roles.unobserved)} is certain in some direction "
        f"{{where}}, which `{type(method).__name__}` cannot treat. Use `Kalman()`, or give each "
        "of them noise and prior variance of its own."
    )
    pivots = factor(cov).pivots
    return Check((jnp.abs(pivots) <= floor).any(1), message)


def check_method(method: AbstractMethod) -> None:
    if not isinstance(method, AbstractMethod):
        raise ValueError(
            "`method` must be a method object, such as `Kalman()` or `KalmanBucy()`, "
            f"not {method!r}."
        )
