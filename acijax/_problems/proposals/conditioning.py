"""Standard normal noise, moved to where some Gaussian samples say that it was."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._numerics.linalg import cholesky, diagonal, factor, mm, mv, sum_last, with_diagonal


class Samples(NamedTuple):
    """`values` = H w + N(0, diag(errors)). One that is not `seen` is a zero of unit variance."""

    H: Float[Array, "k w"]
    values: Float[Array, " k"]
    errors: Float[Array, " k"]
    seen: Bool[Array, " k"]

    def only(self, seen: Bool[Array, " #k"]) -> "Samples":
        seen = self.seen & seen
        H, values = jnp.where(seen[:, None], self.H, 0), jnp.where(seen, self.values, 0)
        return Samples(H, values, jnp.where(seen, self.errors, 1), seen)


class Conditioned(NamedTuple):
    noise: Float[Array, " d"]
    log_density: Float[Array, ""]  # of the innovation, with that of each unseen zero left in
    log_ratio: Float[Array, ""]  # of the noise's own density, to that with which it was drawn


def conditioned(
    draws: Float[Array, " d"],
    G: Float[Array, "k d"],
    innovation: Float[Array, " k"],
    rest: Float[Array, "k k"],
) -> Conditioned:
    """Given that `innovation` = G noise + N(0, rest).

    It is a square-root update, with Andrews' gain, so it needs no further draws. `rest` may be
    singular, though `log_ratio` then has no meaning.
    """
    root, whiten, free = cholesky(mm(G, G.T) + rest)
    rest_root, standard = cholesky(rest).root, mv(whiten, innovation)
    summed = factor(with_diagonal(root + rest_root, 1.0 * ~free), symmetric=False)  # a triangle
    shrink = mm(summed.lower_inverse, G) / summed.pivots[:, None]
    noise = draws + mv(mm(whiten, G).T, standard - mv(shrink, draws))

    volume, rest_volume = (
        sum_last(jnp.log(jnp.where(free, diagonal(x), 1))) for x in (root, rest_root)
    )
    log_density = -(sum_last(standard**2) + len(G) * math.log(2 * math.pi)) / 2 - volume
    log_ratio = sum_last(draws**2 - noise**2) / 2 + rest_volume - volume
    return Conditioned(noise, jnp.where(free.all(), log_density, -jnp.inf), log_ratio)
