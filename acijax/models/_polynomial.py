"""The models that `discover` finds."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from .._base.printing import prints_anywhere
from .._inputs.frame import Frame
from .._inputs.gaussian import Gaussian
from .._inputs.model import Conventions, DiscreteModel, Inputs, Model, parameter
from .._numerics.linalg import mv


class Term(NamedTuple):
    """A product of variables, by their places, times a `wave`: 0 is none, 1 and 2 are the
    cosine and sine of the year, 3 and 4 those of half a year, and so on. In discrete time it is
    taken so many rows `back` from the newest."""

    factors: tuple[int, ...] = ()
    wave: int = 0
    back: int = 0


def values_of(terms: Sequence[Term], years: Any, z: Any, lags: int = 1) -> Any:
    """Along a new last axis, in NumPy or in JAX. z has the rows of all the `lags` end to end. The
    trace of linear terms has no product of variables, and that of steady ones no time, so that
    `Sampled` can prove them so."""
    xp = np if isinstance(z, np.ndarray) else jnp
    padded = xp.concatenate([z, xp.ones_like(z[..., :1])], -1)
    degree = max(1, *(len(term.factors) for term in terms))
    places = np.full((len(terms), degree), z.shape[-1])
    for row, term in zip(places, terms, strict=True):
        row[: len(term.factors)] = np.add(term.factors, term.back * (z.shape[-1] // lags))
    values = math.prod((padded[..., i] for i in places.T[1:]), start=padded[..., places[:, 0]])
    waves = np.array([term.wave for term in terms])
    if not waves.any():
        return values
    each = np.arange(waves.max() + 1)
    turns = (each + 1) // 2 * (years[..., None] % 1) - ((each > 0) & (each % 2 == 0)) / 4
    return values * xp.cos(2 * math.pi * turns)[..., waves]


class Unrecorded(NamedTuple):
    """The variables that follow the series, in this order."""

    drivers: int = 0
    memories: int = 0  # one for each input, or none: its value in the row before
    levels: int = 0  # one for each series, or none: its offset in this record


class AbstractPolynomial(Model):
    """Equations that are sums of terms, and noise of constant size.

    A term's factors are the series, the inputs and the drivers, in that order. Each is measured
    from its `origin`, its level and its cycles.

    - `coefficients`: one for each of `terms`, which pair an equation's place with a `Term`.
    - `sigma`: each series' noise level. A driver's is whatever gives it unit variance.
    - `mixing`: below the unit diagonal of a triangle whose rows, scaled to length 1, share the
      noises out. It is empty if they are independent.
    - `amplitudes`: of the cosine and the sine of each of the `frequencies`, in each series and
      input.
    """

    variables: tuple[str, ...] = eqx.field(static=True)
    terms: tuple[tuple[int, Term], ...] = eqx.field(static=True)
    frame: Frame = eqx.field(static=True)
    prior: Gaussian
    coefficients: Float[Array, " terms"] = parameter(None)
    sigma: Float[Array, " n"] = parameter(None, lower=0.0)
    mixing: Float[Array, " pairs"] = parameter(None)
    origin: Float[Array, " columns"] = parameter(None)
    frequencies: Float[Array, " waves"] | None = None
    amplitudes: Float[Array, "2 waves columns"] | None = None
    inputs: tuple[str, ...] = eqx.field(static=True, default=())
    unrecorded: Unrecorded = eqx.field(static=True, default=Unrecorded())

    @property
    def units(self) -> Mapping[str, str]:
        return dict(self.frame.units)

    @property
    def scales(self) -> Mapping[str, float]:
        return dict(self.frame.scales)

    @property
    def time_unit(self) -> str | None:
        return self.frame.time_unit

    @property
    def series(self) -> tuple[str, ...]:
        return self.variables[: len(self.variables) - sum(self.unrecorded)]

    @property
    def drivers(self) -> tuple[str, ...]:
        return self.variables[len(self.series) :][: self.unrecorded.drivers]

    @property
    def factors(self) -> tuple[str, ...]:
        return self.series + self.inputs + self.drivers

    @property
    def _conventions(self) -> Conventions:
        unrecorded = self.variables[len(self.series) :]
        return Conventions(unrecorded, self.frame.logarithms, self.frame.origin)

    def _cycles(self, t: Float[Array, ""], *, rate: bool = False) -> Float[Array, " columns"]:
        """Their sum in each series and input, or its rate of change."""
        assert self.frequencies is not None and self.amplitudes is not None
        angles = 2 * math.pi * (self.frequencies * t % 1)
        waves = jnp.stack([jnp.cos(angles), jnp.sin(angles)])
        if rate:
            waves = 2 * math.pi * self.frequencies * jnp.stack([-waves[1], waves[0]])
        return (waves[..., None] * self.amplitudes).sum((0, 1))

    def _cycles_at(self, t: Float[Array, ""]) -> Float[Array, "#lags #columns"]:
        if self.amplitudes is None:
            return super()._cycles_at(t)
        cycles, n = jnp.stack([self._cycles(x) for x in self._times_of_rows(t)]), len(self.series)
        return jnp.hstack(
            [jnp.pad(cycles[:, :n], ((0, 0), (0, sum(self.unrecorded)))), cycles[:, n:]]
        )

    def _times_of_rows(self, t: Float[Array, ""]) -> list[Float[Array, ""]]:
        """Of the state that the equations take at t."""
        return [t]

    def _zero(self, t: Float[Array, ""], z: Float[Array, " variables"]) -> Float[Array, " columns"]:
        """The point from which the series and the inputs are measured."""
        zero = self.origin
        if self.amplitudes is not None:
            zero = zero + self._cycles(t)
        if self.unrecorded.levels:
            zero = zero + jnp.pad(z[-self.unrecorded.levels :], (0, len(self.inputs)))
        return zero

    def _sums(self, t: Float[Array, ""], factors: Array, lags: int = 1) -> Float[Array, " sums"]:
        """Of the terms in the equation of each series and driver."""
        column = {term: j for j, term in enumerate(dict.fromkeys(x for _, x in self.terms))}
        table = np.full((len(self.series + self.drivers), len(column)), len(self.terms))
        for k, (equation, term) in enumerate(self.terms):
            table[equation, column[term]] = k
        years = jnp.asarray(t) / (self.frame.year or 1.0)
        values = values_of(list(column), years, factors, lags)
        return mv(jnp.pad(self.coefficients, (0, 1))[table], values)

    @property
    def shares(self) -> Float[Array, "n n"]:
        """Of each noise in each series, in rows of length 1."""
        n = len(self.series)
        if not self.mixing.size:
            return jnp.eye(n)
        table = self.mixing.size + np.eye(n, dtype=int)
        table[np.tril_indices(n, -1)] = np.arange(self.mixing.size)
        rows = jnp.append(self.mixing, jnp.array([0.0, 1.0]))[table]
        return rows / jnp.linalg.norm(rows, axis=1)[:, None]

    @property
    def noise_levels(self) -> Float[Array, " variables"]:
        dampings = self.coefficients[len(self.terms) - len(self.drivers) :]
        silent = jnp.zeros(self.unrecorded.memories + self.unrecorded.levels)
        return jnp.concatenate([self.sigma, jnp.sqrt(2 * jnp.abs(dampings)), silent])

    def diffusion(
        self, t: Float[Array, ""], z: Float[Array, "*lags variables"], u: Inputs = None
    ) -> Float[Array, " variables"] | Float[Array, "variables variables"]:
        n, levels = len(self.series), self.noise_levels
        if not self.mixing.size:
            return levels
        return levels[:, None] * block_diag(self.shares, jnp.eye(len(levels) - n))

    @prints_anywhere
    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self.variables)}; {len(self.terms)} terms)"


class Polynomial(AbstractPolynomial):
    """In continuous time. Each driver's equation is one term, its damping, and those come last."""

    def drift(
        self, t: Float[Array, ""], z: Float[Array, " variables"], u: Inputs = None
    ) -> Float[Array, " variables"]:
        z, n = jnp.asarray(z), len(self.series)
        columns = z[:n] if u is None else jnp.concatenate([z[:n], u])
        drivers = z[n : n + len(self.drivers)]
        rates = self._sums(t, jnp.concatenate([columns - self._zero(t, z), drivers]))
        if self.amplitudes is not None:
            rates = rates + jnp.pad(self._cycles(t, rate=True)[:n], (0, len(drivers)))
        return jnp.pad(rates, (0, len(z) - len(rates)))


class PolynomialMap(AbstractPolynomial, DiscreteModel):  # pyright: ignore[reportIncompatibleMethodOverride]
    """In discrete time, for rows that are `spacing` apart. That is only their mean unless they are
    `even` in the model's own time, which stamps in the middle of each month are not."""

    spacing: float = eqx.field(static=True, default=1.0)
    even: bool = eqx.field(static=True, default=True)

    @property
    def lags(self) -> int:
        return 1 + max(term.back for _, term in self.terms)

    @property
    def step(self) -> float | None:
        return self.spacing if self.even else None

    def _times_of_rows(self, t: Float[Array, ""]) -> list[Float[Array, ""]]:
        return [t - k * self.spacing for k in range(self.lags)]

    def advance(
        self, t: Float[Array, ""], z: Float[Array, "*lags variables"], u: Inputs = None
    ) -> Float[Array, " variables"]:
        z, n, memories = jnp.atleast_2d(z), len(self.series), self.unrecorded.memories
        zeros = jnp.stack(
            [self._zero(x, z[0]) for x in (t + self.spacing, *self._times_of_rows(t))]
        )
        factors, rest = z[:, :n] - zeros[1:, :n], z[0, n + memories :]
        if u is not None:
            newest = u - zeros[1, n:]
            earlier = z[:-1, n : n + memories] if memories else jnp.zeros((self.lags - 1, len(u)))
            factors = jnp.hstack([factors, jnp.vstack([newest, earlier])])
            rest = jnp.concatenate([newest[:memories], rest])
        return jnp.concatenate([zeros[0, :n] + self._sums(t, factors.ravel(), self.lags), rest])
