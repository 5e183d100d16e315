"""Linear algebra on stacks of matrices, most of them tiny.

A library call costs far more than the arithmetic of a 3×3 matrix. Up to `SMALL`, the
operations here are written out elementwise, which XLA fuses into plain loops.
"""

import contextlib
import contextvars
import functools
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .elimination import eliminate, invert, reciprocal

SMALL = 6

Vector = Float[Array, "*batch n"]
Matrix = Float[Array, "*batch m n"]


_compact = contextvars.ContextVar("compact", default=False)


@contextlib.contextmanager
def compactly() -> Iterator[None]:
    """Trace few and small operations, with nothing written out.

    That suits a loop over single matrices, which has no stack to vectorise over: it runs
    as fast, and it and its derivatives compile several times sooner.
    """
    token = _compact.set(True)
    try:
        yield
    finally:
        _compact.reset(token)


def written_out(n: int) -> bool:
    return n <= (2 if _compact.get() else SMALL)


def total(terms: Iterable[Array]) -> Array:
    """`sum`, without the leading zero."""
    return functools.reduce(operator.add, terms)


def identity(like: Matrix) -> Float[Array, "n n"]:
    return jnp.asarray(np.eye(like.shape[-1]), like.dtype)


def take(x: Array, indices: Sequence[int], axis: int) -> Array:
    """Entries at fixed indices, as slices: XLA sees through those, unlike a gather."""
    runs: list[list[int]] = []
    for i in indices:
        if runs and runs[-1][1] == i:
            runs[-1][1] += 1
        else:
            runs.append([i, i + 1])
    parts = [lax.slice_in_dim(x, *run, axis=axis) for run in runs or [[0, 0]]]
    return jnp.concatenate(parts, axis)


def diagonal(a: Matrix) -> Vector:
    if a.shape[-1] > SMALL:
        return jnp.diagonal(a, axis1=-2, axis2=-1)
    if not written_out(a.shape[-1]):
        return jnp.where(np.eye(a.shape[-1], dtype=bool), a, 0).sum(-1)
    return jnp.stack([a[..., i, i] for i in range(a.shape[-1])], -1)


def sum_last(x: Vector) -> Float[Array, "*batch"]:
    if not (x.shape[-1] and written_out(x.shape[-1])):
        return x.sum(-1)
    return total(x[..., i] for i in range(x.shape[-1]))


def dot(x: Vector, y: Vector) -> Float[Array, "*batch"]:
    return sum_last(x * y)


def outer(x: Vector, y: Vector) -> Matrix:
    return x[..., :, None] * y[..., None, :]


def mm(a: Matrix, b: Matrix) -> Matrix:
    """a @ b."""
    inner = a.shape[-1]
    if inner == 1 or (0 < inner <= SMALL and max(a.shape[-2], b.shape[-1]) <= 2 * SMALL):
        if not written_out(inner):
            return (a[..., None] * b[..., None, :, :]).sum(-2)
        return total(a[..., :, k, None] * b[..., None, k, :] for k in range(inner))
    # A GPU would otherwise round float32 operands to ten bits.
    return jnp.matmul(a, b, precision="highest")


def mv(a: Matrix, x: Vector) -> Vector:
    """a @ x."""
    return mm(a, x[..., None])[..., 0]


def thin_mm(a: Float[Array, "*batch m k"], b: Float[Array, "*batch k n"]) -> Matrix:
    """a @ b. For a small k it fuses with what uses it, however large m and n are."""
    if a.shape[-1] > SMALL:
        return mm(a, b)
    return total(outer(a[..., i], b[..., i, :]) for i in range(a.shape[-1]))


def sandwich(a: Matrix, x: Matrix) -> Matrix:
    """a @ x @ aᵀ."""
    return mm(mm(a, x), a.mT)


class Factors(NamedTuple):
    """x = lower @ diag(pivots) @ upper, with unit triangles.

    `upper` is lowerᵀ if x is symmetric. The pivots are all positive exactly when a
    symmetric x is positive definite.
    """

    lower: Matrix
    pivots: Vector
    lower_inverse: Matrix

    @property
    def whiten(self) -> Matrix:
        """The inverse of the Cholesky factor, for positive definite x."""
        return self.lower_inverse / jnp.sqrt(self.pivots)[..., None]

    def solve(self, b: Matrix) -> Matrix:
        """x⁻¹ b, for symmetric x."""
        if self.pivots.shape[-1] == 1:
            return b / self.pivots[..., None]
        whitened = mm(self.lower_inverse, b) * (1 / self.pivots)[..., None]
        return mm(self.lower_inverse.mT, whitened)


def factor(x: Matrix, *, symmetric: bool = True, floor: float | None = None) -> Factors:
    """Gaussian elimination without exchanges. A pivot that is at most `floor` eliminates
    nothing."""
    n = x.shape[-1]
    if not written_out(n):
        return Factors(*eliminate(x, symmetric, floor))

    rest = [[x[..., i, j] for j in range(n)] for i in range(n)]
    unit = jnp.zeros_like(rest[0][0]), jnp.ones_like(rest[0][0])
    lower = [[unit[i == j] for j in range(n)] for i in range(n)]
    inverse = [row.copy() for row in lower]
    for k in range(n):
        for i in range(k + 1, n):
            if floor is None:
                lower[i][k] = rest[i][k] / rest[k][k]
            else:
                lower[i][k] = rest[i][k] * reciprocal(rest[k][k], floor)
            for j in range(k + 1, i + 1 if symmetric else n):
                above = rest[j][k] if symmetric else rest[k][j]
                rest[i][j] = rest[i][j] - lower[i][k] * above
            for j in range(k):
                inverse[i][j] = inverse[i][j] - lower[i][k] * inverse[k][j]
            inverse[i][k] = -lower[i][k]
    pivots = jnp.stack([rest[k][k] for k in range(n)], -1)
    return Factors(matrix(lower), pivots, matrix(inverse))


class Cholesky(NamedTuple):
    """x = root @ rootᵀ, and whiten @ x @ whitenᵀ is the identity; both are lower triangles.

    A component that the earlier ones determine, to rounding, is not `free`: it has a
    zero column in `root` and a zero row in `whiten`.
    """

    root: Matrix
    whiten: Matrix
    free: Bool[Array, "*batch n"]


def inverse_deviations(x: Matrix) -> Vector:
    """What scales a covariance to unit variances, and zero for none. It has no derivative."""
    least = 1e3 * float(jnp.finfo(x.dtype).tiny)
    return jnp.sqrt(reciprocal(lax.stop_gradient(diagonal(x)), least))


def cholesky(x: Matrix) -> Cholesky:
    """Of a symmetric matrix that need only be semi-definite, in any units."""
    variances, scale = lax.stop_gradient(diagonal(x)), inverse_deviations(x)
    floor = 8 * float(jnp.finfo(x.dtype).eps)
    lower, pivots, lower_inverse = factor(x * scale[..., None] * scale[..., None, :], floor=floor)
    free = ~(pivots <= floor)  # so that NaN goes through
    std = jnp.sqrt(jnp.where(free, pivots, 1))
    root = (variances * scale)[..., None] * lower * (free * std)[..., None, :]
    return Cholesky(root, (free / std)[..., None] * lower_inverse * scale[..., None, :], free)


def whitener(x: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of the Cholesky factor of one positive definite matrix."""
    return _by_lapack(x) if len(x) > SMALL else factor(x).whiten


@jax.custom_batching.custom_vmap
def _by_lapack(x: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """It has no reverse mode. A single matrix is safe with LAPACK, and in a filter's loop several
    times faster for it."""
    root = lax.linalg.cholesky(x, symmetrize_input=False)
    return lax.linalg.triangular_solve(root, identity(x), left_side=True, lower=True)


_by_lapack.def_vmap(lambda count, batched, x: (factor(x).whiten, batched[0]))


def semidefinite_inverse(x: Matrix) -> Matrix:
    """x⁻¹ on the components that are free, as `Cholesky` has them."""
    whiten = cholesky(x).whiten
    return mm(whiten.mT, whiten)


def root_of_power(
    x: Matrix, size: Callable[[Matrix], Array], squarings: int
) -> Float[Array, "*batch"]:
    """size(xⁿ)^(1/n), for n = 2^`squarings`. It falls to the largest eigenvalue as n grows."""

    def square(x: Matrix, power: Array) -> tuple[Matrix, Array]:
        scale = jnp.maximum(size(x), jnp.finfo(x.dtype).tiny)
        x = x / scale[..., None, None]
        return mm(x, x), scale**power

    return lax.scan(square, x, 0.5 ** jnp.arange(squarings + 1, dtype=x.dtype))[1].prod(0)


def with_diagonal(x: Matrix, extra: Vector) -> Matrix:
    """x + diag(extra)."""
    return x + identity(x) * extra[..., None]


def clipped(cov: Matrix) -> Matrix:
    """With zero for any variance that rounding has taken below it."""
    return jnp.where(np.eye(cov.shape[-1], dtype=bool) & (cov < 0), 0, cov)


def inverse(x: Matrix) -> Matrix:
    """x⁻¹, for x that need not be symmetric."""
    n = x.shape[-1]
    if n > 3:
        return invert(x)
    cofactors = adjugate(x)
    return cofactors * (1 / dot(x[..., 0, :], cofactors[..., :, 0]))[..., None, None]


def adjugate(x: Matrix) -> Matrix:
    """det(x) x⁻¹, up to 3×3."""
    n = x.shape[-1]
    if n == 1:
        return jnp.ones_like(x)
    if n == 2:
        return matrix([[x[..., 1, 1], -x[..., 0, 1]], [-x[..., 1, 0], x[..., 0, 0]]])

    def at(i: int, j: int) -> Array:
        return x[..., i % 3, j % 3]

    def cofactor(i: int, j: int) -> Array:
        return at(i + 1, j + 1) * at(i + 2, j + 2) - at(i + 1, j + 2) * at(i + 2, j + 1)

    return matrix([[cofactor(j, i) for j in range(3)] for i in range(3)])


def matrix(rows: Sequence[Sequence[Array]]) -> Matrix:
    return jnp.stack([jnp.stack(list(row), -1) for row in rows], -2)
