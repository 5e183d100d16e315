"""The order in which the filter's steps are taken. The mathematics is in `step`."""

from typing import Any

from ..._execution.schedules import Recursion, Schedule
from ..._numerics.filter_step import (
    Moments,
    advance,
    advance_by_gain,
    element_by_gain,
    join,
)
from ..._numerics.linalg import SMALL
from ..._numerics.smoother_step import LowRankElement, SmootherElement
from ..._problems.path.coefficients import FilterElement, LinearStep
from .large import large_filter
from .scalar import scalar_filter


def run_filter(
    schedule: Schedule, start: Moments, system: LinearStep
) -> tuple[Moments, Moments, SmootherElement | LowRankElement]:
    """The filter after all the steps; and before each, with that step's link."""
    if schedule.size == schedule.lanes == 1:
        end, path = scalar_filter(start, system.steps)
        return end, path, advance(path, system.steps)[1]

    if schedule.size > SMALL and schedule.lanes == 1:
        return large_filter(start, system)

    by_gain = schedule.size > SMALL or 1 < schedule.size >= system.H.shape[-2]

    # Unless a loop is one kernel, each operation in it costs a dispatch, so links wait till after.
    afterwards = by_gain and not schedule.fused

    def single(now: Moments, system: LinearStep) -> tuple[Moments, tuple[Moments, Any]]:
        if not by_gain:
            ahead, element = advance(now, system.steps)
            return ahead, (now, element)
        ahead, found = advance_by_gain(now, system)
        return ahead, (now, found if afterwards else element_by_gain(*found, system))

    if schedule.lanes == 1:
        end, (path, found) = schedule.scan(single, start, system)
    else:
        runs = Recursion(advance, join, FilterElement.idle(start[1]))
        end, edges = schedule.edges(runs, start, system.steps)
        path, found = schedule.along_lanes(single, edges, system)
    return end, path, element_by_gain(found[0], found[1], system) if afterwards else found
