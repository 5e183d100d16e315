"""The state-space problem of a model in discrete time, whose flow through a row is one step."""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from .._base.arrays import choose, replaced
from .._base.checks import Check, Checks, WarningCheck
from .._base.names import lagged, listing
from .._inputs.even_rows import CALENDAR, UNEVEN
from .._inputs.gaussian import Gaussian
from .._inputs.model import DiscreteModel, advance_of, diffusion_of
from .._inputs.stepping import noise_rate, scaled_noise
from .._numerics.filter_step import Moments
from .._numerics.indexing import gather
from .._numerics.linalg import cholesky, diagonal, dot, mm, mv, take, with_diagonal
from .._numerics.slopes import value_and_slopes
from .._numerics.structure import Dependence, dependence
from .base import LinearGaussianStep, Unobserved, Update
from .proposals.discrete import DiscreteProposal
from .samples.equations import Instant, Intervals
from .samples.flow import Flow, Forcing
from .samples.linearisation import SampledLinearisation
from .samples.measurement import measure
from .samples.readings import weighted_points
from .samples.rows import AbstractRowProblem


class Spacing(NamedTuple):
    """The model's own `step`, and whether the record has dates."""

    step: float | None = None
    dated: bool = False


class Step(NamedTuple):
    """The next row is `mean` + A (z - the point that this was taken at) + N(0, D)."""

    mean: Float[Array, " n"]
    A: Float[Array, "n size"]
    D: Float[Array, "n n"]


class DiscreteProblem(AbstractRowProblem):
    """z is the present row and then the earlier ones, with the cause's earlier values last.

    The record's first `lags` rows are independent draws from the prior, and count for nothing in a
    likelihood. In a stream's block, `rows_before` says how many of them are past.
    """

    spacing: Spacing = eqx.field(static=True, default=Spacing())
    rows_before: Int[Array, ""] | None = None

    @property
    def _equations(self) -> DiscreteModel:
        assert isinstance(self.model.model, DiscreteModel)
        return self.model.model

    @property
    def _components(self) -> list[tuple[str, int]]:
        """The variable and the lag of each entry of z."""
        cause, lags = self.roles.cause, range(1, self._equations.lags)
        others = [name for name in self.present if name not in cause]
        earlier = [(name, lag) for names in (others, cause) for lag in lags for name in names]
        return [(name, 0) for name in self.present] + earlier

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(lagged(*component) for component in self._components)

    @property
    def earlier(self) -> tuple[tuple[str, int], ...]:
        return tuple(
            (name, lag) for name, lag in self._components if lag and name not in self.known
        )

    @property
    def _is_linear(self) -> bool:
        when, z = self.any_instant, jnp.zeros(len(self.variables))
        mean = dependence(lambda z: self._advance(when, z), z)[0]
        return mean <= Dependence.AFFINE and not dependence(lambda z: self._noise(when, z), z)[0]

    @property
    def is_approximate(self) -> bool:
        return not (self._is_linear and self.has_linear_sensors)

    def resumed(self, filter: Gaussian, rows_before: Int[ArrayLike, ""]) -> Self:
        return replaced(self, resumes=filter, rows_before=rows_before)

    # The model's equations, over z.

    def _rows(self, z: Float[Array, " size"]) -> Float[Array, "lags n"]:
        """As the model takes them."""
        names, lags = self.roles.variables, self._equations.lags
        places = [self._components.index((name, lag)) for lag in range(lags) for name in names]
        return take(z, places, 0).reshape(lags, -1)

    def _advance(self, when: Instant, z: Float[Array, " size"]) -> Float[Array, " n"]:
        return self.ordered(advance_of(self._equations, when.t, self._rows(z), when.u))

    def _noise(self, when: Instant, z: Float[Array, " size"]) -> Float[Array, "n *d"]:
        return self.ordered(diffusion_of(self._equations, when.t, self._rows(z), when.u))

    @property
    def _shifted(self) -> list[int]:
        """Where each of the next row's earlier values is in this row's z."""
        components = self._components
        return [components.index((name, lag - 1)) for name, lag in components if lag]

    def extended(self, present: Moments) -> Moments:
        """The lags before the first row are never used. They repeat it, where the model is
        defined."""
        places = [self.present.index(name) for name, _ in self._components]
        return take(present[0], places, 0), jnp.pad(present[1], (0, len(self._shifted)))

    def _known_values(self, steps: Intervals) -> Float[Array, "*time size"]:
        """With lags, `steps.start` has every entry of z."""
        if self._equations.lags == 1:
            return super()._known_values(steps)
        return steps.start

    @property
    def steps(self) -> Intervals:
        steps, lags = super().steps, self._equations.lags
        if lags == 1:
            return steps
        row, known = jnp.arange(self.samples), super()._known_values(steps)
        columns = [
            known[jnp.maximum(row - lag, 0), self.present.index(name)]
            for name, lag in self._components
        ]
        row += 0 if self.rows_before is None else self.rows_before
        return steps._replace(start=jnp.stack(columns, 1), from_prior=row < lags - 1)

    # One row.

    def _step_at(self, when: Instant, z: Float[Array, " size"]) -> Step:
        mean, A = value_and_slopes(lambda z: self._advance(when, z), z)
        return Step(mean, A, noise_rate(self._noise(when, z)))

    def _step_over(self, when: Instant, now: Moments) -> Step:
        """Averaged over the filter. What the line leaves unexplained becomes noise."""
        points, weights = weighted_points(*now)
        each = jax.vmap(self._step_at, (None, 0))(when, points)
        mean, A, D = (jnp.tensordot(weights, x, 1, precision="highest") for x in each)
        # A slope may be infinite in a variable that is known, as a root's is at zero.
        A = jnp.where((diagonal(now[1]) > 0) | jnp.isfinite(A), A, 0)
        residuals = each.mean - mean - mm(points - now[0], A.T)
        return Step(mean, A, D + mm(residuals.T * weights, residuals))

    def _bridged(self, step: Step, R: Float[Array, "size size"] | None) -> Step:
        """With each non-target made independent of all else, so that its samples pin its own path
        and are evidence for nothing more. What it loses by that becomes noise."""
        rest = ~np.isin(self.present, self.non_targets)
        own = np.equal.outer(self.present, [name for name, _ in self._components])
        kept = own | rest[:, None]
        D = jnp.where(np.eye(len(rest), dtype=bool) | np.outer(rest, rest), step.D, 0)
        if R is not None:
            cut = jnp.where(kept, 0, step.A)
            D = with_diagonal(D, dot(mm(cut, R), cut))
        return Step(step.mean, jnp.where(kept, step.A, 0), D)

    def _linearised(
        self, mean: Float[Array, " size"], R: Float[Array, "size size"] | None, row: Intervals
    ) -> SampledLinearisation:
        """About the filter, or without its covariance R, at a point."""
        when, size, b = self.start_of(row), len(mean), len(self.non_targets)
        if R is None or self._is_linear:
            step = self._step_at(when, mean)
        else:
            step = self._step_over(when, (mean, R))
        silent = diagonal(step.D)[:b] == 0
        if b:
            step = self._bridged(step, R)
        if row.from_prior is not None:
            prior = self.initial
            step = choose(row.from_prior, Step(prior.mean, jnp.zeros_like(step.A), prior.cov), step)
        flow = Flow(
            jnp.concatenate([step.mean, take(mean, self._shifted, 0)]),
            jnp.concatenate([step.A, np.eye(size)[self._shifted]]),
            jnp.pad(step.D, (0, len(self._shifted))),
        )
        flow = choose(row.dt > 0, flow, Flow.starting(mean, 0))
        # A non-target with no noise is forcing, which takes its recorded value.
        forcing = Forcing(silent & row.seen[:b], jnp.zeros(b), jnp.zeros(b)) if b else None
        linear = SampledLinearisation.of(self, measure(self, flow, row, forcing, R), mean)
        return linear if row.from_prior is None else linear.uncounted(row.from_prior)

    def _about_filter(self, now: Moments, row: Intervals) -> SampledLinearisation:
        return self._linearised(*now, row)

    # For every method.

    def linearise(self, step: Intervals, belief: Gaussian) -> LinearGaussianStep:
        linear = self._about_filter(self._of_all(step, belief), step)
        return LinearGaussianStep.of(self._for_state(linear, step).system, linear.counted)

    def _moved(self, step: Intervals, z: Float[Array, " size"], key: PRNGKeyArray) -> Array:
        when = self.start_of(step)
        noise = self._noise(when, z)
        row = self._advance(when, z) + scaled_noise(noise, jax.random.normal(key, noise.shape[-1:]))
        if step.from_prior is not None:
            prior = self.initial
            drawn = prior.mean + mv(cholesky(prior.cov).root, jax.random.normal(key, row.shape))
            row = jnp.where(step.from_prior, drawn, row)
        return jnp.where(step.dt > 0, jnp.concatenate([row, take(z, self._shifted, 0)]), z)

    def forecast(
        self, state: Float[Array, " l"], first: Int[Array, ""], key: PRNGKeyArray
    ) -> Float[Array, "time n"]:
        def advance(z: Array, row: tuple[Intervals, PRNGKeyArray]) -> tuple[Array, Array]:
            return self._moved(row[0], z, row[1]), z

        steps = self.steps.only(jnp.arange(self.samples) >= first)
        _, states = lax.scan(advance, state, (steps, jax.random.split(key, self.samples)))
        return self.in_models_order(states)

    def proposal(self) -> DiscreteProposal:
        return DiscreteProposal(self)

    # For the Kalman filter.

    @property
    def linearises_ahead(self) -> bool:
        return not self.is_approximate and {*self.non_targets} <= {*self.known}

    def linearise_ahead(
        self, about: Float[Array, " #l"] | None, steps: Intervals
    ) -> SampledLinearisation:
        origin = jnp.zeros(len(self.variables))
        linear = jax.vmap(lambda row: self._linearised(origin, None, row))(steps)
        return self._for_state(linear, steps)

    def linearise_along(
        self, update: Update, *, with_data: bool
    ) -> tuple[Gaussian, SampledLinearisation, Checks]:
        return self._row_by_row(self._about_filter, self.steps, update)

    # For the code that asks a method its question.

    def input_warnings(self, posterior: Unobserved | None) -> list[WarningCheck]:
        warning_checks = super().input_warnings(posterior)
        if posterior is None or self._is_linear:
            return warning_checks
        some = self.some_steps(31)
        places = [self.present.index(name) for name, _ in self._components]
        z, when = gather((self.typical_states(), self.start_of(self.steps)), some)
        is_cause = np.array([name in self.roles.cause for name, _ in self._components])
        pushes = np.random.default_rng(0).normal(size=(31, 2, len(places))) * is_cause
        each = jax.vmap(jax.vmap(self._noise, (None, 0)))(
            when, take(z, places, 1)[:, None] + pushes
        )
        felt = ~np.isin(self.present, self.non_targets + self.roles.cause)
        changes = (jnp.abs(each[:, 0] - each[:, 1]) > 0).reshape(31, len(felt), -1)
        message = (
            f"Another variable's noise depends on {listing(self.roles.cause)}. In discrete time "
            "`Kalman` learns nothing from the size of a noise, so ACI leaves that influence out. "
            "To count it, write the model in continuous time, with `Sampled` or `Grid`."
        )
        return [
            *warning_checks,
            WarningCheck((changes.any((0, 2)) & felt).sum() / 1.0, 0.5, message),
        ]

    def record_checks(self) -> list[Check]:
        """Concrete times have been made even already."""
        dt, (step, dated) = self.dt, self.spacing
        usual = step or dt.min(where=dt > 0, initial=jnp.inf)
        uneven = (dt > 0) & (jnp.abs(dt / usual - 1) > (CALENDAR if dated else 2.5 * UNEVEN))
        message = (
            "A discrete model needs evenly spaced rows, but the step that starts {where} is "
            "uneven. Under `jit` a missing row must be there as NaN, unless the times are not "
            "traced."
        )
        return [*super().record_checks(), Check(uneven, message)]
