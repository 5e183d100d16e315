"""The chain, cut into blocks so that D splits into a row and a column factor.

For j in block b and n in a later block c,

    D(j, n) = suffix[j] · total[b + 1] ⋯ total[c - 1] · prefix[n].

No product is inverted, and each restarts at a block's edge, so none underflows early.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._methods.chain import Chain
from ..._numerics.linalg import identity, mm


class Blocks(NamedTuple):
    """Arrays by block and by sample within it. Past the record's end, time stands
    still: `w` and the gaps are zero, and E is the identity."""

    w: Float[Array, "blocks size"]  # t_n - t_{n-1}
    E: Float[Array, "blocks size l l"]
    g: Float[Array, "blocks size l"]
    G: Float[Array, "blocks size l l"]
    cov: Float[Array, "blocks size l l"]
    prefix: Float[Array, "blocks size l l"]  # D from the block's first sample to this
    suffix: Float[Array, "blocks size l l"]  # D from this to the next block's first

    @classmethod
    def of(cls, chain: Chain, w: Float[Array, " time"], count: int, size: int) -> "Blocks":
        E, g, G, cov = (
            cut(x, count, size) for x in (chain.E, chain.g, chain.G, chain.smoother.cov)
        )
        w = cut(jnp.pad(w, (0, 1)), count, size)
        unit = jnp.broadcast_to(identity(E), E[:, 0].shape)
        by_sample = E.swapaxes(0, 1)
        _, prefix = lax.scan(lambda D, E: (mm(D, E), D), unit, by_sample)
        _, suffix = lax.scan(lambda D, E: (mm(E, D), mm(E, D)), unit, by_sample, reverse=True)
        return cls(w, E, g, G, cov, prefix.swapaxes(0, 1), suffix.swapaxes(0, 1))

    @property
    def total(self) -> Float[Array, "blocks l l"]:
        return self.suffix[:, 0]


def cut(x: Float[Array, "time ..."], count: int, size: int) -> Array:
    """`count` blocks of `size` samples, filled up with the last sample."""
    filler = jnp.broadcast_to(x[-1], (count * size - len(x), *x.shape[1:]))
    return jnp.concatenate([x, filler]).reshape(count, size, *x.shape[1:])
