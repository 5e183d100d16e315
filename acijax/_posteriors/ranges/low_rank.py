"""δ among many unobserved variables, from a chain whose Λ changes by a few rows at each step.

With Λ_n = F_nᵀ F_n + T_n Λ_{n+1} T_nᵀ, and m the first sample of the block after n's,

    D(j, n) Λ_n D(j, n)ᵀ = D(j, m) Λ_m D(j, m)ᵀ + Σ_{n ≤ i < m} (D(j, i) F_iᵀ)(D(j, i) F_iᵀ)ᵀ.

So a cell costs a few inner products where `Plain` has a product with an l × l matrix, and a
sample needs no such matrix of its own. Nothing is subtracted.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..._divergences.focus import Rows
from ..._numerics.linalg import Matrix, identity, mm, sandwich, thin_mm
from ..chain import Balanced
from .cells import Cells, Plain


class Columns(NamedTuple):
    """Of some blocks, carried back to their first samples."""

    vectors: Float[Array, "blocks size 1+k l"]  # λ, then the rows of F
    after: Float[Array, "blocks l l"]  # the next block's first Λ


class LowRankCells(Plain):
    """Its rows are the plain ones. Its columns come from `crossed`."""

    def crossed(
        self,
        rows: Rows,
        balanced: Balanced,
        after: Float[Array, "blocks l l"],
        positions: Int[Array, "blocks slots"],
    ) -> tuple[Matrix, Rows, Columns, Float[Array, "blocks size slots"]]:
        """Each block's product of T, its rows at its end, its columns, and the δ between those."""
        assert balanced.root is not None
        vectors = jnp.concatenate([balanced.mean[:, :, None], balanced.root], 2)
        (blocks, slots, c, l), size = rows.Z.shape, vectors.shape[1]
        # The rows are stacked on the product so far, so that one product moves both.
        starts = jnp.pad(jnp.repeat(positions, c, 1), ((0, 0), (l, 0)))[..., None]
        unit = jnp.broadcast_to(identity(after), after.shape)

        def step(both: Matrix, now: tuple[Array, ...]) -> tuple[Matrix, Matrix]:
            column, T, vectors = now
            return jnp.where(starts <= column, mm(both, T), both), mm(both, vectors.mT)

        by_column = jnp.arange(size), balanced.transfer.swapaxes(0, 1), vectors.swapaxes(0, 1)
        both, seen = lax.scan(step, jnp.hstack([unit, rows.Z.reshape(blocks, -1, l)]), by_column)
        total, Z = both[:, :l], both[:, l:].reshape(rows.Z.shape)
        columns = Columns(seen[:, :, :l].transpose(1, 0, 3, 2), sandwich(total, after))
        begun = positions <= jnp.arange(size)[:, None, None]
        seen = seen[:, :, l:].reshape(size, blocks, slots, c, -1)
        near = jnp.where(begun, self.focus.standard(*_summed(seen, Z, after)), 0)
        return total, Rows(Z, None), columns, near.swapaxes(0, 1)

    def tile(self, rows: Rows, columns: Columns) -> Any:
        seen = jnp.einsum("bnkp,bjcp->nbjck", columns.vectors, rows.Z, precision="highest")
        return _summed(seen, rows.Z, columns.after)

    def __call__(self, rows: Rows, column: Any) -> Cells:
        return self.focus.standard(*column)


def _summed(
    seen: Float[Array, "size blocks slots c 1+k"],
    Z: Float[Array, "blocks slots c l"],
    after: Float[Array, "blocks l l"],
) -> tuple[Float[Array, "size blocks slots c"], Float[Array, "size blocks slots c c"]]:
    """The shift and the excess of each cell."""
    half = jnp.einsum("bjcp,bpq->bjcq", Z, after, precision="highest")
    gained = thin_mm(seen[..., 1:], seen[..., 1:].mT)
    return seen[..., 0], mm(half, Z.mT) + lax.cumsum(gained, reverse=True)
