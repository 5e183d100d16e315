"""Tapers that keep a small ensemble from trusting distant correlations."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._base.arrays import as_float, is_traced


def gaspari_cohn(distances: Any, radius: Any) -> Float[Array, "..."]:
    """The taper of Gaspari and Cohn (1999): 1 at distance 0, and 0 from twice `radius`.

    Applied to the distances between a model's variables, it gives a `localization`.
    """
    radius = as_float(radius, "`radius`")
    if not is_traced(radius) and not (radius > 0).all():
        raise ValueError(f"`radius` must be positive, not {radius}.")
    r = jnp.abs(as_float(distances, "`distances`")) / radius
    inner = 1 + r**2 * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    r = jnp.clip(r, 1, 2)
    outer = (2 - r) ** 4 * (r**2 + 2 * r - 1 / 2) / (12 * r)
    return jnp.where(r > 1, outer, inner)
