"""The chain, cut into blocks so that D splits into a row and a column factor.

For j in block b and n in a later block c,

    D(j, n) = P_j · suffix[j] · total[b + 1] ⋯ total[c - 1] · prefix[n].

The product of whole blocks in the middle is a bridge. No product is inverted, and each
restarts at a block's edge, so none underflows early.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._base.arrays import T
from ..._divergences.focus import Rows
from ..._methods.chain import Balanced
from ..._numerics.linalg import identity, mm

PerRow = Float[Array, "blocks size"]


class Blocks(NamedTuple):
    """Arrays by block and by sample within it. Past the record's end, time stands
    still: `w`, λ and Λ are zero, and T is the identity."""

    w: PerRow  # t_n - t_{n-1}
    transfer: Float[Array, "blocks size l l"]
    mean: Float[Array, "blocks size l"]  # λ
    cov: Float[Array, "blocks size l l"]  # Λ
    rows: Rows  # the cause's part of P
    prefix: Float[Array, "blocks size l l"]  # the Ts from the block's first sample to this
    suffix: Float[Array, "blocks size l l"]  # those from this to the next block's first

    @classmethod
    def of(
        cls, chain: Balanced, rows: Rows, w: Float[Array, " time"], count: int, size: int
    ) -> "Blocks":
        transfer, *rest = cut((chain.transfer, chain.mean, chain.cov, rows), count, size)
        unit = jnp.broadcast_to(identity(transfer), transfer[:, 0].shape)
        by_sample = transfer.swapaxes(0, 1)
        _, prefix = lax.scan(lambda D, T: (mm(D, T), D), unit, by_sample)
        _, suffix = lax.scan(lambda D, T: (mm(T, D), mm(T, D)), unit, by_sample, reverse=True)
        w = cut(jnp.pad(w, (0, 1)), count, size)
        return cls._make([w, transfer, *rest, prefix.swapaxes(0, 1), suffix.swapaxes(0, 1)])

    @property
    def total(self) -> Float[Array, "blocks l l"]:
        return self.suffix[:, 0]


def cut(tree: T, count: int, size: int) -> T:
    """`count` blocks of `size` samples, filled up with the last sample."""

    def one(x: Float[Array, "time ..."]) -> Array:
        filler = jnp.broadcast_to(x[-1], (count * size - len(x), *x.shape[1:]))
        return jnp.concatenate([x, filler]).reshape(count, size, *x.shape[1:])

    return jax.tree.map(one, tree)
