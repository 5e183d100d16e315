"""ACI and δ at one sample, from several weightings of the same particles.

Taken particle by particle, the relative entropy would grow without limit as their lines die out. So
the log ratio is expanded in a small basis, where the best bound of Donsker and Varadhan is the
relative entropy. Neighbouring particles are relatives, so the scatter between long runs of them
gives the Monte Carlo error, and with it the bound's bias.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._divergences.focus import Focus
from ..._inputs.gaussian import Gaussian
from ..._numerics.linalg import mm
from .basis import Basis
from .filtering import Offspring
from .tilts import Tilts, fit_tilts, product

_FAMILIES = 32
_LEAST_LEGS = 8
_RIDGE = 16.0  # the prior precision of a coefficient of the third degree or higher
_CLEAR = 3.0  # standard errors, within which of zero a δ is taken for zero


class Row(NamedTuple):
    filter: Gaussian
    smoother: Gaussian
    aci: Float[Array, ""]
    error: Float[Array, ""]
    delta: Float[Array, " lags"]
    survivors: Float[Array, ""]  # the effective number of particles in the smoother


class _Estimate(NamedTuple):
    """Relative entropies with their bias removed. To second order their noise is the sum of
    `influences`, plus half the sum of `pairs` between different families."""

    value: Float[Array, "*lags"]
    pairs: Float[Array, "*lags families families"]
    influences: Float[Array, " families"] | None = None

    @property
    def variance_at_zero(self) -> Float[Array, "*lags"]:
        return ((self.pairs * (1 - jnp.eye(_FAMILIES))) ** 2).sum((-2, -1)) / 2

    @property
    def is_clear(self) -> Bool[Array, "*lags"]:
        rounding = 100 * jnp.finfo(self.value.dtype).eps
        return self.value > _CLEAR * jnp.sqrt(self.variance_at_zero) + rounding

    @property
    def error(self) -> Float[Array, ""]:
        """The influences are those of a fitted ratio, so they count the second-order noise
        twice."""
        assert self.influences is not None
        floor = self.variance_at_zero
        return jnp.sqrt(jnp.maximum(_scatter(self.influences) - floor, floor / 2))


def measure(
    z: Float[Array, "l size"],
    filter: Float[Array, " size"],
    lagged: Float[Array, "lags size"],
    legs: list[int],
    focus: Focus,
    basis: Basis,
    key: PRNGKeyArray,
) -> Row:
    """`lagged` are the weights given the record for so many `legs` ahead. Their length is
    `padded_size`."""
    origin = z[:, jnp.argmax(filter)]
    # Measured from one particle, a variable that is known has exactly no variance.
    z = jnp.where(filter > 0, z - origin[:, None], 0)
    before = _moments(z, filter)
    features = basis(_standardised(z, before, _moments(z, lagged[-1]), focus))
    sums = jnp.concatenate([_by_family(filter[None], features), _by_family(lagged, features)])
    points, log_weights = _support(features, filter, lagged[-1], key)

    # By the chain rule, the conditional divergence is that on all, less that on what is given.
    counts = [basis.count, basis.count_of_given] if basis.given else [basis.count]
    # The fewer the survivors, the less they can say of a shape that is not Gaussian.
    ridge, means = _RIDGE * (lagged[-1] ** 2).sum() * basis.beyond_gaussian, sums.sum(1)[:, 1:]
    fits = [
        _Fit(
            fit_tilts(points[:p], log_weights, means[:, :p], ridge[:p]),
            sums[..., : 1 + p],
            points[:p],
        )
        for p in counts
    ]

    def conditional(estimate: Callable[[_Fit], _Estimate]) -> _Estimate:
        return functools.reduce(lambda *x: jax.tree.map(jnp.subtract, *x), map(estimate, fits))

    last = _far_enough(conditional(lambda fit: fit.delta(len(lagged))).is_clear, legs)
    smoother, delta = lagged[last - 1], conditional(lambda fit: fit.delta(last))
    aci, after = (
        conditional(lambda fit: fit.aci(last, features, filter, smoother)),
        _moments(z, smoother),
    )
    return Row(
        filter=Gaussian(origin + before.mean, before.cov),
        smoother=Gaussian(origin + after.mean, after.cov),
        aci=jnp.maximum(aci.value, 0),
        error=aci.error,
        delta=jnp.where(delta.is_clear & (jnp.arange(len(sums)) < last), delta.value, 0)[1:],
        survivors=1 / (smoother**2).sum(),
    )


def _standardised(
    z: Float[Array, "l size"], before: Gaussian, after: Gaussian, focus: Focus
) -> Float[Array, "variables size"]:
    """The focus's variables, under an even mixture of two distributions."""
    own, gap = slice(focus.size), (after.mean - before.mean) / 2
    whiten = focus.whitening((before.cov + after.cov) / 2 + jnp.outer(gap, gap), definite=False).Z
    return mm(whiten, z[own] - (before.mean + gap)[own, None])


def _far_enough(is_clear: Bool[Array, " 1+lags"], legs: list[int]) -> Int[Array, ""]:
    """Which weighting to take for the smoother, counting the filter. Each further leg adds noise,
    so it looks half as far again as the last at which anything clearly remains to be learnt."""
    ahead = np.array([0, *legs])
    wanted = jnp.maximum(1.5 * jnp.where(is_clear, ahead + 1, 0).max(), _LEAST_LEGS)
    return jnp.minimum((ahead < wanted).sum(), len(legs))


def padded_size(size: int) -> int:
    """So that the families are of equal length."""
    return size + -size % _FAMILIES


def _moments(z: Float[Array, "l size"], weights: Float[Array, " size"]) -> Gaussian:
    mean = (z * weights).sum(1)
    centred = z - mean[:, None]
    return Gaussian(mean, product(centred * weights, centred.T))


def _by_family(
    weights: Float[Array, "k size"], features: Float[Array, "p size"]
) -> Float[Array, "k families 1+p"]:
    """Each family's weight, and its weighted sum of each feature."""
    length = weights.shape[1] // _FAMILIES

    def one(family: Int[Array, ""]) -> Float[Array, "k 1+p"]:
        w, x = (
            lax.dynamic_slice_in_dim(y, family * length, length, 1) for y in (weights, features)
        )
        return jnp.hstack([w.sum(1, keepdims=True), product(w, x.T)])

    # XLA takes five times as long over these as one batched product.
    return lax.map(one, jnp.arange(_FAMILIES)).swapaxes(0, 1)


def _support(
    features: Float[Array, "p size"], filter: Array, smoother: Array, key: PRNGKeyArray
) -> tuple[Float[Array, "p points"], Float[Array, " points"]]:
    """A few particles that stand for the filter, with their log weights. They cover the smoother
    too, and the far tails, to which the moments are sensitive."""
    count = min(len(filter), int(16 * math.sqrt(len(filter))))
    chances = (filter + smoother) * (1 + (features**2).mean(0))
    chosen = Offspring.of(chances, key, count).parents(count)
    ratios = jnp.where(chances[chosen] > 0, filter[chosen] / chances[chosen], 0)
    return features[:, chosen], jnp.log(ratios / ratios.sum())


def _scatter(parts: Float[Array, " families"]) -> Float[Array, ""]:
    """The variance of their sum."""
    return _FAMILIES * parts.var(ddof=1)


def _pairs(whiten: Float[Array, "*lags p p"], parts: Float[Array, "*lags families p"]) -> Array:
    parts = product(parts - parts.mean(-2, keepdims=True), whiten.mT)
    return product(parts, parts.mT) * _FAMILIES / (_FAMILIES - 1)


class _Fit(NamedTuple):
    """The filter and then each lagged smoother, as tilts in some of the features."""

    tilts: Tilts
    sums: Float[Array, "1+lags families 1+p"]
    points: Float[Array, "p points"]

    def aci(
        self, last: Int[Array, ""], features: Array, filter: Array, smoother: Array
    ) -> _Estimate:
        """The bound on all the particles, with one more of Newton's steps."""
        theta, whiten = self.tilts.theta[last] - self.tilts.theta[0], self.tilts.whiten[last]
        features = features[: len(theta)]

        def bound(theta: Float[Array, " p"]) -> tuple[Array, Array, Array]:
            """Also each particle's log ratio about its mean, and the tilted filter. No particle is
            trusted to have a higher ratio than all of the points."""
            ratios = jnp.minimum(product(theta, features) - product(theta, self.points).max(), 0)
            tilted, mean = filter * jnp.exp(ratios), (smoother * ratios).sum()
            return mean - jnp.log(tilted.sum()), ratios - mean, tilted / tilted.sum()

        value, ratios, tilted = bound(theta)
        misses = self.sums[last] - _by_family(tilted[None], features)[0]
        misses = misses[:, 1:] - misses[:, :1] * self.sums[last].sum(0)[1:]
        pairs = _pairs(whiten, misses)
        of_ratios, of_normaliser = (
            x.reshape(_FAMILIES, -1).sum(1) for x in (smoother * ratios, filter - tilted)
        )
        step = product(product(whiten, misses.sum(0)), whiten)
        bias = (jnp.trace(pairs) + _scatter(of_normaliser)) / 2
        value = jnp.fmax(value, bound(theta + step)[0]) - bias
        return _Estimate(value, pairs, of_ratios + of_normaliser)

    def delta(self, last: Int[Array, ""] | int) -> _Estimate:
        """Of that tilt from each."""
        (theta, normaliser, whiten), means = self.tilts, self.sums.sum(1)[:, 1:]
        entropies = ((theta[last] - theta) * means[last]).sum(1) + normaliser - normaliser[last]
        parts = self.sums[..., 1:] - self.sums[..., :1] * means[:, None]
        pairs = _pairs(whiten, parts[last] - parts)
        return _Estimate(entropies - jnp.trace(pairs, axis1=1, axis2=2) / 2, pairs)
