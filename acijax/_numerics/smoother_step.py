"""One step of the smoother's backward recursion, and the joining of two.

λ_j = a_j + T_j λ_{j+1}        Λ_j = B_j + T_j Λ_{j+1} T_jᵀ
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .linalg import Matrix, Vector, identity, mm, mv, sandwich, thin_mm


class Adjoint(NamedTuple):
    """λ and Λ: what the record after a sample says about the state there."""

    vector: Vector
    matrix: Matrix


class SmootherElement(NamedTuple):
    """Step j → j+1. Through the row factor P, the new sample adds P `a` to the state's mean at j
    and takes P `B` Pᵀ off its covariance."""

    transfer: Matrix
    a: Vector
    B: Matrix

    def last_adjoint(self) -> Adjoint:
        """That of a sample with no record after it."""
        return Adjoint(jnp.zeros_like(self.a[0]), jnp.zeros_like(self.B[0]))

    def dense(self) -> "SmootherElement":
        return self

    def idle(self) -> "SmootherElement":
        """The element of one empty step."""
        return SmootherElement(identity(self.transfer), *self.last_adjoint())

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

    def dense(self) -> SmootherElement:
        return SmootherElement(self.transfer, self.a, self.B)


AnyElement = SmootherElement | LowRankElement


def step_back(later: Adjoint, element: AnyElement) -> Adjoint:
    return Adjoint(
        element.a + mv(element.transfer, later.vector),
        element.B + sandwich(element.transfer, later.matrix),
    )


def join(later: SmootherElement, earlier: SmootherElement) -> SmootherElement:
    """Two steps as one."""
    a, B = step_back(Adjoint(later.a, later.B), earlier)
    return SmootherElement(mm(earlier.transfer, later.transfer), a, B)
