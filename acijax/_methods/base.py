"""What a method of assimilation provides."""

import abc
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.checks import Caution, Check, Findings
from .._base.names import listing
from .._divergences.focus import Focus
from .._inputs.gaussian import Gaussian
from .._numerics.linalg import diagonal, factor
from .question import Question


class Posterior(NamedTuple):
    """A method's answer to a question. `lags` is what lags and CIR are made from."""

    filter: Gaussian
    smoother: Gaussian
    value: Float[Array, " time"]
    lags: Any


class Diagnosis(NamedTuple):
    """A method's checks, most basic first, and what it may warn of."""

    checks: Sequence[Check | Findings]
    cautions: list[Caution]


class AbstractMethod(eqx.Module):
    """A way to find the filter and the smoother of the unobserved variables."""

    def adapted(self, question: Question, slack: float = 1.0) -> "AbstractMethod":
        """The method, with any shape settled that depends on the question's values. With
        `slack` it also suits models whose noise is that many times larger."""
        return self

    def review(self, question: Question, filter: Gaussian | None = None) -> Diagnosis:
        """Of the question itself, which comes before the method's own."""
        return Diagnosis(question.checks(), question.cautions(filter))

    def uncertain(self, question: Question) -> tuple[str, ...]:
        """The observed variables that come before the cause in its chain."""
        return ()

    @abc.abstractmethod
    def posterior(self, question: Question, focus: Focus) -> tuple[Posterior, Diagnosis]:
        """Filter, smoother and their divergence."""

    @abc.abstractmethod
    def log_densities(self, question: Question) -> tuple[Float[Array, " time"], Diagnosis]:
        """The log density of each increment of the effect, given the earlier ones."""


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
