"""The chain: what every Gaussian method yields, and all that ACI, lags and CIR need.

With a row factor P, transfer matrices T and a column pair (λ, Λ), let
D(j, n) = P_j T_j ⋯ T_{n-1}. Then y_j, given the record up to n, has the smoother's mean
less D λ_n, and the smoother's covariance plus D Λ_n Dᵀ.

| Form    | P | T  | λ, Λ                                   | From |
|---------|---|----|----------------------------------------|------|
| adjoint | R | Ψᵀ | the adjoint                            | `Kalman` |
| gain    | I | E  | the gaps g and -G, smoother less filter | `KalmanBucy`, `Ensemble` |
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._divergences.focus import Focus, Rows
from .._execution.plan import ChainSizes, Plan
from .._inputs.gaussian import Gaussian
from .._numerics.linalg import SMALL, cholesky, diagonal, identity, mm, mv, sandwich, with_diagonal
from .._numerics.smoother_step import Adjoint, SmootherElement
from .adjoints import adjoints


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
    root: Float[Array, "*time l l"] | None  # the inverse of `whiten`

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

    Without an `adjoint` it is in the gain form. At the last sample T = I and Λ = 0.
    """

    filter: Gaussian
    smoother: Gaussian
    transfer: Float[Array, "time l l"]
    adjoint: Adjoint | None
    focus: Focus

    @staticmethod
    def from_elements(
        filter: Gaussian, elements: SmootherElement, focus: Focus, plan: Plan
    ) -> "Chain":
        """In the gain form, from an element for each sample, of which the last is ignored."""
        samples = len(filter.mean)
        elements = elements.only(jnp.arange(samples) < samples - 1)
        gap = adjoints(elements, elements.last_adjoint(), plan.schedule_for(samples))
        smoother = Gaussian(filter.mean + gap.vector, filter.cov - gap.matrix)
        return Chain(filter, smoother, elements.transfer, None, focus)

    @property
    def sizes(self) -> ChainSizes:
        (samples, state), focus = self.filter.mean.shape, self.focus
        low_rank = isinstance(self, LowRankChain)
        return ChainSizes(samples, state, focus.causes, focus.given, focus.is_entropy, low_rank)

    @property
    def definite(self) -> bool:
        """Whether a covariance that is not positive definite is a fault. The gain form comes from
        inverting them, unless it holds observed variables, which are certain at exact samples."""
        return self.adjoint is None and not self.focus.given

    def map(self, fn: Callable[[Any], Any]) -> Self:
        """With `fn` of the tree of its arrays that run in time."""
        return dataclasses.replace(fn(dataclasses.replace(self, focus=None)), focus=self.focus)

    def balanced(self) -> Balanced:
        mu, R, m, S = self.filter.mean, self.filter.cov, self.smoother.mean, self.smoother.cov
        if self.adjoint is None:
            root, whiten, _ = cholesky(R)
            transfer = mm(mm(whiten, self.transfer), _ahead(root))
            return Balanced(transfer, mv(whiten, m - mu), sandwich(whiten, R - S), root, None, None)
        # Whiten V = R + Θ, where the diagonal Θ is as much variance as later data can
        # resolve. V is well conditioned where R is singular, and is R where that is vague.
        vector, matrix = self.adjoint
        variances = lax.stop_gradient(diagonal(R))
        theta = variances / (1 + variances * jnp.abs(lax.stop_gradient(diagonal(matrix))))
        root, whiten, _ = cholesky(with_diagonal(R, theta))
        # V Λ V, in which R Λ R would cancel and R - S does not.
        cross = theta[..., None] * (mm(R, matrix).mT + matrix * theta[..., None, :] / 2)
        cov = sandwich(whiten, R - S + cross + cross.mT)
        transfer = mm(mm(root.mT, self.transfer), _ahead(whiten).mT)
        return Balanced(transfer, mv(root.mT, vector), cov, R, whiten, root)

    def rows(self, balanced: Balanced, focus: Focus | None = None) -> Rows:
        """The cause's part of the row factors, standardised by its smoother."""
        focus = focus or self.focus
        whitening = focus.whitening(self.smoother.cov, definite=self.definite)
        return whitening.times(balanced.row(focus.size))


class LowRankChain(Chain):
    """An adjoint chain that also has a `root` of few rows, with which

        Λ_j = root_jᵀ root_j + T_j Λ_{j+1} T_jᵀ.

    Its ranges need no product with a matrix of the state's size for each lag.
    """

    root: Float[Array, "time k l"]

    @staticmethod
    def suits(focus: Focus) -> bool:
        """With many causes, factoring each cell's own matrix is the work."""
        return focus.causes <= SMALL and not focus.given


def _ahead(x: Float[Array, "*batch time m l"]) -> Float[Array, "*batch time m l"]:
    return jnp.concatenate([x[..., 1:, :, :], x[..., -1:, :, :]], -3)
