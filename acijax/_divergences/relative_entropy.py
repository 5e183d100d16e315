"""The relative entropy of one Gaussian from another."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._inputs.gaussian import Gaussian
from .._numerics.linalg import Factors, Matrix, Vector, dot, factor, mm, mv, sum_last
from .._numerics.logarithm import log_excess

Parts = tuple[Float[Array, "*batch"], Float[Array, "*batch"]]


def relative_entropy(
    shift: Vector, cov: Matrix, reference: Matrix, *, symmetric: bool = True
) -> Parts:
    """The signal and dispersion of KL(N(shift, cov) ‖ N(0, reference)).

    Both are sums of squares of differences between triangular factors, so neither
    can round below zero, and equal covariances give exactly zero. They are NaN unless
    both covariances are positive definite. `symmetric=False` follows the usual formula
    for the slightly asymmetric matrices of the published online smoother.
    """
    p, q = factor(cov, symmetric=symmetric), factor(reference, symmetric=symmetric)
    if symmetric:
        return factored_entropy(shift, p, q)
    transposed = (factor(x.mT, symmetric=False) for x in (cov, reference))
    return _parts(_whitened(shift, p, q), _whitened(shift, *transposed), p, q)


def marginal_entropy(p: Gaussian, q: Gaussian, n: int, *, symmetric: bool = True) -> Parts:
    """The same for KL(p ‖ q) on the first `n` components."""
    shift = (p.mean - q.mean)[..., :n]
    return relative_entropy(shift, p.cov[..., :n, :n], q.cov[..., :n, :n], symmetric=symmetric)


def factored_entropy(shift: Vector, p: Factors, q: Factors) -> Parts:
    """The same, from the factors of two symmetric covariances."""
    whitened = _whitened(shift, p, q)
    return _parts(whitened, whitened, p, q)


def _parts(
    left: tuple[Vector, Matrix], right: tuple[Vector, Matrix], p: Factors, q: Factors
) -> Parts:
    precision = 1 / q.pivots
    signal = dot(left[0] * right[0], precision)
    dispersion = sum_last(log_excess((q.pivots - p.pivots) / p.pivots))
    if precision.shape[-1] > 1:
        dispersion += dot(mv(left[1] * right[1], p.pivots), precision)
    positive = sum_last(jnp.where(q.pivots > 0, 0.0, jnp.nan))
    return signal / 2, dispersion / 2 + positive


def _whitened(shift: Vector, p: Factors, q: Factors) -> tuple[Vector, Matrix]:
    return mv(q.lower_inverse, shift), mm(q.lower_inverse, p.lower - q.lower)
