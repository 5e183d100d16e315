"""What a method of assimilation provides."""

import abc
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Float

from .._base.checks import Caution, Check, Findings
from .._inputs.gaussian import Gaussian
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

    def adapted(self, question: Question) -> "AbstractMethod":
        """The method, with any shape settled that depends on the question's values."""
        return self

    @abc.abstractmethod
    def posterior(self, question: Question) -> tuple[Posterior, Diagnosis]:
        """Filter, smoother and their divergence."""

    @abc.abstractmethod
    def log_densities(self, question: Question) -> tuple[Float[Array, " time"], Diagnosis]:
        """The log density of each increment of the effect, given the earlier ones."""


def check_method(method: AbstractMethod) -> None:
    if not isinstance(method, AbstractMethod):
        raise ValueError(
            "`method` must be a method object, such as `Kalman()` or `KalmanBucy()`, "
            f"not {method!r}."
        )
