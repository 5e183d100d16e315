"""The backward recursion of a chain: λ_j = a_j + T_j λ_{j+1}, Λ_j = B_j + T_j Λ_{j+1} T_jᵀ."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._base.arrays import T
from .._execution.schedules import Recursion, Schedule
from .linalg import SMALL, Matrix, Vector, identity, mm, mv, sandwich, thin_mm


class Adjoint(NamedTuple):
    """λ and Λ: what the record after a sample says about the state there."""

    mean: Vector
    cov: Matrix


class SmootherElement(NamedTuple):
    """Step j → j+1. Through the row factor P, the new sample adds P `a` to y_j's mean
    and takes P `B` Pᵀ off its covariance."""

    transfer: Matrix
    a: Vector
    B: Matrix

    def nothing(self) -> Adjoint:
        """The column of a sample with no record after it."""
        return Adjoint(jnp.zeros_like(self.a[0]), jnp.zeros_like(self.B[0]))

    def whole(self) -> "SmootherElement":
        return self

    def idle(self) -> "SmootherElement":
        """The link of one empty step."""
        return SmootherElement(identity(self.transfer), *self.nothing())

    def only(self, active: Bool[Array, " time"]) -> "SmootherElement":
        """With the other steps made empty."""
        return jax.tree.map(
            lambda x, idle: jnp.where(active.reshape(-1, *[1] * idle.ndim), x, idle),
            self,
            self.idle(),
        )


class LowRankElement(NamedTuple):
    """A `SmootherElement` whose B = rootᵀ root has low rank, and so is not worth its memory."""

    transfer: Matrix
    a: Vector
    root: Matrix

    @property
    def B(self) -> Matrix:
        return thin_mm(self.root.mT, self.root)

    def whole(self) -> SmootherElement:
        return SmootherElement(self.transfer, self.a, self.B)


def step_back(later: Adjoint, element: SmootherElement) -> Adjoint:
    return Adjoint(
        element.a + mv(element.transfer, later.mean),
        element.B + sandwich(element.transfer, later.cov),
    )


def join(later: SmootherElement, earlier: SmootherElement) -> SmootherElement:
    """Two links as one."""
    return SmootherElement(
        mm(earlier.transfer, later.transfer), *step_back(Adjoint(*later[1:]), earlier)
    )


def adjoints(
    elements: SmootherElement | LowRankElement, end: Adjoint, schedule: Schedule
) -> Adjoint:
    """Run the links backward from the column after the last of them."""

    def backward(step: Callable[[T, Any], T], end: T) -> T:
        return schedule.scan(lambda *both: (step(*both),) * 2, end, elements, reverse=True)[1]

    if schedule.size > SMALL and schedule.lanes == 1:
        # Apart, each loop is a plain chain of operations, which XLA keeps on one thread.
        return Adjoint(
            backward(lambda mean, x: x.a + mv(x.transfer, mean), end.mean),
            backward(lambda cov, x: x.B + sandwich(x.transfer, cov), end.cov),
        )
    if schedule.size > 1 == schedule.lanes:
        return backward(step_back, end)
    each, moving = schedule.arrange(elements.whole(), jnp.ones(schedule.length, bool))
    recursion = Recursion(lambda *both: ((now := step_back(*both)), now), join, each.idle())
    return schedule.restore(schedule.run(recursion, end, each.only(moving), reverse=True)[1])
