"""What the two methods for conditional Gaussian models share."""

import abc
import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import as_float
from .._coefficients import (
    Coefficients,
    Discretised,
    coarseness,
    coefficients,
    discretise,
)
from .._faults import Check
from .._gaussian import Gaussian
from .._linalg import Matrix, dot, factor, identity, mm, mv, sandwich, sum_last
from .._linearity import finite_checks, linearity_checks
from .._names import listing
from .._question import Question
from .base import AbstractMethod, Diagnosis


def optional_point(value: Any) -> Float[Array, " #l"] | None:
    return None if value is None else as_float(value, "`linearize_at`")


def condition(cov: Matrix, J: Matrix) -> tuple[Matrix, Float[Array, "*batch l"]]:
    """(cov⁻¹ + J)⁻¹, and factors whose product is det(I + cov J).

    Nothing is subtracted, so the result stays positive however vague `cov` is.
    """
    if cov.shape[-1] == 1:
        growth = 1 + cov * J
        return cov / growth, growth[..., 0]
    prior = factor(cov)
    precision = identity(cov) * (1 / prior.pivots)[..., None]
    posterior = factor(precision + sandwich(prior.lower.mT, J))
    root = mm(prior.lower, posterior.lower_inverse.mT)
    scaled = root * (1 / posterior.pivots)[..., None, :]
    return mm(scaled, root.mT), prior.pivots * posterior.pivots


class AbstractClosedForm(AbstractMethod):
    """A method that needs a drift affine in the unobserved variables, and noise that
    is free of them, unless `linearize_at` gives a point to expand about."""

    linearize_at: eqx.AbstractVar[Float[Array, " #l"] | None]

    @abc.abstractmethod
    def filter(self, prior: Gaussian, system: Discretised) -> Gaussian:
        """The distribution of y at each sample, given the record so far."""

    @abc.abstractmethod
    def breakdown(self, question: Question) -> str:
        """What to say if a covariance stops being positive."""

    def system(self, question: Question) -> tuple[Coefficients, Discretised]:
        names = question.roles.unobserved
        about = jnp.zeros(()) if self.linearize_at is None else self.linearize_at
        if about.shape not in ((), (len(names),)):
            raise ValueError(
                f"`linearize_at` must be a number, or one for each of {listing(names)}, "
                f"not of shape {about.shape}."
            )
        c = coefficients(question, jnp.full(len(names), about, float))
        return c, discretise(c, question.dx, question.dt)

    def diagnose(
        self, question: Question, c: Coefficients, system: Discretised, filter: Gaussian
    ) -> Diagnosis:
        checks = finite_checks(question, c)
        if self.linearize_at is None:
            checks += linearity_checks(question, c, filter.mean)
        checks += system.noise.checks(question, c.sigma_x)
        broken = jnp.where(factor(filter.cov).pivots > 0, filter.mean, jnp.nan)
        checks.append(Check(~jnp.isfinite(sum_last(broken)), self.breakdown(question)))
        return Diagnosis(checks, coarseness(c, system.steps, question.dt))

    def log_densities(
        self, question: Question
    ) -> tuple[Float[Array, " time"], Diagnosis]:
        c, system = self.system(question)
        variances, residual = system.noise.variances, system.surprise
        moving = question.dt > 0
        dt = jnp.where(moving, question.dt, 1.0)[:, None]
        if question.roles.unobserved:
            filter = self.filter(question.prior, system)
            diagnosis = self.diagnose(question, c, system, filter)
            # Woodbury's identity and the determinant lemma stand in for S⁻¹ and det S.
            cov, growth = condition(filter.cov, system.steps.J)
            pull = system.steps.eta - mv(system.steps.J, filter.mean)
            explained = dot(pull, mv(cov, pull))
            residual = residual - mv(system.H, filter.mean) * dt
            spread = jnp.concatenate([variances * dt, growth], -1)
        else:
            checks = finite_checks(question, c) + system.noise.checks(question, c.sigma_x)
            diagnosis = Diagnosis(checks, jnp.zeros(()))
            explained, spread = 0.0, variances * dt
        misfit = sum_last(residual**2 / (variances * dt)) - explained
        constant = variances.shape[-1] * math.log(2 * math.pi)
        densities = -(misfit + sum_last(jnp.log(spread)) + constant) / 2
        return jnp.where(moving, densities, 0.0), diagnosis
