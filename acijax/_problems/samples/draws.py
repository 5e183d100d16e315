"""Draws of a `Sampled` model's state at the next row, by the model alone."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..._execution.branches import repeat
from ..._inputs.stepping import scaled_noise
from ..._numerics.indexing import gather
from ..._numerics.linalg import cholesky, mv
from .equations import Intervals, SampledEquations
from .flow import Flow
from .forms import form_for
from .inner_steps import InnerSteps, Turns
from .loop import through_turns

if TYPE_CHECKING:
    from .problem import SampledProblem

State = Float[Array, " n"]


def drawn_flow(flow: Flow, z: State, key: PRNGKeyArray) -> State:
    """For a linear model's flow from a state of zero."""
    n = len(z)
    noise = mv(cholesky(flow.Q[:n, :n]).root, jax.random.normal(key, z.shape))
    return flow.mean[:n] + mv(flow.Phi[:n], z) + noise


def drawn_steps(
    equations: SampledEquations,
    interval: Intervals,
    number: Int[Array, ""],
    h: Float[Array, ""],
    z: State,
    key: PRNGKeyArray,
) -> State:
    """Through the inner step of this number and length, with Heun's rule for the drift.

    An inner step is chosen for Runge–Kutta's fourth order, so it is cut into several.
    """
    parts = 2 if equations.structure().linear else 16
    dt = h / parts
    noises = jax.eval_shape(lambda: equations.diffusion(equations.start_of(interval), z)).shape[-1]
    root = jnp.sqrt(lax.stop_gradient(dt))
    dW = jax.random.normal(jax.random.fold_in(key, number), (parts, noises)) * root

    def part(z: State, now: tuple[Array, Array]) -> tuple[State, None]:
        start, end = (equations.within(interval, now[0] + x) for x in (0, dt))
        rate, noisy = (
            equations.drift(start, z),
            z + scaled_noise(equations.diffusion(start, z), now[1]),
        )
        return noisy + (rate + equations.drift(end, noisy + rate * dt)) * dt / 2, None

    return lax.scan(part, z, (number * h + dt * jnp.arange(parts), dW))[0]


def single_pass(problem: "SampledProblem") -> InnerSteps:
    form, room = form_for(problem), problem.room
    assert form is not None and room.step is not None
    return InnerSteps.of(problem, room.step, room.most or form.steps_in_turn, passes=1)


def forecast_by_inner_steps(
    problem: "SampledProblem", intervals: Intervals, z: State, key: PRNGKeyArray
) -> Float[Array, "time n"]:
    """The state at each row. It stays as it is through the intervals that are empty."""
    inner_steps = single_pass(problem)
    branches = problem.plan.branches

    def take_turn(z: State, turn: Turns, interval: Intervals) -> tuple[State, State]:
        own_key = jax.random.fold_in(key, turn.interval)

        def inner_step(z: State, i: Int[Array, ""]) -> State:
            return drawn_steps(problem, interval, turn.done + i, turn.h, z, own_key)

        count = jnp.where(interval.dt > 0, turn.steps, 0)
        z = repeat(inner_step, z, count, inner_steps.most, branches=branches)
        return z, z

    turns = inner_steps.laid_out(intervals.dt, problem.room.turns)
    inputs = gather(intervals, turns.interval)
    each_turn = through_turns(take_turn, z, turns, inputs, branches=branches)
    return jnp.concatenate([z[None], each_turn[inner_steps.last_turns[:-1]]])
