"""The Euler–Maruyama system of a plain model, whose observations are the effect's increments."""

import math
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from ..._base.arrays import replaced
from ..._base.checks import Check, Checks, ColumnChecks, WarningCheck
from ..._base.names import listing
from ..._inputs.gaussian import Gaussian
from ..._inputs.model import Inputs, diffusion_of, drift_of
from ..._inputs.stepping import scaled_noise
from ..._numerics.filter_step import LinearStep, condition
from ..._numerics.linalg import dot, factor, mm, mv, sandwich, sum_last, with_diagonal
from ..._numerics.slopes import fastest_rate, value_and_slopes
from ..base import (
    AbstractLinearisation,
    AbstractProblem,
    ForecastErrors,
    LinearGaussianStep,
    Unobserved,
)
from ..precision import clock_warnings, precision_warnings
from ..proposals.path import PathProposal
from ..validity import parameter_checks, prior_checks
from .coarseness import coarseness
from .coefficients import Coefficients, Noise, coefficients, discretise, noise_checks
from .equations import USE_SAMPLED, Equations, Increments
from .linearity import finite_checks, linearity_checks


class PathProblem(Equations, AbstractProblem):
    """The state is the unobserved variables."""

    def linearise(self, step: Increments, belief: Gaussian) -> LinearGaussianStep:
        linear = self.linearise_ahead(belief.mean, jax.tree.map(lambda x: x[None], step))
        system = jax.tree.map(lambda x: x[0], linear.system)
        return LinearGaussianStep.of(system, jnp.broadcast_to(step.dt > 0, step.dx.shape))

    def sample(
        self, step: Increments, state: Float[Array, " l"], key: PRNGKeyArray
    ) -> Float[Array, " l"]:
        dW = jax.random.normal(key, (1, self.noises(step))) * jnp.sqrt(step.dt)
        return self.moved(step, state[None], dW)[0]

    def noises(self, step: Increments) -> int:
        """How many independent noises drive y."""
        y = jnp.zeros(len(self.state))
        return jax.eval_shape(lambda: self.diffusion(step.t, step.observed, y)[1]).shape[-1]

    def moved(
        self, step: Increments, y: Float[Array, "many l"], dW: Float[Array, "many d"]
    ) -> Float[Array, "many l"]:
        """Each y a step on, by the part of these noises that the increment has not revealed."""
        f_x, f_y, sigma_x, sigma_y = self.at_each(step, y)
        coupling = Noise.of(sigma_x, sigma_y).coupling
        if coupling is None:
            return y + f_y * step.dt + sigma_y * dW
        revealed = step.dx - f_x * step.dt - mv(sigma_x, dW)
        return y + f_y * step.dt + mv(sigma_y, dW) + mv(coupling, revealed)

    def log_density(
        self, step: Increments, state: Float[Array, " l"], next_state: Float[Array, " l"]
    ) -> Float[Array, ""]:
        return self.log_densities(step, state[None])[0]

    def log_densities(self, step: Increments, y: Float[Array, "many l"]) -> Float[Array, " many"]:
        f_x, _, sigma_x, sigma_y = self.at_each(step, y)
        noise = Noise.of(sigma_x, sigma_y)
        return noise.log_density(step.dx - f_x * step.dt, step.dt)

    def proposal(self) -> PathProposal:
        return PathProposal(self)

    @property
    def linearises_ahead(self) -> bool:
        return True

    def linearise_ahead(
        self, about: Float[Array, " #l"] | None, steps: Increments
    ) -> "PathLinearisation":
        c = coefficients(self, steps, self._point(about))
        return PathLinearisation(discretise(c, steps), steps, c, claimed_exact=about is None)

    def _point(self, about: Float[Array, " #l"] | None) -> Float[Array, " l"]:
        names = self.roles.unobserved
        if about is None:
            return jnp.zeros(len(names))
        if about.shape not in ((), (len(names),)):
            raise ValueError(
                f"`linearize_at` must be a number, or one for each of {listing(names)}, "
                f"not of shape {about.shape}."
            )
        return jnp.full(len(names), about, float)

    def input_checks(self) -> Checks:
        checks = self.record_checks()
        for name in self.roles.observed:
            message = (
                f"The series {name!r} is not finite (NaN or infinity) {{where}}. "
                f"{USE_SAMPLED}, which takes NaN as a gap."
            )
            checks.append(Check(~jnp.isfinite(self.record[name]), message))
        return [*checks, *parameter_checks(self.model), *self.start_checks()]

    def start_checks(self) -> Checks:
        return [*prior_checks(self.prior, self.state)]

    def resumed(self, filter: Gaussian, rows_before: Int[ArrayLike, ""]) -> Self:
        return replaced(self, stated_prior=filter)

    def in_models_order(self, states: Float[Array, "time l"]) -> Float[Array, "time n"]:
        observed = tuple(self.series_or_gaps(name) for name in self.roles.series)
        return jax.vmap(self.all_variables)(observed, states)

    def forecast(
        self, state: Float[Array, " l"], first: Int[Array, ""], key: PRNGKeyArray
    ) -> Float[Array, "time n"]:
        start = self.in_models_order(jnp.broadcast_to(state, (self.samples, len(state))))[first]
        dt = jnp.where(jnp.arange(self.samples) >= first, self.dt, 0)

        def advance(z: Array, now: tuple[Array, Inputs, Array, Array]) -> tuple[Array, Array]:
            t, u, dt, key = now
            noise = diffusion_of(self.model, t, z, u)
            dW = jax.random.normal(key, noise.shape[-1:]) * jnp.sqrt(dt)
            moved = z + drift_of(self.model, t, z, u) * dt + scaled_noise(noise, dW)
            return jnp.where(dt > 0, moved, z), z

        rows = self.at_steps(self.record.t), self.inputs, dt, jax.random.split(key, self.samples)
        return jax.lax.scan(advance, start, rows)[1]

    def forecast_checks(self) -> Checks:
        observed = tuple(jnp.nanmean(self.record[name]) for name in self.roles.series)
        z, u = self.all_variables(observed, self.prior.mean), self.inputs_among(observed)
        t = self.at_steps(self.record.t)[-1]
        _, slopes = value_and_slopes(lambda z: drift_of(self.model, t, z, u), z)
        ahead = jnp.roll(jnp.isnan(self.record[self.roles.effect[0]]), -1) & self.real_steps
        message = (
            "The forecast's steps are too coarse for this model: they are {value:.2g} of its "
            f"fastest time scale. {USE_SAMPLED}, which follows the model between rows."
        )
        share = fastest_rate(slopes) * jnp.sqrt(jnp.mean(self.dt**2, where=ahead))
        return [*super().forecast_checks(), WarningCheck(share, 0.1, message)]

    def step_warnings(self, about: Float[Array, " #l"] | None) -> list[WarningCheck]:
        return coarseness(self, self._point(about))

    def clock_warnings(self) -> list[WarningCheck]:
        return clock_warnings(self)

    def input_warnings(self, posterior: Unobserved | None) -> list[WarningCheck]:
        return precision_warnings(self, None if posterior is None else posterior.filter)


class PathLinearisation(AbstractLinearisation):
    system: LinearStep
    steps: Increments
    coefficients: Coefficients
    claimed_exact: bool = eqx.field(static=True)  # and so to be checked

    def checks(self, problem: PathProblem, filter: Gaussian | None) -> list[Check | ColumnChecks]:
        c = self.coefficients
        checks: list[Check | ColumnChecks] = [*finite_checks(problem, c)]
        if filter is not None and self.claimed_exact:
            checks += linearity_checks(problem, self.steps, c, filter)
        return [*checks, *noise_checks(problem, c.sigma_x, self.system.variances)]

    def forecast_errors(self, filter: Gaussian | None) -> ForecastErrors:
        c, dx, dt = self.coefficients, self.steps.dx, self.steps.dt[:, None]
        mean, variance = c.f_x, sum_last(c.sigma_x.reshape(*dx.shape, -1) ** 2)
        if filter is not None:
            mean += mv(c.lambda_x, filter.mean)
            variance += dot(mm(c.lambda_x, filter.cov), c.lambda_x) * dt
        return ForecastErrors.of(dx - mean * dt, variance * dt, dt > 0)

    def log_densities(self, filter: Gaussian | None) -> Float[Array, " time"]:
        """By factoring the smaller of two matrices. The quadratic form is a sum of squares, since
        the difference in Woodbury's identity cancels under a vague filter."""
        system = self.system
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
                U, W, _, log_growth = condition(R, system.element.J)
                score = mv(H.mT, residual / variances)
                adjoint, residual = mv(W, score), residual - mv(H, mv(U, score))
                terms = log_growth + dot(adjoint, mv(R, adjoint))
        terms += sum_last(jnp.log(2 * math.pi * variances) + residual**2 / variances)
        return jnp.where(moving, -terms / 2, 0.0)
