"""The squared Hellinger distance."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics.linalg import Matrix, Vector, factor, identity, mm, mv, sum_last
from .base import AbstractDivergence
from .relative_entropy import entropy, standard_entropy


class Hellinger(AbstractDivergence):
    """1 - ∫ √(p q): symmetric, and between 0 and 1, so no single event can dominate."""

    def gaussian(self, shift: Vector, excess: Matrix) -> Float[Array, "*batch"]:
        return -jnp.expm1(-_bhattacharyya(shift, excess))

    def discrete(
        self, p: Float[Array, "*batch points"], q: Float[Array, "*batch points"]
    ) -> Float[Array, "*batch"]:
        return ((jnp.sqrt(p) - jnp.sqrt(q)) ** 2).sum(-1) / 2


def _bhattacharyya(shift: Vector, excess: Matrix) -> Float[Array, "*batch"]:
    """-log ∫ √(p q), from the relative entropy of each covariance from their mean, so that
    it cannot round below zero."""
    signal, narrow, _ = standard_entropy(shift, excess / 2)
    _, wide, _ = entropy(shift, identity(excess) + excess, identity(excess) + excess / 2)
    return signal / 4 + (narrow + wide) / 2


def conditional_hellinger(shift: Vector, excess: Matrix, given: int) -> Float[Array, "*batch"]:
    """The distance of the later components given the first, averaged over p's values of those."""
    o, c = slice(given), slice(given, None)
    slope = factor(identity(excess[..., o, o]) + excess[..., o, o]).solve(excess[..., o, c]).mT
    shift, rest = (
        shift[..., c] - mv(slope, shift[..., o]),
        excess[..., c, c] - mm(slope, excess[..., o, c]),
    )
    # q's conditional mean is Gaussian under p, so the average has a closed form.
    middle = identity(rest) + rest / 2
    widened = factor(middle + mm(slope, slope.mT) / 4)
    spread = sum_last(jnp.log(widened.pivots / factor(middle).pivots)) / 2
    offset = sum_last(mv(widened.lower_inverse, shift) ** 2 / widened.pivots) / 8
    return -jnp.expm1(-(_bhattacharyya(0 * shift, rest) + jnp.maximum(spread, 0) + offset))
