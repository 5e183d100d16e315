"""The length of the loop over a sampled record's inner steps, which is fixed before compiling."""

import math
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ..._base.arrays import is_traced
from ..._execution.execute import execute
from ..._inputs.times import steps
from .alike import has_few_lengths
from .equations import SampledEquations
from .forms import form_for
from .inner_steps import InnerSteps, longest_inner_step
from .side_by_side import MOST_STEPS

if TYPE_CHECKING:
    from .problem import SampledProblem

_MOST_TURNS = 2 * 10**6  # beyond those that any record of its length needs


class Room(eqx.Module):
    """A model whose intervals have a closed form needs none.

    - `step`: the longest inner step, once that is known.
    - `turns`: the length of the loop.
    - `most`: the steps in a turn, if those are not the form's own.
    - `few_lengths`: whether the intervals have few lengths, or `None` if the times are traced.
    - `side_by_side`: whether all the intervals of a linear model are crossed at once.
    """

    step: Float[Array, ""] | None = None
    turns: int = eqx.field(static=True, default=0)
    most: int | None = eqx.field(static=True, default=None)
    few_lengths: bool | None = eqx.field(static=True, default=None)
    side_by_side: bool = eqx.field(static=True, default=False)


def room_for(problem: "SampledProblem", slack: float, earlier: Room | None) -> Room:
    """The `earlier` room if that will do, or else one with `slack` for more steps."""
    needs = None if is_traced(problem) else execute(_needs, problem.plan, problem)
    if is_traced((problem, needs)):
        return _room_when_traced(problem)
    if needs is None:
        return _closed_form(problem)
    step, inner_steps = needs[0], jax.device_get(needs[1])
    if inner_steps.length > _MOST_TURNS + 2 * problem.samples:
        raise ValueError(
            f"This record spans too many inner steps of {float(step):.2g}. Check the units of "
            "time and the parameters, cut the record at its longest gaps, or give `Sampled` a "
            "longer `step` if it has one."
        )
    side_by_side = _may_go_side_by_side(problem) and bool(inner_steps.steps.max() <= MOST_STEPS)
    if earlier is not None:
        if inner_steps.in_turns_of(earlier.most or int(inner_steps.most)).length <= earlier.turns:
            return Room(step, earlier.turns, earlier.most, side_by_side=side_by_side)
    most = _steps_in_turn(inner_steps, slack, problem.plan.branches)
    if most is not None:
        inner_steps = inner_steps.in_turns_of(most)
    # One of a few lengths, so that other values seldom recompile.
    doublings = math.ceil(math.log2(slack * float(inner_steps.length) / problem.samples))
    return Room(step, problem.samples * 2 ** max(0, doublings), most, side_by_side=side_by_side)


def _steps_in_turn(inner_steps: InnerSteps, slack: float, branches: bool) -> int | None:
    """Fewer than the form's own, where every step of a turn is paid for whether it is taken or not.
    That is so in a gradient, and without branches."""
    own = int(inner_steps.most)
    if not branches:
        usual = float(np.median(inner_steps.steps[inner_steps.turns > 0]))
        return min(own, 2 ** math.ceil(math.log2(usual)))
    # Shorter than half, and a fit would recompile whenever its model stiffened.
    return own // 2 if slack > 1 and inner_steps.steps.max() <= own // 2 else None


def _may_go_side_by_side(problem: "SampledProblem") -> bool:
    """The noise that stands for a non-target depends on the filter, as does a curved sensor."""
    if problem.plan.schedule != "associative" or problem.plan.branches:
        return False
    return problem.structure().linear and problem.has_linear_sensors and not problem.non_targets


def _closed_form(problem: SampledEquations) -> Room:
    t, residual = problem.record.t, problem.record._residual
    if is_traced((t, residual)):
        return Room()
    dt = np.asarray(steps(t, residual, xp=np))
    return Room(few_lengths=has_few_lengths(dt[dt != 0]))


def _needs(problem: "SampledProblem") -> tuple[Float[Array, ""], InnerSteps] | None:
    """The inner step and the turns that it takes, unless there is a closed form."""
    form = form_for(problem)
    if form is None:
        return None
    step = longest_inner_step(problem.with_start()[0])
    return step, InnerSteps.of(problem, step, form.steps_in_turn, form.passes)


def _room_when_traced(problem: "SampledProblem") -> Room:
    """The turns that a stated `step` needs, and up to eight for each interval."""
    form, t, step = form_for(problem), problem.record.t, problem.model.step
    if form is None:
        return _closed_form(problem)
    stated = 0
    if step is not None and not is_traced(t):
        stated = math.ceil(float(np.ptp(np.asarray(t))) / step / form.steps_in_turn)
    turns = form.passes * (len(t) + max(stated, min(7 * len(t), 2**14)) + 256)
    if problem.plan.branches:
        return Room(turns=turns)
    most, side_by_side = form.steps_in_turn // 4, _may_go_side_by_side(problem)
    return Room(turns=4 * turns, most=most, side_by_side=side_by_side)
