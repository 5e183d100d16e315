"""The state-space problem of a `Sampled` model, whose steps go from row to row."""

import dataclasses
import math
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..._base.arrays import is_traced
from ..._base.checks import Checks, WarningCheck
from ..._execution.plan import Sizes
from ..._inputs.gaussian import Gaussian
from ..._numerics.filter_step import Moments
from ..._numerics.indexing import gather
from ..._numerics.linalg import cholesky, clipped, mv, take
from ..base import AbstractProblem, LinearGaussianStep, Unobserved, Update
from ..path.equations import Equations
from ..precision import gap_warnings, precision_warnings
from ..validity import parameter_checks, prior_checks
from .checks import (
    first_sample_checks,
    first_sample_warning,
    long_steps,
    out_of_room,
    record_checks,
    sampling_warnings,
)
from .constant import constant_flows
from .equations import Intervals, SampledEquations
from .flow import Flow
from .forms import WholeGaussian, form_for
from .inner_steps import InnerSteps, longest_inner_step, steps_in
from .linearisation import SampledLinearisation
from .loop import follow
from .measurement import first_filter, measure
from .room import Room, room_for


class SampledProblem(SampledEquations, AbstractProblem):
    """The state is all the variables, but for those that are `known`: exact in every row."""

    known: tuple[str, ...] = eqx.field(static=True, default=())
    room: Room = Room()

    def without_known(self) -> Self:
        """With the known variables left out of the state, and ACI conditional on the other
        observed ones. A likelihood, which has no cause, keeps them all."""
        if not self.roles.cause:
            return self
        inexact = {*self.model.noise, *self.model.averaged}
        known = tuple(x for x in self.observed if x not in inexact and _is_whole(self.record[x]))
        focus = dataclasses.replace(self.focus, given=len(self.observed) - len(known))
        return dataclasses.replace(self, known=known, focus=focus)

    @property
    def uncertain(self) -> tuple[str, ...]:
        return tuple(name for name in self.observed if name not in self.known)

    @property
    def sizes(self) -> Sizes:
        sizes = super().sizes
        return sizes._replace(observations=len(self.observed), integrated=len(self.variables))

    @property
    def is_approximate(self) -> bool:
        return not self.structure()[0]

    def with_static_shapes(self, slack: float, earlier: AbstractProblem | None) -> Self:
        earlier_room = earlier.room if isinstance(earlier, SampledProblem) else None
        return dataclasses.replace(self, room=room_for(self, slack, earlier_room))

    @property
    def static_shapes(self) -> Room:
        return self.room

    def with_start_and_checks(self) -> tuple[Self, Checks]:
        problem, checks = super().with_start_and_checks()
        if self.room.step is None and self.room.turns:
            room = dataclasses.replace(self.room, step=longest_inner_step(problem))
            problem = dataclasses.replace(problem, room=room)
        return problem, checks

    # The state, among all the variables.

    @property
    def _kept(self) -> list[int]:
        return [i for i, name in enumerate(self.variables) if name not in self.known]

    def _of_state(self, mean: Array, cov: Array) -> Gaussian:
        last = mean.ndim - 1
        cov = take(take(cov, self._kept, last), self._kept, last + 1)
        return Gaussian(take(mean, self._kept, last), cov)

    def _known_values(self, steps: Intervals) -> Float[Array, "*time n"]:
        """At the start of each step, with zero for the state."""
        unobserved = [(0, 0)] * (steps.start.ndim - 1) + [(0, len(self.roles.unobserved))]
        return jnp.pad(steps.start * np.isin(self.observed, self.known), unobserved)

    def _of_all(self, step: Intervals, belief: Gaussian) -> Moments:
        kept = np.array(self._kept)
        mean = self._known_values(step).at[kept].set(belief.mean)
        return mean, jnp.zeros((len(mean),) * 2).at[np.ix_(kept, kept)].set(belief.cov)

    def _for_state(self, linear: SampledLinearisation, steps: Intervals) -> SampledLinearisation:
        return linear.without(self._kept, self._known_values(steps)) if self.known else linear

    # For every method.

    @property
    def prior(self) -> Gaussian:
        return self._of_state(*first_filter(self)[0])

    @property
    def steps(self) -> Intervals:
        return self.intervals

    def linearise(self, step: Intervals, belief: Gaussian) -> LinearGaussianStep:
        now, form = self._of_all(step, belief), form_for(self, with_data=True)
        if form is None:
            linear = gather(self.linearise_ahead(None, jax.tree.map(lambda x: x[None], step)), 0)
        else:
            linear, _ = form.end(self.flow(step, now), now, step)
            linear = self._for_state(linear, step)
        return LinearGaussianStep.of(linear.system, linear.counted)

    def flow(self, step: Intervals, now: Moments) -> Flow:
        """Through one interval, from a Gaussian over all the variables, by inner steps. Their loop
        has no reverse mode."""
        assert self.room.step is not None
        form, count = WholeGaussian(self, self.structure()[0]), steps_in(step.dt, self.room.step)
        h = step.dt / count

        def inner_step(i: Int[Array, ""], flow: Flow) -> Flow:
            return form.step(flow, now, step, i * h, h)[0]

        return lax.fori_loop(jnp.zeros_like(count), count, inner_step, form.begin(now))

    def flows_from_zero(self, steps: Intervals) -> Flow:
        """Through these intervals, for a linear model without non-targets."""
        if form_for(self) is None:
            return constant_flows(self, steps.dt)
        n = len(self.variables)
        return jax.vmap(self.flow, (0, None))(steps, (jnp.zeros(n), jnp.zeros((n, n))))

    def sample(
        self, step: Intervals, state: Float[Array, " l"], key: PRNGKeyArray
    ) -> Float[Array, " l"]:
        """Exactly for a constant linear model, and by Euler steps for any other."""
        self._require_densities("sample")
        if self.room.step is None:
            mean, Phi, Q = gather(constant_flows(self, step.dt[None]), 0)
            return mean + mv(Phi, state) + mv(cholesky(Q).root, jax.random.normal(key, mean.shape))
        # The longest step is chosen for Runge–Kutta's fourth order.
        count = steps_in(step.dt, self.room.step / 16)
        h = step.dt / count

        def inner_step(i: Int[Array, ""], z: Float[Array, " l"]) -> Float[Array, " l"]:
            t, noise = step.t + i * h, self.diffusion(step.t + i * h, z)
            dW = jax.random.normal(jax.random.fold_in(key, i), noise.shape[-1:]) * jnp.sqrt(h)
            return z + self.drift(t, z) * h + (noise * dW if noise.ndim == 1 else mv(noise, dW))

        return lax.fori_loop(jnp.zeros_like(count), count, inner_step, state)

    def log_density(
        self, step: Intervals, state: Float[Array, " l"], next_state: Float[Array, " l"]
    ) -> Float[Array, ""]:
        self._require_densities("log_density")
        errors = step.values - next_state[: len(self.observed)]
        terms = errors**2 / self.errors + jnp.log(2 * math.pi * self.errors)
        return -jnp.where(step.seen, terms, 0).sum() / 2

    def _require_densities(self, member: str) -> None:
        if self.non_targets or self.averaged or set(self.observed) - set(self.model.noise):
            raise ValueError(
                f"A `Sampled` model's problem has a `{member}` only if every observed series is an "
                "effect, has `noise`, and is not `averaged`. Use `linearise` in this method, or "
                "use `Kalman()`."
            )

    # For the Kalman filter.

    @property
    def linearises_ahead(self) -> bool:
        return form_for(self) is None

    def linearise_ahead(
        self, about: Float[Array, " #l"] | None, steps: Intervals
    ) -> SampledLinearisation:
        def one(flow: Flow, step: Intervals) -> SampledLinearisation:
            origin = jnp.zeros(len(self.variables))
            return SampledLinearisation.of(self, measure(self, flow, step), origin)

        return self._for_state(jax.vmap(one)(constant_flows(self, steps.dt), steps), steps)

    def check_expansion(self) -> None:
        raise ValueError(
            "A `Sampled` model is expanded about its filter as it goes, so `linearize_at` "
            "has no meaning for it. Leave that out."
        )

    def linearise_along(
        self, update: Update, *, with_data: bool
    ) -> tuple[Gaussian, SampledLinearisation, Checks]:
        form, room, start = form_for(self, with_data=with_data), self.room, first_filter(self)[0]
        assert form is not None and room.step is not None
        inner_steps = InnerSteps.of(self, room.step, room.most or form.steps_in_turn, form.passes)
        ends, linear, shares = follow(form, update, start, inner_steps, room.turns)
        mean, cov = jax.tree.map(
            lambda x, later: jnp.concatenate([x[None], later[:-1]]), start, ends
        )
        checks = [out_of_room(inner_steps.length > room.turns), long_steps(shares)]
        return self._of_state(mean, clipped(cov)), self._for_state(linear, self.intervals), checks

    # For the code that asks a method its question.

    def input_checks(self) -> Checks:
        return [
            *record_checks(self),
            *parameter_checks(self.model),
            *prior_checks(self.initial, self.variables),
            *first_sample_checks(self, first_filter(self)[1]),
            first_sample_warning(self),
        ]

    def step_warnings(self, about: Float[Array, " #l"] | None) -> list[WarningCheck]:
        return []  # its inner steps are judged as they are taken

    def input_warnings(self, posterior: Unobserved | None) -> list[WarningCheck]:
        equations = Equations(
            self.model, self.record, self.stated_prior, self.padded_after, self.roles
        )
        if posterior is None:
            return sampling_warnings(self) + precision_warnings(equations, None)
        return [
            *sampling_warnings(self),
            *precision_warnings(equations, posterior.filter),
            *gap_warnings(self.roles.unobserved, *posterior),
        ]


def _is_whole(series: Float[Array, " time"]) -> bool:
    """Whether it is known to have no gap, which a traced series is not."""
    return not is_traced(series) and not np.isnan(series).any()
