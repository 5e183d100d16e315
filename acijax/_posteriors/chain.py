"""The chain: what every Gaussian method yields, and all that ACI, lags and CIR need.

With a row factor P, transfer matrices T and a column pair (λ, Λ), let
D(j, n) = P_j T_j ⋯ T_{n-1}. Then y_j, given the record up to n, has the smoother's mean
less D λ_n, and the smoother's covariance plus D Λ_n Dᵀ.

| Form    | P | T  | λ, Λ                                   | From |
|---------|---|----|----------------------------------------|------|
| adjoint | R | Ψᵀ | the adjoint                            | `Kalman` |
| gain    | I | E  | the gaps g and -G, smoother less filter | `KalmanBucy`, `Ensemble` |
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._base.arrays import is_eager, replaced
from .._divergences.focus import Focus, Rows
from .._execution.padding import length_for, padded
from .._execution.schedules import Schedule
from .._inputs.gaussian import Gaussian
from .._numerics.linalg import (
    SMALL,
    cholesky,
    clipped,
    diagonal,
    identity,
    inverse_deviations,
    mm,
    mv,
    sandwich,
    with_diagonal,
)
from .._numerics.smoother_step import Adjoint, SmootherElement, adjoints


class Balanced(NamedTuple):
    """A chain in coordinates where the filter's variances are at most one.

    In the adjoint form products cancel under a vague prior, and the gain form does not
    exist for a singular filter. Here nothing does either, and no entry has units.
    """

    transfer: Float[Array, "*time l l"]
    mean: Float[Array, "*time l"]  # λ
    cov: Float[Array, "*time l l"]  # Λ
    # P = left whitenᵀ stays in factors, since most samples need only the cause's rows of it.
    left: Float[Array, "*time l l"]
    whiten: Float[Array, "*time l l"] | None  # in the gain form, P = left
    root: Float[Array, "*time k l"] | None = None  # as in `Chain`

    def row(self, count: int | None = None) -> Float[Array, "*time count l"]:
        """P, or its first `count` rows."""
        left = self.left[..., :count, :]
        return left if self.whiten is None else mm(left, self.whiten.mT)

    @property
    def information(self) -> Float[Array, "*time l l"]:
        """Pᵀ R⁻¹ P."""
        if self.whiten is None:
            return jnp.broadcast_to(identity(self.left), self.left.shape)
        return mm(self.whiten, self.row())


class Chain(eqx.Module):
    """The filter and the smoother at every sample, and how each sample leads to the next.

    Without an `adjoint` it is in the gain form. At the last sample T = I and Λ = 0. The smoother
    need not be `stored` if it follows from the adjoint without cancelling. Lags can then use a
    `root` of few rows, with which Λ_j = root_jᵀ root_j + T_j Λ_{j+1} T_jᵀ.
    """

    filter: Gaussian
    stored: Gaussian | None
    transfer: Float[Array, "time l l"]
    adjoint: Adjoint | None
    focus: Focus
    root: Float[Array, "time k l"] | None = None

    @classmethod
    def from_gains(cls, filter: Gaussian, elements: SmootherElement, focus: Focus) -> "Chain":
        """From a link for each sample, of which the last is ignored."""
        samples, size = filter.mean.shape
        elements = elements.only(jnp.arange(samples) < samples - 1)
        gap = adjoints(elements, elements.nothing(), Schedule.choose(samples, size, None))
        smoother = Gaussian(filter.mean + gap.mean, filter.cov - gap.cov)
        return cls(filter, smoother, elements.transfer, None, focus)

    @property
    def smoother(self) -> Gaussian:
        return self._smoother(None)

    def _smoother(self, count: int | None) -> Gaussian:
        """Of at least the first `count` variables."""
        if self.stored is not None:
            return self.stored
        assert self.adjoint is not None
        return smoothed(self.filter, self.adjoint, count)

    @property
    def hurried(self) -> bool:
        """As for a `Question`."""
        return self.transfer.shape[-1] <= SMALL

    def map(self, fn: Callable[[Any], Any]) -> "Chain":
        """With `fn` of the tree of its arrays that run in time."""
        return replaced(fn(replaced(self, focus=None)), focus=self.focus)

    def padded(self) -> "Chain":
        """At one of a few lengths. Copies of the last sample add nothing to any lag."""
        length = length_for(*self.filter.mean.shape)
        return self.map(lambda x: padded(x, length)) if is_eager() else self

    def balanced(self) -> Balanced:
        if self.stored is None:
            return self._rescaled()
        (mu, R), (m, S) = ((x.mean, x.cov) for x in (self.filter, self.stored))
        if self.adjoint is None:
            root, whiten, _ = cholesky(R)
            transfer = mm(mm(whiten, self.transfer), _ahead(root))
            return Balanced(transfer, mv(whiten, m - mu), sandwich(whiten, R - S), root, None)
        # Whiten V = R + Θ, where the diagonal Θ is as much variance as later data can
        # resolve. V is well conditioned where R is singular, and is R where that is vague.
        adjoint_vector, adjoint_matrix = self.adjoint
        variances = lax.stop_gradient(diagonal(R))
        theta = variances / (1 + variances * jnp.abs(lax.stop_gradient(diagonal(adjoint_matrix))))
        root, whiten, _ = cholesky(with_diagonal(R, theta))
        # V Λ V, in which R Λ R would cancel and R - S does not.
        cross = theta[..., None] * (
            mm(R, adjoint_matrix).mT + adjoint_matrix * theta[..., None, :] / 2
        )
        cov = sandwich(whiten, R - S + cross + cross.mT)
        transfer = mm(mm(root.mT, self.transfer), _ahead(whiten).mT)
        return Balanced(transfer, mv(root.mT, adjoint_vector), cov, R, whiten)

    def _rescaled(self) -> Balanced:
        """Where nothing cancels it is enough to take out the units, which needs no product."""
        assert self.adjoint is not None
        (adjoint_vector, adjoint_matrix), R = self.adjoint, self.filter.cov
        shrink = inverse_deviations(R)
        grow, whiten = lax.stop_gradient(diagonal(R)) * shrink, identity(R) * shrink[..., None]
        transfer = grow[..., None] * self.transfer * _ahead(shrink[..., None, :])
        cov = grow[..., None] * adjoint_matrix * grow[..., None, :]
        root = None if self.root is None else self.root * grow[..., None, :]
        return Balanced(transfer, grow * adjoint_vector, cov, R, whiten, root)

    def rows(self, balanced: Balanced, focus: Focus | None = None) -> Rows:
        """The cause's part of the row factors, standardised by its smoother."""
        focus = focus or self.focus
        whitening = focus.whitening(self._smoother(focus.size).cov, definite=self.adjoint is None)
        return whitening.times(balanced.row(focus.size))


def smoothed(filter: Gaussian, adjoint: Adjoint, count: int | None = None) -> Gaussian:
    """The smoother, or that of the first `count` variables."""
    left, right = filter.cov[..., :count, :], filter.cov[..., :count]
    cov = left[..., :count] - mm(mm(left, adjoint.cov), right)
    return Gaussian(filter.mean[..., :count] + mv(left, adjoint.mean), clipped(cov))


def _ahead(x: Float[Array, "*batch time m l"]) -> Float[Array, "*batch time m l"]:
    return jnp.concatenate([x[..., 1:, :, :], x[..., -1:, :, :]], -3)
