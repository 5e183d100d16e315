"""Gaussian elimination on stacks of larger matrices, as loops of rank-one updates.

LAPACK is no faster at these sizes, and in jaxlib 0.10 its batched CPU calls wait on the
thread pool that runs them, so that as many at once as there are cores never return.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

Square = Float[Array, "*batch n n"]
Triple = tuple[Square, Float[Array, "*batch n"], Square]

_PANEL = 24  # the most rows that are eliminated one by one
_FEW = 256  # entries, which take less time to copy than a branch does
_BRIEF = 6  # rows, which are too few to repay compiling that branch
_mm = functools.partial(jnp.matmul, precision="highest")


def reciprocal(pivots: Float[Array, "..."], floor: float | None) -> Float[Array, "..."]:
    """1 / pivots, but zero for any that is at most `floor`."""
    if floor is None:
        return 1 / pivots
    dead = pivots <= floor
    return jnp.where(dead, 0, 1) / jnp.where(dead, 1, pivots)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def eliminate(x: Square, symmetric: bool, floor: float | None = None) -> Triple:
    """L, d and L⁻¹, where x = L diag(d) U and L and U are unit triangles.

    A pivot that is at most `floor` eliminates nothing.
    """
    if symmetric and x.shape[-1] > _PANEL:
        return _by_panels(x, floor)
    packed = _packed(x, floor)
    pivots = jnp.diagonal(packed, axis1=-2, axis2=-1)
    scaled = (packed if symmetric else _packed(x.mT, floor)).mT
    unit = jnp.eye(x.shape[-1], dtype=x.dtype)
    lower = jnp.tril(scaled, -1) * reciprocal(pivots, floor)[..., None, :] + unit
    return lower, pivots, jnp.tril(packed, -1) + unit


def _by_panels(x: Square, floor: float | None) -> Triple:
    """The same for a symmetric x, with most of the work in matrix products, and in a loop so
    that the program does not grow with x."""
    n, axis = x.shape[-1], x.ndim - 1
    count = math.ceil(n / _PANEL)
    width = math.ceil(n / count)
    index, spare = jnp.arange(count * width)[:, None], (0, count * width - n)
    x = jnp.pad(x, [(0, 0)] * (x.ndim - 2) + [spare] * 2) + ((index == index.T) & (index >= n))

    def clear(packed: Square, start: Array) -> tuple[Square, tuple[Array, Array]]:
        """`packed` has L⁻¹ in the columns before `start`, and what is left of x in the rest."""
        rows = lax.dynamic_slice_in_dim(packed, start, width, axis - 1)
        own, pivots, inverse = eliminate(
            lax.dynamic_slice_in_dim(rows, start, width, axis), True, floor
        )
        inside, below = (start <= index) & (index < start + width), index >= start + width
        rows = _mm(inverse, jnp.where(inside.T, index.T == start + index[:width], rows))
        lower = jnp.where(below, rows.mT, 0) * reciprocal(pivots, floor)[..., None, :]
        packed = jnp.where(inside.T, 0, packed) - _mm(lower, rows)
        packed = lax.dynamic_update_slice_in_dim(packed, rows, start, axis - 1)
        return packed, (lax.dynamic_update_slice_in_dim(lower, own, start, axis - 1), pivots)

    packed, (lower, pivots) = lax.scan(clear, x, width * jnp.arange(count))
    lower, pivots = (jnp.moveaxis(y, 0, -2) for y in (lower, pivots))
    lower, pivots = lower.reshape(x.shape), pivots.reshape(x.shape[:-1])
    return lower[..., :n, :n], pivots[..., :n], jnp.tril(packed)[..., :n, :n]


def _packed(x: Square, floor: float | None) -> Square:
    """diag(d) U on and above the diagonal, and L⁻¹ below it."""
    n = x.shape[-1]
    i, j = jnp.arange(n)[:, None, None], jnp.arange(n)[:, None]

    def edges(k: Array, x: Array) -> tuple[Array, Array]:
        row, column = (lax.dynamic_index_in_dim(x, k, axis) for axis in (0, 1))
        pivot = lax.dynamic_index_in_dim(row, k, 1)
        if floor is not None:
            pivot = jnp.where(pivot <= floor, jnp.inf, pivot)
        return row, jnp.where(i > k, column, 0) / pivot

    def edges_apart(k: Array, x: Array) -> tuple[Array, Array]:
        """The branch is always taken. It keeps these reads out of the update's kernel, which a CPU
        can then run in place, in half the time."""
        zeros = jnp.zeros_like(x[:1]), jnp.zeros_like(x[:, :1])
        return lax.cond(k < n, edges, lambda *_: zeros, k, x)

    def clear(k: Array, x: Float[Array, "n n stack"]) -> Array:
        if x.size <= _FEW or n <= _BRIEF:
            row, multiplier = edges(k, x)
        else:
            row, multiplier = lax.platform_dependent(k, x, cpu=edges_apart, default=edges)
        return jnp.where((i > k) & (j == k), -multiplier, x - multiplier * row)

    # The stack's axis goes last, where it fills vector registers.
    stack = jnp.moveaxis(x.reshape(-1, n, n), 0, -1)
    return jnp.moveaxis(lax.fori_loop(0, n - 1, clear, stack), -1, 0).reshape(x.shape)


@eliminate.defjvp
def _(
    symmetric: bool, floor: float | None, primals: tuple[Square], tangents: tuple[Square]
) -> tuple[Triple, Triple]:
    (x,), (dx,) = primals, tangents
    lower, pivots, inverse = eliminate(x, symmetric, floor)
    right = inverse if symmetric else eliminate(x.mT, symmetric, floor)[2]
    middle = _mm(_mm(inverse, dx), right.mT)
    below = jnp.tril(middle, -1) * reciprocal(pivots, floor)[..., None, :]
    d_pivots = jnp.diagonal(middle, axis1=-2, axis2=-1)
    return (lower, pivots, inverse), (_mm(lower, below), d_pivots, -_mm(below, inverse))


@jax.custom_jvp
def invert(x: Square) -> Square:
    """x⁻¹, by Gauss–Jordan elimination with partial pivoting."""
    n = x.shape[-1]
    index = jnp.arange(n)[:, None]

    def clear(k: Array, both: Float[Array, "*batch n 2*n"]) -> Array:
        column = lax.dynamic_index_in_dim(both, k, both.ndim - 1)
        best = jnp.argmax(jnp.where(index >= k, jnp.abs(column), -1), -2, keepdims=True)
        row = jnp.take_along_axis(both, best, -2)
        row = row / lax.dynamic_index_in_dim(row, k, both.ndim - 1)
        displaced = lax.dynamic_index_in_dim(both, k, both.ndim - 2)
        both = jnp.where(index == best, displaced, both)
        column = lax.dynamic_index_in_dim(both, k, both.ndim - 1)
        return jnp.where(index == k, row, both - column * row)

    unit = jnp.broadcast_to(jnp.eye(n, dtype=x.dtype), x.shape)
    return lax.fori_loop(0, n, clear, jnp.concatenate([x, unit], -1))[..., n:]


@invert.defjvp
def _(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Square, Square]:
    inverse = invert(*primals)
    return inverse, -_mm(_mm(inverse, *tangents), inverse)
