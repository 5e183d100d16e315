"""The filter over all intervals. The mathematics is in `flow`, `measurement` and `forms`."""

from collections.abc import Callable
from typing import Any

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._base.arrays import T, choose
from ..._execution.schedules import Schedule
from ..._methods.kalman.filtering import run_filter
from ..._numerics.filter_step import Moments, advance_by_gain
from .constant import constant_flows
from .forms import AbstractForm, Outcome
from .inner_steps import InnerSteps, Turns
from .measurement import as_system, log_density, measure, standardised
from .problem import SampledQuestion


def filter_constant(question: SampledQuestion, start: Moments, parallel: bool | None) -> Outcome:
    """For a constant linear model, whose steps do not wait for the filter."""
    intervals, origin = question.intervals, jnp.zeros_like(start[0])
    measured = jax.vmap(measure, (None, 0, 0))(
        question, constant_flows(question, intervals.dt), intervals
    )
    system = jax.vmap(as_system, (0, None))(measured, origin)
    schedule = Schedule.choose(len(intervals.dt), len(origin), parallel)
    # Padding repeats the last interval, which is empty.
    _, path, elements = run_filter(schedule, start, schedule.arrange(system, intervals.dt > 0)[0])
    path, elements = schedule.restore((path, elements.whole()))
    found = advance_by_gain(path, system)[1]
    density = log_density(question, *found, measured.seen)
    ahead = jax.tree.map(lambda x: jnp.roll(x, -1, 0), path)
    return Outcome(
        ahead,
        system.steps,
        elements,
        density,
        measured.impossible,
        standardised(question, measured, *found),
    )


def filter_in_turns(
    form: AbstractForm, start: Moments, inner_steps: InnerSteps, length: int
) -> tuple[Outcome, Float[Array, " time"]]:
    """Each interval's outcome, and its inner steps' largest share of the fastest time scale."""
    intervals = form.question.intervals

    def take_turn(state: tuple[Moments, Any, Array], turn: Turns, interval: Any) -> tuple[Any, Any]:
        now, work, worst = state

        def inner(state: tuple[Any, Array], i: Array) -> tuple[Any, Array]:
            work, share = form.step(state[0], now, interval, (turn.done + i) * turn.h, turn.h)
            return work, jnp.maximum(state[1], share)

        work, worst = _repeat(inner, (work, worst), turn.steps, inner_steps.most)
        outcome, again = form.end(work, now, interval)
        finished = outcome.ahead, form.begin(outcome.ahead), jnp.zeros_like(worst)
        going_on = now, choose(turn.ends_pass, again, work), worst
        return choose(turn.ends_interval, finished, going_on), (outcome, worst)

    turns = inner_steps.laid_out(intervals.dt, length)
    inputs = turns, jax.tree.map(lambda x: x[turns.interval], intervals)
    state = start, form.begin(start), jnp.zeros((), start[0].dtype)
    traced_once = jax.jit(take_turn)
    _, shapes = traced_once.eval_shape(state, *jax.tree.map(lambda x: x[0], inputs))

    def perhaps(state: Any, now: tuple[Turns, Any]) -> tuple[Any, Any]:
        nothing = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        return lax.cond(
            eqxi.unvmap_any(now[0].steps > 0), traced_once, lambda *_: (state, nothing), state, *now
        )

    _, found = lax.scan(jax.checkpoint(perhaps, prevent_cse=False), state, inputs)
    return jax.tree.map(lambda x: x[inner_steps.last_turns], found)


def _repeat(body: Callable[[T, Array], T], state: T, count: Array, most: int) -> T:
    """`count` times, in a loop of fixed length so that it has a reverse mode."""

    def perhaps(state: T, i: Array) -> tuple[T, None]:
        taken = lax.cond(
            eqxi.unvmap_any(i < count),
            lambda: choose(i < count, body(state, i), state),
            lambda: state,
        )
        return taken, None

    return lax.scan(perhaps, state, jnp.arange(most, dtype=count.dtype))[0]
