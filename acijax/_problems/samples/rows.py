"""What the problems share whose steps go from row to row, with samples of the state at each."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from ..._base.arrays import is_whole, replaced
from ..._base.checks import Check, Checks, WarningCheck
from ..._execution.plan import Sizes
from ..._inputs.gaussian import Gaussian, marginal
from ..._inputs.late_times import rounded_time
from ..._inputs.sampled import counts_of
from ..._numerics.filter_step import Moments
from ..._numerics.indexing import gather
from ..._numerics.linalg import clipped, take
from ..base import AbstractProblem, Unobserved, Update
from ..path.equations import Equations
from ..precision import gap_warnings, precision_warnings, sensor_offsets
from ..validity import parameter_checks, prior_checks
from .checks import (
    emptiness_checks,
    first_sample_checks,
    first_sample_warnings,
    record_checks,
    sampling_warnings,
)
from .equations import Intervals, SampledEquations
from .linearisation import SampledLinearisation
from .measurement import first_filter
from .readings import log_readings


class AbstractRowProblem(SampledEquations, AbstractProblem):
    """The state is all of z, but for the variables that are `known`: exact in every row.

    A stream's block is `ongoing`, and after the first it begins from the filter that it `resumes`.
    """

    known: tuple[str, ...] = eqx.field(static=True, default=())
    ongoing: bool = eqx.field(static=True, default=False)
    resumes: Gaussian | None = None

    def for_record(self, *, ongoing: bool) -> Self:
        """With the known variables left out of the state. A likelihood, which has no cause, keeps
        them all, and so does a stream, which may yet meet a gap."""
        if ongoing or not self.roles.cause:
            return replaced(self, ongoing=ongoing)
        inexact = {*self.model.noise, *self.model.averaged}
        exact = [name for name in self.roles.recorded if name not in inexact]
        return replaced(self, known=tuple(x for x in exact if is_whole(self.record[x])))

    def resumed(self, filter: Gaussian, rows_before: Int[ArrayLike, ""]) -> Self:
        return replaced(self, resumes=filter)

    @property
    def uncertain(self) -> tuple[str, ...]:
        return tuple(name for name in self.observed if name not in self.known)

    @property
    def earlier(self) -> tuple[tuple[str, int], ...]:
        """The sum of a series over its period so far stands for its earlier values."""
        return tuple((name, 1) for name in self.summed)

    @property
    def sizes(self) -> Sizes:
        sizes = super().sizes
        return sizes._replace(observations=len(self.series), integrated=len(self.variables))

    # The state, among all of z.

    @property
    def _kept(self) -> list[int]:
        return [i for i, name in enumerate(self.variables) if name in self.state]

    def _of_state(self, mean: Array, cov: Array) -> Gaussian:
        return marginal(mean, cov, self._kept)

    def _known_values(self, steps: Intervals) -> Float[Array, "*time n"]:
        """At the start of each step, with zero for the state."""
        values = steps.start * np.isin(self.observed, self.known)
        rest = len(self.variables) - len(self.observed)
        return jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, rest)])

    def _of_all(self, step: Intervals, belief: Gaussian) -> Moments:
        kept = np.array(self._kept)
        mean = self._known_values(step).at[kept].set(belief.mean)
        return mean, jnp.zeros((len(mean),) * 2).at[np.ix_(kept, kept)].set(belief.cov)

    def _for_state(self, linear: SampledLinearisation, steps: Intervals) -> SampledLinearisation:
        return linear.without(self._kept, self._known_values(steps)) if self.known else linear

    @property
    def _start(self) -> Moments:
        """The filter of z at the first row."""
        if self.resumes is not None:
            return self.resumes.mean, self.resumes.cov
        return first_filter(self).filter

    def in_models_order(self, states: Float[Array, "time l"]) -> Float[Array, "time n"]:
        assert not self.known
        return take(states, [self.variables.index(name) for name in self.roles.variables], 1)

    # For every method.

    @property
    def prior(self) -> Gaussian:
        return self._of_state(*self._start)

    @property
    def steps(self) -> Intervals:
        return self.intervals(look_ahead=not self.ongoing)

    def sample(
        self, step: Intervals, state: Float[Array, " l"], key: PRNGKeyArray
    ) -> Float[Array, " l"]:
        self._require_densities("sample")
        return self._moved(step, state, key)

    @abc.abstractmethod
    def _moved(self, step: Intervals, z: Float[Array, " n"], key: PRNGKeyArray) -> Array:
        """A draw of z at the step's end, by the model alone."""

    def log_density(
        self, step: Intervals, state: Float[Array, " l"], next_state: Float[Array, " l"]
    ) -> Float[Array, ""]:
        self._require_densities("log_density")
        means = next_state[: len(self.observed)]
        if self.roles.sensors:
            means = jnp.concatenate([means, self.readings(self.end_of(step), next_state)])
        return log_readings(self, self.series, step.values, means, step.seen).sum()

    def _require_densities(self, member: str) -> None:
        exact = {*self.roles.effect} - {*self.model.noise, *counts_of(self.model)}
        if self.non_targets or self.averaged or exact:
            raise ValueError(
                f"A `Sampled` model's problem has a `{member}` only if every observed series is an "
                "effect, has `noise` or is a count, and is not `averaged`. Use `linearise` in this "
                "method, or use `Kalman()`."
            )

    # For the Kalman filter.

    def check_expansion(self) -> None:
        raise ValueError(
            "A `Sampled` or discrete model is expanded about its filter as it goes, so "
            "`linearize_at` has no meaning for it. Leave that out."
        )

    def _row_by_row(
        self, linearise: Callable[[Moments, Any], SampledLinearisation], rows: Any, update: Update
    ) -> tuple[Gaussian, SampledLinearisation, Checks]:
        """`linearise_along`, where a row needs no inner steps."""

        def advance(now: Moments, row: Any) -> tuple[Moments, Any]:
            linear = linearise(now, row)
            return update(now, linear.system), (now, linear)

        advance = jax.checkpoint(advance, prevent_cse=False)
        _, ((mean, cov), linear) = lax.scan(advance, self._start, rows)
        return self._of_state(mean, clipped(cov)), self._for_state(linear, self.steps), []

    # For the code that asks a method its question.

    def input_checks(self) -> Checks:
        return [
            *self.record_checks(),
            *record_checks(self),
            *parameter_checks(self.model),
            *self.start_checks(),
        ]

    def emptiness_checks(self) -> list[Check]:
        return emptiness_checks(self)

    def start_checks(self) -> Checks:
        first = first_filter(self)
        return [
            *prior_checks(self.initial, self.present),
            *first_sample_checks(self, first.ruled_out),
            *first_sample_warnings(self, first.sensor_distances),
        ]

    def step_warnings(self, about: Float[Array, " #l"] | None) -> list[WarningCheck]:
        return []  # any inner steps are judged as they are taken

    def clock_warnings(self) -> list[WarningCheck]:
        some, rows = self.some_steps(), self.roles.indices(self.present[len(self.non_targets) :])
        z = self.typical_states()[some] + self.initial.std
        z = take(z, [self.present.index(name) for name in self.roles.variables], 1)
        t, u = gather(self.start_of(self.steps), some)
        return rounded_time(self.model.model, t, z, u, rows)

    def input_warnings(self, posterior: Unobserved | None) -> list[WarningCheck]:
        warning_checks, roles = sampling_warnings(self) + sensor_offsets(self), self.roles
        # Most of precision is judged from the increments of the variables' own series.
        if roles.recorded == roles.observed and roles.effect_variables:
            roles = dataclasses.replace(roles, effect=roles.effect_variables, reads=())
            path = Equations(
                self.model.model, self.record, self.stated_prior, self.padded_after, roles
            )
            warning_checks += precision_warnings(path, posterior and posterior.filter)
        else:
            warning_checks += self.clock_warnings()
        if posterior is not None:
            warning_checks += gap_warnings(roles.unobserved, *posterior)
        return warning_checks
