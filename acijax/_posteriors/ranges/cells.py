"""δ for every pair of a row and a column, when D is a product of their two factors.

A row brings its standardised factor Z, and a column the pair c and C, so that δ is the
divergence of N(0, I) from N(Z c, I + Z C Zᵀ).

`GeneralCells` evaluates that as written, and `InvariantCells` is tuned for the relative entropy.
"""

import abc
import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._divergences.focus import Focus, Rows
from ..._numerics.linalg import (
    Matrix,
    Vector,
    adjugate,
    dot,
    mm,
    outer,
    take,
    total,
)
from ..._numerics.logarithm import log_excess

Cells = Float[Array, "n blocks size"]


class AbstractCells(eqx.Module):
    focus: Focus

    @property
    @abc.abstractmethod
    def weight(self) -> int:
        """The count of numbers held for each cell."""

    @abc.abstractmethod
    def rows(self, rows: Rows) -> Any:
        """What rows contribute."""

    @abc.abstractmethod
    def extend(self, rows: Any, bridge: Float[Array, "blocks l l"] | None) -> Any:
        """The same rows with Z @ bridge for Z, if there is one, in the form that a call takes."""

    @abc.abstractmethod
    def columns(self, c: Vector, C: Matrix) -> Any:
        """What columns contribute."""

    def tile(self, rows: Any, columns: Any) -> Any:
        """What a call takes for each of these blocks' columns, along a first axis."""
        return jax.tree.map(lambda x: x.swapaxes(0, 1), columns)

    @abc.abstractmethod
    def __call__(self, rows: Any, column: Any) -> Cells:
        """δ for blocks of rows, each block against its own n columns."""


class GeneralCells(AbstractCells):
    @property
    def weight(self) -> int:
        return self.focus.size**2

    def rows(self, rows: Rows) -> Rows:
        return rows

    def extend(self, rows: Rows, bridge: Float[Array, "blocks l l"] | None) -> Rows:
        if bridge is None:
            return rows
        return rows._replace(Z=jnp.einsum("bjcp,bpq->bjcq", rows.Z, bridge, precision="highest"))

    def columns(self, c: Vector, C: Matrix) -> Any:
        return c, C

    def __call__(self, rows: Rows, column: Any) -> Cells:
        (Z, skewed), (c, C) = rows, column
        shift = jnp.einsum("bjcp,nbp->nbjc", Z, c, precision="highest")
        # In this order, the large product comes out as the next one needs it.
        half = jnp.einsum("bjdq,nbpq->bjdnp", Z, C, precision="highest")
        excess = jnp.einsum("bjdnp,bjcp->nbjcd", half, Z, precision="highest")
        return self.focus.standard(shift, excess, None if skewed is None else skewed[None])


class InvariantCells(AbstractCells):
    """δ from the characteristic polynomial of H C, with H = Zᵀ Z.

    Its coefficients e₁, e₂, e₃ are tr(H C), tr(adj H adj C) and det H det C: inner
    products of a row's numbers with a column's. With p = e₁ + e₂ + e₃, and s the rise
    in p when c cᵀ is added to C,

        2 δ = log(1 + p) - p / (1 + p) + (s - e₂ - 2 e₃) / (1 + p).

    So a cell costs two inner products and a logarithm, and no matrix is factored.
    """

    @property
    def weight(self) -> int:
        return 1

    def rows(self, rows: Rows) -> Any:
        H = mm(rows.Z.mT, rows.dual)
        # The entries go first, so that rows lie side by side in vector registers.
        return [jnp.moveaxis(X, (-2, -1), (0, 1)) for X in self._compounds(H.mT)]

    def extend(self, rows: Any, bridge: Float[Array, "blocks l l"] | None) -> Any:
        if bridge is None:
            places = (zip(*self._entries(len(X))[:2], strict=True) for X in rows)
            return [jnp.stack([X[p] for p in at]) for X, at in zip(rows, places, strict=True)]
        # The compounds of a product are the products of the compounds.
        extended = []
        for X, M in zip(rows, self._compounds(bridge), strict=True):
            i, j, _ = self._entries(len(X))
            left, right = (take(M, index, 2).transpose(1, 2, 0)[..., None] for index in (i, j))
            pairs = itertools.product(range(len(X)), repeat=2)
            extended.append(total(left[p] * right[q] * X[p, q] for p, q in pairs))
        return extended

    def columns(self, c: Vector, C: Matrix) -> Any:
        # A rank-one change moves every minor linearly, so the derivative is the change.
        compounds, rises = jax.jvp(self._compounds, (C,), (outer(c, c),))
        rises = [
            rise - order * X for order, (X, rise) in enumerate(zip(compounds, rises, strict=True))
        ]
        return tuple(jnp.concatenate(list(map(self._packed, x)), -1) for x in (compounds, rises))

    def __call__(self, rows: Any, column: Any) -> Cells:
        return _delta(*_products(rows, column))

    def _compounds(self, X: Matrix) -> list[Matrix]:
        """The matrices of X's minors of each order, up to the rank of H."""
        if self.focus.causes == 1:
            return [X]
        cofactors = adjugate(X).mT
        determinant = dot(X[..., 0, :], cofactors[..., 0, :])[..., None, None]
        orders = [X, determinant] if X.shape[-1] == 2 else [X, cofactors, determinant]
        return orders[: self.focus.causes]

    def _entries(self, n: int) -> tuple[list[int], ...]:
        """The distinct positions in an n × n matrix: their rows, columns and counts."""
        if self.focus.symmetric:
            entries = [(i, j, 2 - (i == j)) for i in range(n) for j in range(i + 1)]
        else:
            entries = [(i, j, 1) for i in range(n) for j in range(n)]
        return tuple(map(list, zip(*entries, strict=True)))

    def _packed(self, X: Matrix) -> Vector:
        n, (i, j, counts) = X.shape[-1], self._entries(X.shape[-1])
        flat = take(
            X.reshape(*X.shape[:-2], -1), [n * p + q for p, q in zip(i, j, strict=True)], -1
        )
        return flat * np.asarray(counts, X.dtype)


def _products(rows: list[Array], column: tuple[Array, Array]) -> Iterator[Cells]:
    """p and s, each in two sums that a CPU runs at once."""
    rows = [_for_each_column(h, len(column[0])) for X in rows for h in jnp.unstack(X)]
    for x in column:
        terms = [h * _for_each_row(x[..., i, None], h.shape[-1]) for i, h in enumerate(rows)]
        yield total(total(half) for half in (terms[::2], terms[1::2]) if half)


@jax.custom_jvp
def _delta(p: Float[Array, "*cells"], s: Float[Array, "*cells"]) -> Float[Array, "*cells"]:
    w = 1 + p
    # XLA never repeats a division, so ending on one has δ computed only once.
    return (log_excess(p) * w + s) / (w + w)


@_delta.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (p, s), (dp, ds) = primals, tangents
    # Transposed, each cotangent ends on a division too.
    return _delta(p, s), ((p - s) * (dp / (1 + p)) + ds) / (2 + 2 * p)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _for_each_column(x: Float[Array, "*rows"], columns: int) -> Float[Array, "n *rows"]:
    return jnp.broadcast_to(x, (columns, *x.shape))


@_for_each_column.defjvp
def _(columns: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # A stack transposes to additions that fuse; a broadcast, to a far slower reduction.
    return _for_each_column(*primals, columns), jnp.stack(tangents * columns)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _for_each_row(x: Float[Array, "*columns 1"], rows: int) -> Float[Array, "*columns rows"]:
    return jnp.broadcast_to(x, (*x.shape[:-1], rows))


@_for_each_row.defjvp
def _(rows: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Likewise, but down to one vector register, which leaves little to reduce.
    lanes = math.gcd(rows, 4)
    dx = jnp.broadcast_to(*tangents, (*primals[0].shape[:-1], lanes))
    return _for_each_row(*primals, rows), jnp.concatenate([dx] * (rows // lanes), -1)
