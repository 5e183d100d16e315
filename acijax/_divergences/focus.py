"""A divergence, applied to the cause's part of two posteriors."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.arrays import as_float
from .._inputs.gaussian import Gaussian
from .._numerics.linalg import (
    Matrix,
    Vector,
    cholesky,
    diagonal,
    inverse,
    mm,
    mv,
    sandwich,
    sum_last,
    take,
)
from .base import AbstractDivergence
from .hellinger import Hellinger, conditional_hellinger
from .relative_entropy import Parts, RelativeEntropy, entropy, standard_entropy

BUILT_IN = {kind.__name__: kind for kind in (RelativeEntropy, Hellinger)}


def name_of(divergence: AbstractDivergence) -> str:
    """As results record it. Only the built-in ones have the names in `BUILT_IN`."""
    kind = type(divergence)
    if BUILT_IN.get(kind.__name__, kind) is kind:
        return kind.__name__
    return f"{kind.__module__}.{kind.__name__}"


class Rows(NamedTuple):
    """The cause's rows Z of some matrix, in coordinates that make its smoother N(0, I).

    Where covariances are not symmetric, that leaves the smoother's as `skewed`.
    """

    Z: Float[Array, "*batch c l"]
    skewed: Float[Array, "*batch c c"] | None

    @property
    def dual(self) -> Float[Array, "*batch c l"]:
        """Z, with the inverse of the smoother's covariance before it."""
        return self.Z if self.skewed is None else mm(inverse(self.skewed), self.Z)

    def times(self, matrix: Matrix) -> "Rows":
        return Rows(mm(self.Z, matrix), self.skewed)


class Measures(NamedTuple):
    """ACI, and if that is the relative entropy, what the model expects of it."""

    value: Float[Array, " time"]
    expected: Float[Array, " time"] | None


class Focus(eqx.Module):
    """What δ measures: so many `causes` are compared by `divergence`, `given` other components of
    the state are conditioned on, and the rest are marginalised.

    The state begins with the given ones and the causes. Of the given ones, `after` follow the
    causes there. In the coordinates of `whitening`, they all come first.
    """

    divergence: AbstractDivergence
    causes: int = eqx.field(static=True)
    given: int = eqx.field(static=True, default=0)
    symmetric: bool = eqx.field(static=True, default=True)
    after: int = eqx.field(static=True, default=0)

    @classmethod
    def on(
        cls,
        divergence: AbstractDivergence,
        uncertain: tuple[str, ...],
        cause: tuple[str, ...],
        hidden: tuple[str, ...],
        earlier: tuple[tuple[str, int], ...],
        *,
        adjust: bool,
    ) -> "Focus":
        """For a state of these parts. An adjusted ACI is conditional on all of it but the cause and
        its own earlier values, since only then is it zero wherever there is no path."""
        after = len(hidden) + sum(name not in cause for name, _ in earlier) if adjust else 0
        return cls(divergence, len(cause), len(uncertain) + after, after=after)

    @property
    def cause(self) -> slice:
        """Its place in the state."""
        return slice(self.given - self.after, self.size - self.after)

    @property
    def size(self) -> int:
        return self.given + self.causes

    @property
    def is_entropy(self) -> bool:
        return type(self.divergence) is RelativeEntropy

    @property
    def ceiling(self) -> float | None:
        """A multiple of the relative entropy that the divergence is proved not to exceed."""
        return {RelativeEntropy: 1.0, Hellinger: 0.5}.get(type(self.divergence))

    def on_all(self, size: int) -> "Focus":
        """δ*, the relative entropy on the whole state."""
        return Focus(RelativeEntropy(), size, 0, self.symmetric)

    def whitening(self, cov: Matrix, *, definite: bool) -> Rows:
        """The rows that standardise a smoother of covariance `cov`. A direction in which it
        is certain drops out, or gives NaN if `cov` should have been `definite`."""
        own = cov[..., : self.size, : self.size]
        if self.after:
            start, stop = self.cause.start, self.cause.stop
            order = [*range(start), *range(stop, self.size), *range(start, stop)]
            own = take(take(own, order, own.ndim - 2), order, own.ndim - 1)
            whiten, skewed = replace(self, after=0).whitening(own, definite=definite)
            return Rows(take(whiten, np.argsort(order).tolist(), own.ndim - 1), skewed)
        plain = self.symmetric or self.size == 1
        _, whiten, free = cholesky(own if plain else (own + own.mT) / 2)
        if definite:
            whiten = whiten + sum_last(jnp.where(free, 0.0, jnp.nan))[..., None, None]
        return Rows(whiten, None if plain or not self.is_entropy else sandwich(whiten, own))

    def delta(self, rows: Rows, mean: Vector, cov: Matrix) -> Float[Array, "*batch"]:
        """The divergence from a posterior that differs by Z `mean` and Z `cov` Zᵀ."""
        return self.standard(mv(rows.Z, mean), sandwich(rows.Z, cov), rows.skewed)

    def standard(
        self, shift: Vector, excess: Matrix, skewed: Matrix | None = None
    ) -> Float[Array, "*batch"]:
        if self.is_entropy:
            return self.parts(shift, excess, skewed).total
        if self.given and type(self.divergence) is Hellinger:
            return conditional_hellinger(shift, (excess + excess.mT) / 2, self.given)
        if self.given:
            raise ValueError(
                "ACI is conditional on any observed variables that are uncertain, and with "
                f"`adjust` on the hidden ones, and {name_of(self.divergence)} has no such form. "
                "Use `RelativeEntropy()` or `Hellinger()`."
            )
        return _each(self.divergence.gaussian, "(c),(c,c)", shift, (excess + excess.mT) / 2)

    def measures(self, shift: Vector, excess: Matrix) -> Measures:
        if not self.is_entropy:
            return Measures(self.standard(shift, excess), None)
        parts = self.parts(shift, excess)
        return Measures(parts.total, parts.expected)

    def parts(self, shift: Vector, excess: Matrix, skewed: Matrix | None = None) -> Parts:
        """The relative entropy's signal and dispersion."""
        if skewed is None:
            return standard_entropy(shift, excess, self.given)
        return entropy(shift, skewed, skewed + excess, self.given, symmetric=False)

    def standardised(self, p: Gaussian, q: Gaussian, *, definite: bool) -> tuple[Vector, Matrix]:
        """The shift and excess of q over p."""
        Z, c = self.whitening(p.cov, definite=definite).Z, slice(self.size)
        return mv(Z, (q.mean - p.mean)[..., c]), sandwich(Z, (q.cov - p.cov)[..., c, c])

    def misfit(self, p: Gaussian, truth: Gaussian) -> Float[Array, "*batch"]:
        """The mean square of the cause's distance from p, in p's standard deviations and given the
        `given` components, where those and the cause follow `truth`."""
        Z = self.whitening(p.cov, definite=False).Z[..., self.given :, :]
        distances = mv(Z, truth.mean - p.mean[..., : self.size])
        return sum_last(distances**2 + diagonal(sandwich(Z, truth.cov)))

    def masses(
        self, p: Float[Array, "*batch points"], q: Float[Array, "*batch points"]
    ) -> Float[Array, "*batch"]:
        """The divergence between masses on a grid, which may have underflowed."""
        tiny = 1e3 * jnp.finfo(p.dtype).tiny
        return _each(self.divergence.discrete, "(n),(n)", p + tiny, q + tiny)


def mass_measures(focus: Focus, p: Float[Array, " points"], q: Float[Array, " points"]) -> Measures:
    """For masses on a grid. What is expected is the fall in their entropy."""
    if not focus.is_entropy:
        return Measures(focus.masses(p, q), None)
    tiny = jnp.finfo(p.dtype).tiny ** 0.5
    expected = (p * jnp.log(p + tiny) - q * jnp.log(q + tiny)).sum()
    return Measures(focus.masses(p, q), expected)


def _each(method: Callable[..., Any], shapes: str, *stacks: Array) -> Float[Array, "*batch"]:
    """A divergence's method for one pair, over stacks of them."""

    def one(*pair: Array) -> Float[Array, ""]:
        value = as_float(method(*pair), method.__qualname__)
        if value.shape != ():
            raise ValueError(
                f"{method.__qualname__} returned shape {value.shape}. Return one number."
            )
        return value

    return jnp.vectorize(one, signature=f"{shapes}->()")(*stacks)
