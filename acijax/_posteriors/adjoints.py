"""The order in which the smoother's steps are taken. The mathematics is in `smoother_step`."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from .._base.arrays import T
from .._execution.schedules import Recursion, Schedule
from .._numerics.linalg import SMALL, mv, sandwich
from .._numerics.smoother_step import Adjoint, AnyElement, join, step_back


def adjoints(elements: AnyElement, end: Adjoint, schedule: Schedule) -> Adjoint:
    """The adjoint at each sample, from the one after the last of these elements."""
    size = len(end.vector)

    def backward(step: Callable[[T, Any], T], end: T) -> T:
        return schedule.scan(_keeping_each(step), end, elements, reverse=True)[1]

    if schedule.lanes == 1 and size > SMALL:
        # Apart, each loop is a plain chain of operations, which XLA keeps on one thread.
        return Adjoint(
            backward(lambda vector, x: x.a + mv(x.transfer, vector), end.vector),
            backward(lambda matrix, x: x.B + sandwich(x.transfer, matrix), end.matrix),
        )
    if schedule.lanes == 1 and size > 1:
        return backward(step_back, end)
    arranged, active = schedule.arrange(elements.dense(), jnp.ones(schedule.length, bool))
    recursion = Recursion(_keeping_each(step_back), join, arranged.idle())
    _, path = schedule.run(recursion, end, arranged.only(active), reverse=True)
    return schedule.restore(path)


def _keeping_each(step: Callable[[T, Any], T]) -> Callable[[T, Any], tuple[T, T]]:
    """As the body of a scan whose outputs are its states."""

    def body(state: T, element: Any) -> tuple[T, T]:
        state = step(state, element)
        return state, state

    return body
