"""The chain, cut into blocks so that D splits into a row and a column factor.

For j in block b and n in a later block c,

    D(j, n) = (P_j T_j ⋯) · total[b + 1] ⋯ total[c - 1] · (⋯ T_{n-1}),

where the first bracket runs to the end of b, and the last from the start of c. The product
of whole blocks in the middle is a bridge. No product is inverted, and each restarts at a
block's edge, so none underflows early.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._divergences.focus import Focus, Rows
from ..._execution.chunks import in_chunks
from ..._execution.plan import ChainPlan
from ..._numerics.indexing import gather
from ..._numerics.linalg import Matrix, identity, mm, mv, sandwich
from ..chain import Balanced, Chain, LowRankChain
from . import low_rank
from .cells import AbstractCells
from .linear_tail import LinearTail, Sums
from .tiling import Tiling


class Edges(NamedTuple):
    """What the stopping rule needs of all the unobserved variables, at a block's first sample."""

    balanced: Balanced
    means: Float[Array, "blocks size l"]  # each λ of the block, carried back


class Inside(NamedTuple):
    """The wanted rows of some blocks, and the balanced chain at those blocks' samples."""

    rows: Rows
    transfer: Float[Array, "blocks size l l"]
    mean: Float[Array, "blocks size l"]
    cov: Float[Array, "blocks size l l"]

    def crossed(
        self, focus: Focus, positions: Int[Array, "blocks slots"]
    ) -> tuple[Matrix, Rows, Matrix, Float[Array, "blocks size slots"]]:
        """Each block's product of T and its rows at its end; and at each sample on the way, the
        product so far and the rows' δ."""

        def step(carried: tuple[Matrix, Rows], now: tuple[Array, ...]) -> tuple[Any, Any]:
            (prefix, rows), (column, T, mean, cov) = carried, now
            begun = positions <= column
            delta = focus.delta(rows, mean[:, None], cov[:, None])
            Z = jnp.where(begun[..., None, None], mm(rows.Z, T[:, None]), rows.Z)
            return (mm(prefix, T), rows._replace(Z=Z)), (prefix, jnp.where(begun, delta, 0))

        unit = jnp.broadcast_to(identity(self.transfer), self.transfer[:, 0].shape)
        by_column = jnp.arange(self.mean.shape[1]), *(x.swapaxes(0, 1) for x in self[1:])  # pyright: ignore
        step = jax.checkpoint(step, prevent_cse=False)  # quicker than storing its residuals
        (total, rows), (prefix, delta) = lax.scan(step, (unit, self.rows), by_column)
        return total, rows, prefix.swapaxes(0, 1), delta.swapaxes(0, 1)


class Blocks(NamedTuple):
    """Past the record's end, time stands still: `w`, λ and Λ are zero, and T is the identity."""

    w: Float[Array, "blocks size"]  # t_n - t_{n-1}
    total: Float[Array, "blocks l l"]
    columns: Any  # from the cells, carried back to their block's first sample
    rows: Rows  # the wanted ones, carried on to the next block's first
    near: Float[Array, "blocks size slots"] | Inside  # their δ at their own block's columns


# Also the chain itself, where observed variables are in it.
Cut = tuple[Blocks, Edges, LinearTail | None, tuple[Balanced, Rows] | None]


def in_blocks(chain: Chain, w: Float[Array, " time"], cells: AbstractCells, plan: ChainPlan) -> Cut:
    """Some blocks at a time, so that of all the matrices on the way only one is stored."""
    tiling = Tiling.of(plan)
    numbers = jnp.arange(tiling.blocks, dtype=jnp.int32)
    most = None if plan.chunk is None else max(1, plan.chunk // tiling.size)
    step = eqx.Partial(_some_blocks, chain, jnp.pad(w, (0, 1)), cells, tiling)
    linear = chain.transfer.shape[-1] == 1 and plan.max_lag is None and chain.focus.is_entropy
    sums = jnp.zeros((2, 3), chain.transfer.dtype) if linear else None
    return in_chunks(step, sums, numbers, most=most, reverse=True)


def _some_blocks(
    chain: Chain,
    w: Float[Array, " time"],
    cells: AbstractCells,
    tiling: Tiling,
    sums: Sums | None,
    numbers: Int[Array, " blocks"],
    active: Bool[Array, " blocks"],
) -> tuple[Sums | None, Cut]:
    # A transfer is balanced by the samples at both its ends.
    index = numbers[:, None] * tiling.size + jnp.arange(tiling.size + 1, dtype=numbers.dtype)
    positions, w = tiling.positions(numbers), gather(w, index[:, :-1])
    if isinstance(chain, LowRankChain):
        first, total, rows, columns, near = low_rank.cross(chain, index, positions)
        edges = lax.stop_gradient(Edges(first, columns.vectors[:, :, 0]))
        return None, (Blocks(w, total, columns, rows, near), edges, None, None)

    chain = chain.map(lambda paths: gather(paths, index))
    balanced, focus = chain.balanced(), chain.focus
    balanced, rows = jax.tree.map(lambda x: x[:, :-1], (balanced, chain.rows(balanced)))
    wanted = rows if tiling.every == 1 else jax.vmap(gather)(rows, positions)
    inside = Inside(wanted, balanced.transfer, balanced.mean, balanced.cov)
    total, wanted, prefix, near = inside.crossed(focus, positions)
    # Keep whichever is smaller: δ at each pair, or what it takes to find that again.
    if 4 * total.shape[-1] ** 2 < tiling.slots // 4:
        near = inside
    means = mv(prefix, balanced.mean)
    columns = cells.columns(means, sandwich(prefix, balanced.cov))

    edges = lax.stop_gradient(Edges(jax.tree.map(lambda x: x[:, 0], balanced), means))
    samples = lax.stop_gradient((balanced, rows)) if focus.given else None
    linear = None
    if sums is not None:
        sums, linear = LinearTail.of(balanced, w, sums, active)
    return sums, (Blocks(w, total, columns, wanted, near), edges, linear, samples)
