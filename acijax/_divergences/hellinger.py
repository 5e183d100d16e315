"""The squared Hellinger distance."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics.linalg import Matrix, Vector, identity
from .base import AbstractDivergence
from .relative_entropy import entropy, standard_entropy


class Hellinger(AbstractDivergence):
    """1 - ∫ √(p q): symmetric, and between 0 and 1, so no single event can dominate."""

    def gaussian(self, shift: Vector, excess: Matrix) -> Float[Array, "*batch"]:
        # Bhattacharyya's distance, from the relative entropies of each covariance from
        # their mean, so that it cannot round below zero.
        unit = identity(excess)
        signal, narrow = standard_entropy(shift, excess / 2)
        _, wide = entropy(shift, unit + excess, unit + excess / 2)
        return -jnp.expm1(-(signal / 4 + (narrow + wide) / 2))

    def discrete(
        self, p: Float[Array, "*batch points"], q: Float[Array, "*batch points"]
    ) -> Float[Array, "*batch"]:
        return ((jnp.sqrt(p) - jnp.sqrt(q)) ** 2).sum(-1) / 2
