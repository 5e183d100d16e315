"""Paths from the smoother, drawn forward.

The later data have likelihood exp(h·y - y·K y / 2) at each sample. The next state, given this one
and all the data, is its step's Gaussian times that. No covariance is inverted, so the noise and
the prior may be singular.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Key

from ..._inputs.gaussian import Gaussian
from ..._numerics.filter_step import FilterElement, Moments, advance, condition, mirrored
from ..._numerics.linalg import cholesky, mm, mv


def _later_data(elements: FilterElement) -> Moments:
    """h and K at each sample."""

    def retreat(later: Moments, element: FilterElement) -> tuple[Moments, Moments]:
        earlier, _ = advance(later, element)
        return earlier, earlier

    nothing = jnp.zeros_like(elements.b[0]), jnp.zeros_like(elements.Q[0])
    return lax.scan(retreat, nothing, mirrored(elements), reverse=True)[1]


def smoothed_moments(filter: Gaussian, elements: FilterElement) -> Gaussian:
    """Those of the paths."""
    h, K = _later_data(elements)
    U = condition(filter.cov, K).U
    return Gaussian(filter.mean + mv(U, h - mv(K, filter.mean)), U)


def drawn_paths(
    prior: Gaussian, elements: FilterElement, keys: Key[Array, " draws"]
) -> Float[Array, "draws time l"]:
    h, K = _later_data(elements)
    # The step that leads to each sample. That to the first is the prior, whatever came before.
    first = jnp.zeros_like(prior.cov), prior.mean, prior.cov
    A, b, Q = (
        jnp.concatenate([x[None], later[:-1]]) for x, later in zip(first, elements[:3], strict=True)
    )
    U, W, _, _ = condition(Q, K)
    moves = mm(W.mT, A), b + mv(U, h - mv(K, b))
    roots = cholesky(U).root

    def one_path(key: Key[Array, ""]) -> Float[Array, "time l"]:
        def step(y: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
            y = mv(now[0], y) + now[1]
            return y, y

        pushes = moves[1] + mv(roots, jax.random.normal(key, b.shape))
        return lax.scan(step, jnp.zeros_like(prior.mean), (moves[0], pushes))[1]

    return jax.vmap(one_path)(keys)
