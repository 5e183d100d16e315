"""What the two methods for conditional Gaussian models share."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from .._base.arrays import T, as_float
from .._base.checks import Checks
from .._execution.plan import Tuning
from .._inputs.gaussian import Gaussian
from .._numerics.filter_step import FilterElement
from .._numerics.smoother_step import SmootherElement
from .._problems.base import AbstractLinearisation, AbstractProblem, ForecastErrors
from .base import AbstractMethod

# What is wanted of some steps, given the filter at their starts.
Read = Callable[[AbstractLinearisation, Gaussian | None], T]


def optional_point(value: Any) -> Float[Array, " #l"] | None:
    return None if value is None else as_float(value, "`linearize_at`")


class AbstractClosedForm(AbstractMethod):
    """A method that needs a drift affine in the unobserved variables, and noise that
    is free of them, unless `linearize_at` gives a point to expand about."""

    linearize_at: eqx.AbstractVar[Float[Array, " #l"] | None]

    def _takes_any_order(self) -> bool:
        return True

    def _tuning(self) -> Tuning:
        return Tuning(closed_form=True)

    @abc.abstractmethod
    def _along_filter(self, problem: AbstractProblem, read: Read[T]) -> tuple[T, Checks]:
        """Run the filter, and read each step."""

    @abc.abstractmethod
    def _online(
        self, problem: AbstractProblem
    ) -> tuple[Gaussian, FilterElement | SmootherElement, Checks]:
        """All that a stream needs: the filter, and each step's element. A smoother's element is in
        the gain form."""

    def log_likelihood(self, problem: AbstractProblem) -> tuple[Float[Array, " time"], Checks]:
        densities, checks = self._along_filter(problem, read_log_densities)
        return densities, [*checks, *problem.step_warnings(self.linearize_at)]

    def innovations(self, problem: AbstractProblem) -> tuple[Float[Array, "time k"], Checks]:
        innovations, checks = self._along_filter(problem, read_innovations)
        return innovations, [*checks, *problem.step_warnings(self.linearize_at)]


def read_log_densities(linear: AbstractLinearisation, filter: Gaussian | None) -> Array:
    return linear.log_densities(filter)


def read_innovations(linear: AbstractLinearisation, filter: Gaussian | None) -> Array:
    return linear.innovations(filter)


def read_forecast_errors(linear: AbstractLinearisation, filter: Gaussian | None) -> ForecastErrors:
    return linear.forecast_errors(filter)
