"""What the two methods for conditional Gaussian models share."""

import abc
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.arrays import as_float
from .._base.checks import Check, ColumnChecks, FirstFailures, WarningCheck
from .._base.names import listing
from .._execution.chunks import chunk_unless_scalar, in_chunks
from .._inputs.gaussian import Gaussian
from .._numerics.filter_step import condition
from .._numerics.linalg import dot, factor, mm, mv, sandwich, sum_last, with_diagonal
from .._numerics.smoother_step import SmootherElement
from .._problems.path.coarseness import coarseness
from .._problems.path.coefficients import (
    Coefficients,
    FilterElement,
    LinearStep,
    coefficients,
    discretise,
    noise_checks,
)
from .._problems.path.linearity import finite_checks, linearity_checks
from .._problems.question import Increments, Question
from .base import AbstractMethod, Review

Score = Callable[[Increments, Coefficients, LinearStep, Gaussian | None], Array]


def optional_point(value: Any) -> Float[Array, " #l"] | None:
    return None if value is None else as_float(value, "`linearize_at`")


class AbstractClosedForm(AbstractMethod):
    """A method that needs a drift affine in the unobserved variables, and noise that
    is free of them, unless `linearize_at` gives a point to expand about."""

    linearize_at: eqx.AbstractVar[Float[Array, " #l"] | None]

    @abc.abstractmethod
    def filter(self, question: Question) -> Gaussian:
        """The distribution of y at each sample, given the record so far."""

    @abc.abstractmethod
    def online(
        self, question: Question
    ) -> tuple[Gaussian, FilterElement | SmootherElement, FirstFailures]:
        """All that a stream needs: the filter, each step or its link in the gain form, and
        the faults."""

    @abc.abstractmethod
    def filter_checks(
        self, question: Question, filter: Gaussian, system: LinearStep
    ) -> list[Check]:
        """Whether the filter has broken down."""

    def _about(self, question: Question) -> Float[Array, " l"]:
        names = question.roles.unobserved
        about = jnp.zeros(()) if self.linearize_at is None else self.linearize_at
        if about.shape not in ((), (len(names),)):
            raise ValueError(
                f"`linearize_at` must be a number, or one for each of {listing(names)}, "
                f"not of shape {about.shape}."
            )
        return jnp.full(len(names), about, float)

    def system(self, question: Question, data: Increments) -> tuple[Coefficients, LinearStep]:
        c = coefficients(question, data, self._about(question))
        return c, discretise(c, data)

    def checks(
        self,
        question: Question,
        data: Increments,
        c: Coefficients,
        system: LinearStep,
        filter: Gaussian | None,
    ) -> list[Check | ColumnChecks]:
        checks: list[Check | ColumnChecks] = [*finite_checks(question, c)]
        if filter is not None and self.linearize_at is None:
            checks += linearity_checks(question, data, c, filter)
        checks += noise_checks(question, c.sigma_x, system.variances)
        if filter is not None:
            checks += self.filter_checks(question, filter, system)
        return checks

    def warning_checks(self, question: Question) -> list[WarningCheck]:
        return coarseness(question, self._about(question))

    def _each_step(
        self, question: Question, score: Score, _: None, inputs: Any, active: Array
    ) -> tuple[None, tuple[Array, FirstFailures]]:
        data, filter = inputs
        c, system = self.system(question, data)
        checks = self.checks(question, data, c, system, filter)
        return None, (score(data, c, system, filter), FirstFailures(checks, len(active)))

    def _scored(self, question: Question, score: Score) -> tuple[Array, Review]:
        size = len(question.roles.unobserved)
        inputs = question.increments, self.filter(question) if size else None
        step = eqx.Partial(self._each_step, question, score)
        found, failures = in_chunks(step, None, inputs, most=chunk_unless_scalar(size))
        return found, Review([failures], self.warning_checks(question))

    def log_densities(self, question: Question) -> tuple[Float[Array, " time"], Review]:
        return self._scored(question, lambda _, c, system, filter: _log_density(system, filter))

    def innovations(self, question: Question) -> tuple[Float[Array, "time k"], Review]:
        return self._scored(question, lambda data, c, _, filter: _innovation(data, c, filter))


def _innovation(
    data: Increments, c: Coefficients, filter: Gaussian | None
) -> Float[Array, "time k"]:
    dt, mean = data.dt[:, None], c.f_x
    variance = sum_last(c.sigma_x.reshape(*data.dx.shape, -1) ** 2)
    if filter is not None:
        mean += mv(c.lambda_x, filter.mean)
        variance += dot(mm(c.lambda_x, filter.cov), c.lambda_x) * dt
    return (data.dx - mean * dt) / jnp.sqrt(variance * dt)


def _log_density(system: LinearStep, filter: Gaussian | None) -> Float[Array, " time"]:
    """Of each increment, by factoring the smaller of two matrices. Its quadratic form is a sum
    of squares, since the difference in Woodbury's identity cancels under a vague filter."""
    moving = system.dt > 0
    dt = jnp.where(moving, system.dt, 1.0)[:, None]
    variances, residual, terms = system.variances * dt, system.observation, 0
    if filter is not None:
        H, R = system.H * dt[..., None], filter.cov
        residual = residual - mv(H, filter.mean)
        if H.shape[-2] <= H.shape[-1]:
            S = factor(with_diagonal(sandwich(H, R), variances))
            variances, residual = S.pivots, mv(S.lower_inverse, residual)
        else:  # how far the increment moves y, and what of it is then left
            U, W, _, log_growth = condition(R, system.steps.J)
            score = mv(H.mT, residual / variances)
            adjoint, residual = mv(W, score), residual - mv(H, mv(U, score))
            terms = log_growth + dot(adjoint, mv(R, adjoint))
    terms += sum_last(jnp.log(2 * math.pi * variances) + residual**2 / variances)
    return jnp.where(moving, -terms / 2, 0.0)
