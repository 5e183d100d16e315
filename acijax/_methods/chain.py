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
from .._inputs.gaussian import Gaussian
from .._numerics.linalg import (
    SMALL,
    cholesky,
    clipped,
    diagonal,
    identity,
    mm,
    mv,
    sandwich,
    with_diagonal,
)
from .._numerics.padding import length_for, padded
from .._numerics.schedules import Schedule
from .links import Column, Link, columns


class Balanced(NamedTuple):
    """A chain in coordinates where the filter's covariance is at most I.

    In the adjoint form products cancel under a vague prior, and the gain form does not
    exist for a singular filter. Here nothing does either, and no entry has units.
    """

    row: Float[Array, "*time l l"]
    transfer: Float[Array, "*time l l"]
    mean: Float[Array, "*time l"]  # λ
    cov: Float[Array, "*time l l"]  # Λ
    information: Float[Array, "*time l l"]  # Pᵀ R⁻¹ P


class Chain(eqx.Module):
    """The filter and the smoother at every sample, and how each sample leads to the next.

    Without an `adjoint` it is in the gain form. At the last sample T = I and Λ = 0. The smoother
    need not be `stored` if it follows from the adjoint without cancelling.
    """

    filter: Gaussian
    stored: Gaussian | None
    transfer: Float[Array, "time l l"]
    adjoint: Column | None
    focus: Focus

    @classmethod
    def from_gains(cls, filter: Gaussian, links: Link, focus: Focus) -> "Chain":
        """From a link for each sample, of which the last is ignored."""
        samples, size = filter.mean.shape
        active = jnp.arange(samples) < samples - 1
        gap = columns(links, active, links.nothing(), Schedule.choose(samples, size, None))
        smoother = Gaussian(filter.mean + gap.mean, filter.cov - gap.cov)
        return cls(filter, smoother, links.only(active).transfer, None, focus)

    @property
    def smoother(self) -> Gaussian:
        if self.stored is not None:
            return self.stored
        assert self.adjoint is not None
        return smoothed(self.filter, self.adjoint)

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
        (mu, R), (m, S) = ((x.mean, x.cov) for x in (self.filter, self.smoother))
        if self.adjoint is None:
            root, whiten, _ = cholesky(R)
            transfer = mm(mm(whiten, self.transfer), _ahead(root))
            unit = jnp.broadcast_to(identity(R), R.shape)
            return Balanced(root, transfer, mv(whiten, m - mu), sandwich(whiten, R - S), unit)
        # Whiten V = R + Θ, where the diagonal Θ is as much variance as later data can
        # resolve. V is well conditioned where R is singular, and is R where that is vague.
        pull, resolved = self.adjoint
        variances = lax.stop_gradient(diagonal(R))
        theta = variances / (1 + variances * jnp.abs(lax.stop_gradient(diagonal(resolved))))
        root, whiten, _ = cholesky(with_diagonal(R, theta))
        # V Λ V, in which R Λ R would cancel and R - S does not.
        cross = theta[..., None] * (mm(R, resolved).mT + resolved * theta[..., None, :] / 2)
        row, cov = mm(R, whiten.mT), sandwich(whiten, R - S + cross + cross.mT)
        transfer = mm(mm(root.mT, self.transfer), _ahead(whiten).mT)
        return Balanced(row, transfer, mv(root.mT, pull), cov, mm(whiten, row))

    def rows(self, row: Float[Array, "*time l l"], focus: Focus | None = None) -> Rows:
        """The cause's part of the row factors, standardised by its smoother."""
        focus = focus or self.focus
        whitening = focus.whitening(self.smoother.cov, definite=self.adjoint is None)
        return whitening.times(row[..., : focus.size, :])


def smoothed(filter: Gaussian, adjoint: Column) -> Gaussian:
    R = filter.cov
    return Gaussian(filter.mean + mv(R, adjoint.mean), clipped(R - mm(mm(R, adjoint.cov), R)))


def _ahead(x: Float[Array, "*batch time l l"]) -> Float[Array, "*batch time l l"]:
    return jnp.concatenate([x[..., 1:, :, :], x[..., -1:, :, :]], -3)
