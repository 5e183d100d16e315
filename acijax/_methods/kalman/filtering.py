"""The order in which the filter's steps are taken. The mathematics is in `filter_step`."""

from typing import Any

from ..._execution.schedules import Recursion, Schedule
from ..._numerics.filter_step import (
    FilterElement,
    LinearStep,
    Moments,
    advance,
    advance_by_gain,
    element_by_gain,
    join,
    low_rank_element,
)
from ..._numerics.linalg import SMALL
from ..._numerics.smoother_step import AnyElement
from .large import large_filter
from .scalar import scalar_filter


def run_filter(
    kernel: str, schedule: Schedule, start: Moments, system: LinearStep, *, smoothing: bool = True
) -> tuple[Moments, Moments, AnyElement | None]:
    """The filter after all the steps; and before each, with that step's smoother element if that
    is wanted."""
    if kernel == "scalar":
        end, path = scalar_filter(start, system.element, schedule)
        return end, path, advance(path, system.element)[1]
    if kernel == "large":
        return large_filter(start, system)

    by_gain = _goes_by_gain(system)
    # Unless a loop is one kernel, each operation in it costs a dispatch. So what the elements need
    # is kept, and they are found afterwards.
    afterwards = by_gain and smoothing and not schedule.fused

    def single(now: Moments, system: LinearStep) -> tuple[Moments, tuple[Moments, Any]]:
        if by_gain:
            ahead, update = advance_by_gain(now, system)
            kept = update if afterwards else _element(*update, system)
        else:
            ahead, kept = advance(now, system.element)
        return ahead, (now, kept if smoothing else None)

    if schedule.lanes == 1:
        end, (path, kept) = schedule.scan(single, start, _what_is_read(system, by_gain))
    else:
        runs = Recursion(advance, join, FilterElement.idle(start[1]))
        end, edges = schedule.edges(runs, start, system.element)
        path, kept = schedule.along_lanes(single, edges, system)
    return end, path, _element(kept[0], kept[1], system) if afterwards else kept


def _what_is_read(system: LinearStep, by_gain: bool) -> LinearStep:
    """A fused loop would have the rest computed and copied too."""
    if by_gain:
        return system._replace(element=system.element._replace(eta=None, J=None))
    return LinearStep.of_element(system.element)


def elements_along(path: Moments, system: LinearStep) -> AnyElement:
    """The smoother's elements, for a filter that is known already."""
    if not _goes_by_gain(system):
        return advance(path, system.element)[1]
    return _element(*advance_by_gain(path, system)[1], system)


def _goes_by_gain(system: LinearStep) -> bool:
    """Whether to factor a matrix of the observation's size, or else one of the state's."""
    if not system.has_data:
        return False
    observations, state = system.H.shape[-2:]
    return state > SMALL or 1 < state >= observations


def _element(gain: Any, innovation: Any, system: LinearStep) -> AnyElement:
    observations, state = system.H.shape[-2:]
    if observations <= SMALL < state:
        return low_rank_element(gain, innovation, system)
    return element_by_gain(gain, innovation, system)
