"""δ among many unobserved variables, from a chain whose Λ changes by a few rows at each step.

With Λ_n = F_nᵀ F_n + T_n Λ_{n+1} T_nᵀ, and m the first sample of the block after n's,

    D(j, n) Λ_n D(j, n)ᵀ = D(j, m) Λ_m D(j, m)ᵀ + Σ_{n ≤ i < m} (D(j, i) F_iᵀ)(D(j, i) F_iᵀ)ᵀ.

So a cell costs a few inner products where `GeneralCells` has a product with an l × l matrix, and a
sample needs no such matrix of its own. Nothing is subtracted. Only the first term can cancel under
a vague filter, so the chain is balanced only at the edges of blocks.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..._divergences.focus import Rows
from ..._numerics.indexing import gather
from ..._numerics.linalg import Matrix, mm, sandwich, thin_mm
from ..chain import Balanced, LowRankChain
from .cells import Cells, GeneralCells


class Columns(NamedTuple):
    """Of some blocks, carried back to their first samples."""

    vectors: Float[Array, "blocks size 1+k l"]  # λ, then the rows of F
    after: Float[Array, "blocks l l"]  # the next block's first Λ


class LowRankCells(GeneralCells):
    """Its rows are the general ones. Its columns come from `cross`."""

    def tile(self, rows: Rows, columns: Columns) -> Any:
        seen = jnp.einsum("bnkp,bjcp->nbjck", columns.vectors, rows.Z, precision="highest")
        return _summed(seen, rows.Z, columns.after)

    def __call__(self, rows: Rows, column: Any) -> Cells:
        return self.focus.standard(*column)


def cross(
    chain: LowRankChain, index: Int[Array, "blocks size+1"], positions: Int[Array, "blocks slots"]
) -> tuple[Balanced, Matrix, Rows, Columns, Float[Array, "blocks size slots"]]:
    """For the blocks whose samples, and the next block's first, are at `index`: the balanced chain
    at each one's start, its product of T, its rows at its end, its columns, and the δ between
    those."""
    assert chain.adjoint is not None
    focus, inside = chain.focus, index[:, :-1]
    edges = chain.map(lambda paths: gather(paths, index[:, jnp.array([0, -1])])).balanced()
    first, after = (jax.tree.map(lambda x, i=i: x[:, i], edges) for i in (0, 1))
    assert first.root is not None and after.whiten is not None

    c, wanted = focus.size, jnp.take_along_axis(inside, positions, 1)
    own, R = gather((chain.smoother.cov[:, :c, :c], chain.filter.cov[:, :c]), wanted)
    Z = mm(focus.whitening(own, definite=False).Z, R)
    transfer, vector, root = gather((chain.transfer, chain.adjoint.vector, chain.root), inside)
    vectors = jnp.concatenate([vector[:, :, None], root], 2)

    # The rows are stacked on the product so far, so that one product moves both.
    (blocks, slots, _, l), size = Z.shape, inside.shape[1]
    starts = jnp.pad(jnp.repeat(positions, c, 1), ((0, 0), (l, 0)))[..., None]

    def step(both: Matrix, now: tuple[Array, ...]) -> tuple[Matrix, Matrix]:
        column, T, vectors = now
        return jnp.where(starts <= column, mm(both, T), both), mm(both, vectors.mT)

    by_column = jnp.arange(size), transfer.swapaxes(0, 1), vectors.swapaxes(0, 1)
    both, seen = lax.scan(step, jnp.hstack([first.root.mT, Z.reshape(blocks, -1, l)]), by_column)
    both = mm(both, after.whiten.mT)
    total, Z = both[:, :l], both[:, l:].reshape(Z.shape)

    columns = Columns(seen[:, :, :l].transpose(1, 0, 3, 2), sandwich(total, after.cov))
    begun = positions <= jnp.arange(size)[:, None, None]
    seen = seen[:, :, l:].reshape(size, blocks, slots, c, -1)
    near = jnp.where(begun, focus.standard(*_summed(seen, Z, after.cov)), 0)
    return first, total, Rows(Z, None), columns, near.swapaxes(0, 1)


def _summed(
    seen: Float[Array, "size blocks slots c 1+k"],
    Z: Float[Array, "blocks slots c l"],
    after: Float[Array, "blocks l l"],
) -> tuple[Float[Array, "size blocks slots c"], Float[Array, "size blocks slots c c"]]:
    """The shift and the excess of each cell."""
    half = jnp.einsum("bjcp,bpq->bjcq", Z, after, precision="highest")
    gained = thin_mm(seen[..., 1:], seen[..., 1:].mT)
    return seen[..., 0], mm(half, Z.mT) + lax.cumsum(gained, reverse=True)
