"""The relative entropy: the paper's divergence, and the default."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics.linalg import Factors, Matrix, Vector, factor, identity, mm, mv, sum_last
from .._numerics.logarithm import log_excess
from .base import AbstractDivergence


class Parts(NamedTuple):
    """A relative entropy's parts from the means and from the covariances, and what it
    is `expected` to be if q is p's prior: half the log ratio of their determinants."""

    signal: Float[Array, "*batch"]
    dispersion: Float[Array, "*batch"]
    expected: Float[Array, "*batch"]

    @property
    def total(self) -> Float[Array, "*batch"]:
        return self.signal + self.dispersion


class RelativeEntropy(AbstractDivergence):
    """The Kullback–Leibler divergence ∫ p log(p / q), in nats."""

    def gaussian(self, shift: Vector, excess: Matrix) -> Float[Array, "*batch"]:
        return standard_entropy(shift, excess).total

    def discrete(
        self, p: Float[Array, "*batch points"], q: Float[Array, "*batch points"]
    ) -> Float[Array, "*batch"]:
        return _mass_entropy(p, q).sum(-1)


def standard_entropy(shift: Vector, excess: Matrix, given: int = 0) -> Parts:
    """KL(N(0, I) ‖ N(shift, I + excess)).

    Each component adds its divergence given those before it. So leaving out the first
    `given` is the chain rule's mean divergence of the rest given those, with nothing
    subtracted.
    """
    if shift.shape[-1] == 1:
        u = excess[..., 0, 0]
        dispersion = log_excess(u) / 2
        return Parts(shift[..., 0] ** 2 / (2 + 2 * u), dispersion, dispersion + u / (2 + 2 * u))
    q = factor(identity(excess) + excess)
    mixing = sum_last((q.lower_inverse - identity(excess)) ** 2)
    return _summed(mv(q.lower_inverse, shift) ** 2, mixing, q.pivots - 1, q.pivots, given)


def entropy(
    shift: Vector, cov: Matrix, reference: Matrix, given: int = 0, *, symmetric: bool = True
) -> Parts:
    """The same for KL(N(0, cov) ‖ N(shift, reference)), both positive definite.

    `symmetric=False` follows the usual formula for the slightly asymmetric matrices of
    the published online smoother.
    """
    p, q = factor(cov, symmetric=symmetric), factor(reference, symmetric=symmetric)
    left = right = _whitened(shift, p, q)
    if not symmetric:
        right = _whitened(shift, *(factor(x.mT, symmetric=False) for x in (cov, reference)))
    mixing = mv(left[1] * right[1], p.pivots) + jnp.where(q.pivots > 0, 0.0, jnp.nan)
    return _summed(left[0] * right[0], mixing, (q.pivots - p.pivots) / p.pivots, q.pivots, given)


def _whitened(shift: Vector, p: Factors, q: Factors) -> tuple[Vector, Matrix]:
    return mv(q.lower_inverse, shift), mm(q.lower_inverse, p.lower - q.lower)


def _summed(squares: Vector, mixing: Vector, growth: Vector, pivots: Vector, given: int) -> Parts:
    """No term can round below zero, and equal distributions give exactly zero."""
    excess = log_excess(growth)
    terms = squares / pivots, excess + mixing / pivots, excess + growth / (1 + growth)
    return Parts(*(sum_last(x[..., given:]) / 2 for x in terms))


@jax.custom_jvp
def _mass_entropy(p: Float[Array, "*shape"], q: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """p log(p / q) - p + q, which is never negative."""
    low, high = jnp.minimum(p, q), jnp.maximum(p, q)
    far = p * (jnp.log(p / q) - 1) + q
    gap = high - low
    excess = p * log_excess(jnp.minimum(gap / low, 1e6))
    return jnp.where(gap > 1e6 * low, far, jnp.where(p > q, excess, gap * (gap / q) - excess))


@_mass_entropy.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (p, q), (dp, dq) = primals, tangents
    return _mass_entropy(p, q), jnp.log(p / q) * dp + (1 - p / q) * dq
