"""The state-space problem of a `Sampled` model in continuous time."""

import dataclasses
import functools
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..._base.arrays import replaced
from ..._base.checks import Checks, WarningCheck
from ..._execution.branches import InnerLoop, plain_loop
from ..._inputs.gaussian import Gaussian
from ..._numerics.filter_step import Moments
from ..._numerics.indexing import gather
from ..._numerics.linalg import clipped, mv
from ..base import AbstractProblem, LinearGaussianStep, Update
from ..proposals.bridge import BridgeProposal
from . import side_by_side
from .alike import by_length
from .checks import long_steps, out_of_room
from .constant import constant_flows
from .draws import drawn_flow, drawn_steps, forecast_by_inner_steps, single_pass
from .equations import Intervals
from .flow import Flow
from .forms import WholeGaussian, form_for
from .inner_steps import InnerSteps, forcing_frequency, longest_inner_step, steps_in
from .linearisation import SampledLinearisation
from .loop import follow
from .measurement import measure
from .room import Room, room_for
from .rows import AbstractRowProblem


class SampledProblem(AbstractRowProblem):
    """An interval is crossed by a matrix exponential, or by the inner steps that have `room`."""

    room: Room = Room()

    @property
    def is_approximate(self) -> bool:
        return not (self.structure().linear and self.has_linear_sensors)

    def with_static_shapes(self, slack: float, earlier: AbstractProblem | None) -> Self:
        earlier_room = earlier.room if isinstance(earlier, SampledProblem) else None
        return replaced(self, room=room_for(self, slack, earlier_room))

    @property
    def static_shapes(self) -> Room:
        return self.room

    def with_start(self) -> tuple[Self, list[WarningCheck]]:
        problem, warning_checks = super().with_start()
        if self.room.step is None and self.room.turns:
            room = replaced(self.room, step=longest_inner_step(problem))
            problem = dataclasses.replace(problem, room=room)
        return problem, warning_checks

    def input_checks(self) -> Checks:
        if self.room.step is None or not self.room.side_by_side:
            return super().input_checks()
        return [*super().input_checks(), side_by_side.room_check(self, self.room.step)]

    def step_warnings(self, about: Float[Array, " #l"] | None) -> list[WarningCheck]:
        if self.room.step is None or not self.room.side_by_side:
            return super().step_warnings(about)
        return [side_by_side.step_warning(self, self.room.step)]

    # For every method.

    def linearise(self, step: Intervals, belief: Gaussian) -> LinearGaussianStep:
        now, form = self._of_all(step, belief), form_for(self, with_data=True)
        if form is None:
            linear = self._from_zero(now, (self._constant_flow(step), step))
        else:
            linear, _ = form.end(self.flow(step, now), now, step)
        return LinearGaussianStep.of(self._for_state(linear, step).system, linear.counted)

    def _constant_flow(self, step: Intervals) -> Flow:
        return gather(constant_flows(self, jax.tree.map(lambda x: x[None], step)), 0)

    def _from_zero(self, now: Moments, row: tuple[Flow, Intervals]) -> SampledLinearisation:
        """About this filter, for a flow that began from a state of zero."""
        (flow, step), (mean, cov) = row, now
        flow = flow._replace(mean=flow.mean + mv(flow.Phi, mean))
        return SampledLinearisation.of(self, measure(self, flow, step, R=cov), mean)

    def _flows_ahead(self, steps: Intervals) -> Flow:
        """Of a linear model, from a state of zero."""
        if self.room.side_by_side:
            assert self.room.step is not None
            return side_by_side.varying_flows(self, steps, self.room.step)
        each, few = functools.partial(constant_flows, self), self.room.few_lengths
        if not self.plan.shares_flows or few is False:
            return each(steps)
        if not self.is_affine_in_inputs(np.zeros_like(self.is_held)):
            return each(steps)
        return by_length(each, steps, surely_few=bool(few))

    def flow(self, step: Intervals, now: Moments, loop: InnerLoop = plain_loop) -> Flow:
        """Through one interval, from a Gaussian over all the variables, by inner steps. Their loop
        has no reverse mode."""
        assert self.room.step is not None
        form, count = (
            WholeGaussian(self, self.structure().linear),
            steps_in(step.dt, self.room.step),
        )
        h = step.dt / count

        def inner_step(i: Int[Array, ""], flow: Flow) -> Flow:
            return form.step(flow, now, step, i * h, h)[0]

        return loop(count, inner_step, form.begin(now))

    def flows_from_zero(self, steps: Intervals) -> Flow:
        """Through these intervals, for a linear model without non-targets."""
        if form_for(self) is None:
            return constant_flows(self, steps)
        n = len(self.variables)
        return jax.vmap(self.flow, (0, None))(steps, (jnp.zeros(n), jnp.zeros((n, n))))

    def _moved(self, step: Intervals, z: Float[Array, " n"], key: PRNGKeyArray) -> Array:
        if self.room.step is None:
            return drawn_flow(self._constant_flow(step), z, key)
        count = steps_in(step.dt, self.room.step)

        def inner_step(i: Int[Array, ""], z: Float[Array, " n"]) -> Float[Array, " n"]:
            return drawn_steps(self, step, i, step.dt / count, z, key)

        return plain_loop(count, inner_step, z)

    def forecast(
        self, state: Float[Array, " l"], first: Int[Array, ""], key: PRNGKeyArray
    ) -> Float[Array, "time n"]:
        steps = self.steps.only(jnp.arange(self.samples) >= first)
        if self.room.step is not None:
            return self.in_models_order(forecast_by_inner_steps(self, steps, state, key))

        def advance(z: Array, row: tuple[Flow, PRNGKeyArray]) -> tuple[Array, Array]:
            return drawn_flow(row[0], z, row[1]), z

        rows = constant_flows(self, steps), jax.random.split(key, self.samples)
        return self.in_models_order(lax.scan(advance, state, rows)[1])

    def forecast_checks(self) -> Checks:
        if self.room.step is None:
            return super().forecast_checks()
        return [*super().forecast_checks(), out_of_room(single_pass(self).length > self.room.turns)]

    def proposal(self) -> BridgeProposal:
        if self.summed:
            raise ValueError(
                f"`Particles` takes means from one row to the next, but those of "
                f"{self.summed[0]!r} are over several rows. Use `Kalman()`."
            )
        return BridgeProposal(self, forcing_frequency(self))

    # For the Kalman filter.

    @property
    def linearises_ahead(self) -> bool:
        return self.room.side_by_side or (form_for(self) is None and self.has_linear_sensors)

    def linearise_ahead(
        self, about: Float[Array, " #l"] | None, steps: Intervals
    ) -> SampledLinearisation:
        def one(flow: Flow, step: Intervals) -> SampledLinearisation:
            origin = jnp.zeros(len(self.variables))
            return SampledLinearisation.of(self, measure(self, flow, step), origin)

        return self._for_state(jax.vmap(one)(self._flows_ahead(steps), steps), steps)

    def linearise_along(
        self, update: Update, *, with_data: bool
    ) -> tuple[Gaussian, SampledLinearisation, Checks]:
        form, room, steps = form_for(self, with_data=with_data), self.room, self.steps
        if form is None:
            return self._row_by_row(self._from_zero, (self._flows_ahead(steps), steps), update)
        assert room.step is not None
        inner_steps = InnerSteps.of(self, room.step, room.most or form.steps_in_turn, form.passes)
        start = self._start
        ends, linear, shares = follow(
            form, update, start, steps, inner_steps, room.turns, branches=self.plan.branches
        )
        mean, cov = jax.tree.map(
            lambda x, later: jnp.concatenate([x[None], later[:-1]]), start, ends
        )
        checks = [out_of_room(inner_steps.length > room.turns), long_steps(shares)]
        return self._of_state(mean, clipped(cov)), self._for_state(linear, steps), checks
