"""δ for every pair of a row and a column, when D is a product of their two factors.

A row brings F and the cause's smoother covariance S, a column the gaps c and C, and

    δ = KL(N(0, S) ‖ N(F c, S + F C Fᵀ)).

`Plain` evaluates that as written. `Invariant` is the tuned form.
"""

import abc
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._divergence import relative_entropy
from .._linalg import SMALL, Matrix, Vector, adjugate, dot, outer, sandwich, total
from .._logarithm import log_excess


@dataclasses.dataclass(frozen=True)
class AbstractCells(abc.ABC):
    causes: int
    symmetric: bool

    @abc.abstractmethod
    def rows(self, F: Matrix, S: Matrix, H: Matrix, middle: Matrix) -> Any:
        """What rows contribute if their factor is F @ middle. H is Fᵀ S⁻¹ F."""

    @abc.abstractmethod
    def columns(self, c: Vector, C: Matrix) -> Any:
        """What columns contribute."""

    @abc.abstractmethod
    def __call__(self, rows: Any, column: Any) -> Float[Array, "blocks size"]:
        """δ for blocks of rows, each block against one column."""


def cells_for(size: int, causes: int, symmetric: bool) -> AbstractCells:
    tuned = size <= 3 or (causes == 1 and size <= SMALL)
    return (Invariant if tuned else Plain)(causes, symmetric)


class Plain(AbstractCells):
    def rows(self, F: Matrix, S: Matrix, H: Matrix, middle: Matrix) -> Any:
        return jnp.einsum("bjcp,bpq->bjcq", F, middle, precision="highest"), S

    def columns(self, c: Vector, C: Matrix) -> Any:
        return c, C

    def __call__(self, rows: Any, column: Any) -> Float[Array, "blocks size"]:
        (F, S), (c, C) = rows, column
        shift = jnp.einsum("bjcp,bp->bjc", F, c, precision="highest")
        extra = jnp.einsum("bjcp,bpq,bjdq->bjcd", F, C, F, precision="highest")
        return total(relative_entropy(shift, S, S + extra, symmetric=self.symmetric))


class Invariant(AbstractCells):
    """δ from the characteristic polynomial of H C, with H = Fᵀ S⁻¹ F.

    Its coefficients e₁, e₂, e₃ are tr(H C), tr(adj H adj C) and det H det C: inner
    products of a row's numbers with a column's. With p = e₁ + e₂ + e₃, and s the rise
    in p when c cᵀ is added to C,

        2 δ = log(1 + p) - p / (1 + p) + (s - e₂ - 2 e₃) / (1 + p).

    So a cell costs two inner products and a logarithm, and no matrix is factored.
    """

    def rows(self, F: Matrix, S: Matrix, H: Matrix, middle: Matrix) -> Any:
        H = sandwich(middle.mT[:, None], H)
        return [x for order in self._minors(H.mT, 1) for x in order]

    def columns(self, c: Vector, C: Matrix) -> Any:
        # A rank-one change moves every minor linearly, so the derivative is the change.
        minors, rises = jax.jvp(lambda C: self._minors(C, 2), (C,), (outer(c, c),))
        return [
            (minor, rise - order * minor if order else rise)
            for order, pair in enumerate(zip(minors, rises, strict=True))
            for minor, rise in zip(*pair, strict=True)
        ]

    def __call__(self, rows: Any, column: Any) -> Float[Array, "blocks size"]:
        p, s = (
            total(h * x[i][:, None] for h, x in zip(rows, column, strict=True))
            for i in (0, 1)
        )
        w = 1 + p
        # XLA never repeats a division, so ending on one has δ computed only once.
        return (log_excess(p) * w + s) / (w + w)

    def _minors(self, X: Matrix, mirrored: int) -> list[list[Array]]:
        """The minors of each order. Of a symmetric pair one is kept, times `mirrored`."""
        n = X.shape[-1]

        def entries(X: Matrix) -> list[Array]:
            if not self.symmetric:
                return [X[..., i, j] for i in range(n) for j in range(n)]
            below = [mirrored * X[..., i, j] for i in range(n) for j in range(i)]
            return [X[..., i, i] for i in range(n)] + below

        orders = [entries(X)]
        if self.causes > 1:
            cofactors = adjugate(X)
            determinant = [dot(X[..., 0, :], cofactors[..., :, 0])]
            orders += [determinant] if n == 2 else [entries(cofactors), determinant]
        return orders[: self.causes]
