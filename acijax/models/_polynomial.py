"""The models that `discover` finds."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.printing import prints_anywhere
from .._inputs.frame import Frame
from .._inputs.gaussian import Gaussian
from .._inputs.model import Model, parameter
from .._numerics.linalg import mv


class Term(NamedTuple):
    """A product of variables, by their places, times a `wave`: 0 is none, 1 and 2 are the
    cosine and sine of the year, 3 and 4 those of half a year, and so on."""

    factors: tuple[int, ...] = ()
    wave: int = 0


def values_of(terms: Sequence[Term], years: Any, z: Any) -> Any:
    """Along a new last axis, in NumPy or in JAX. The trace of linear terms has no product of
    variables, and that of steady ones no time, so that `Sampled` can prove them so."""
    xp = np if isinstance(z, np.ndarray) else jnp
    padded = xp.concatenate([z, xp.ones_like(z[..., :1])], -1)
    degree = max(1, *(len(term.factors) for term in terms))
    places = np.array([[*x.factors, *[z.shape[-1]] * (degree - len(x.factors))] for x in terms])
    values = math.prod((padded[..., i] for i in places.T[1:]), start=padded[..., places[:, 0]])
    waves = np.array([term.wave for term in terms])
    if not waves.any():
        return values
    each = np.arange(waves.max() + 1)
    turns = (each + 1) // 2 * (years[..., None] % 1) - ((each > 0) & (each % 2 == 0)) / 4
    return values * xp.cos(2 * math.pi * turns)[..., waves]


class Polynomial(Model):
    """A drift that is a sum of terms, and noise of constant size.

    - `coefficients`: one for each of `terms`, which pair an equation's place with a `Term`.
    - `sigma`: each variable's noise level.
    - `mixing`: below the unit diagonal of a triangle whose rows, scaled to length 1, share the
      noises out. It is empty if they are independent.
    - `origin`: the point from which the variables in a term are measured.
    """

    variables: tuple[str, ...] = eqx.field(static=True)
    terms: tuple[tuple[int, Term], ...] = eqx.field(static=True)
    frame: Frame = eqx.field(static=True)
    prior: Gaussian
    coefficients: Float[Array, " terms"] = parameter(None)
    sigma: Float[Array, " n"] = parameter(None, lower=0.0)
    mixing: Float[Array, " pairs"] = parameter(None)
    origin: Float[Array, " n"] = parameter(None)

    @property
    def units(self) -> Mapping[str, str]:
        return dict(self.frame.units)

    @property
    def scales(self) -> Mapping[str, float]:
        return dict(self.frame.scales)

    @property
    def time_unit(self) -> str | None:
        return self.frame.time_unit

    def drift(self, t: Float[Array, ""], z: Float[Array, " n"]) -> Float[Array, " n"]:
        column = {term: j for j, term in enumerate(dict.fromkeys(x for _, x in self.terms))}
        table = np.full((len(self.variables), len(column)), len(self.terms))
        for k, (equation, term) in enumerate(self.terms):
            table[equation, column[term]] = k
        years = jnp.asarray(t) / (self.frame.year or 1.0)
        values = values_of(list(column), years, jnp.asarray(z) - self.origin)
        return mv(jnp.pad(self.coefficients, (0, 1))[table], values)

    def diffusion(
        self, t: Float[Array, ""], z: Float[Array, " n"]
    ) -> Float[Array, " n"] | Float[Array, "n n"]:
        if not self.mixing.size:
            return self.sigma
        n = len(self.variables)
        table = self.mixing.size + np.eye(n, dtype=int)
        table[np.tril_indices(n, -1)] = np.arange(self.mixing.size)
        rows = jnp.append(self.mixing, jnp.array([0.0, 1.0]))[table]
        return rows * (self.sigma / jnp.linalg.norm(rows, axis=1))[:, None]

    @prints_anywhere
    def __repr__(self) -> str:
        return f"Polynomial({', '.join(self.variables)}; {len(self.terms)} terms)"
