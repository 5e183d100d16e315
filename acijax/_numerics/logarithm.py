"""The logarithm inside every Gaussian divergence, as a polynomial.

XLA calls the C library for each float64 logarithm on a CPU, which would dominate CIR.
This form vectorises, and does not cancel for small arguments.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float


@jax.custom_jvp
def log_excess(u: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log(1 + u) - u / (1 + u): never negative, and NaN unless u > -1.

    It is twice the divergence of a Gaussian from one with 1 + u times its variance.
    """
    info = np.finfo(u.dtype)
    integer = np.dtype(f"int{info.bits}")
    w = 1 + u
    # w = 2^k (1 + x), with 1 + x between √½ and √2.
    bits = lax.bitcast_convert_type(w, integer)
    k = (bits - np.array(math.sqrt(0.5), u.dtype).view(integer)) >> info.nmant
    near = k == 0
    # A product, which has a derivative: JAX drops the rule below from a loop once differentiated.
    scale = lax.bitcast_convert_type((info.maxexp - 1 - k) << info.nmant, u.dtype)
    x = jnp.where(near, u, w * scale - 1)
    # log(1 + x) = 2 (z + z³/3 + z⁵/5 + ...), with z = x / (2 + x).
    shared = 1 / ((2 + x) * w)
    z = x * w * shared
    series = _polynomial([2 / n for n in range(3, 21 if info.bits == 64 else 11, 2)], z * z)
    # For k = 0, 2 z - u / w simplifies to a product.
    far = k.astype(u.dtype) * math.log(2) + 2 * z - u * (2 + x) * shared
    head = jnp.where(near, u * u * shared, far)
    return jnp.where(w > 0, head + series * (z * z * z), jnp.nan)


@log_excess.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (u,), (du,) = primals, tangents
    reciprocal = 1 / (1 + u)
    return log_excess(u), u * reciprocal * reciprocal * du


def _polynomial(coefficients: list[float], x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The constant comes first. Even and odd powers are two chains, which a CPU runs at once."""
    square = x * x
    even, odd = (
        functools.reduce(lambda total, c: total * square + c, coefficients[start::2][::-1])
        for start in (0, 1)
    )
    return even + x * odd
