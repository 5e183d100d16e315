"""The relative entropy of one Gaussian from another."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ._linalg import Factors, Matrix, Vector, dot, factor, mm, mv, sum_last
from ._logarithm import log_excess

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
    left = right = _whitened(shift, p, q)
    if not symmetric:
        transposed = (factor(x.mT, symmetric=False) for x in (cov, reference))
        right = _whitened(shift, *transposed)
    precision = 1 / q.pivots
    signal = dot(left[0] * right[0], precision)
    dispersion = sum_last(log_excess((q.pivots - p.pivots) / p.pivots))
    if shift.shape[-1] > 1:
        dispersion += dot(mv(left[1] * right[1], p.pivots), precision)
    positive = sum_last(jnp.where(q.pivots > 0, 0.0, jnp.nan))
    return signal / 2, dispersion / 2 + positive


def _whitened(shift: Vector, p: Factors, q: Factors) -> tuple[Vector, Matrix]:
    return mv(q.lower_inverse, shift), mm(q.lower_inverse, p.lower - q.lower)
