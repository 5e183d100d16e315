"""The functions in which the log ratio of two posteriors is expanded."""

import dataclasses
import functools
import itertools
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

_SQUASH = 3.0  # standard deviations, at which a variable levels off
MOST_VARIABLES = 10


@dataclasses.dataclass(frozen=True)
class Basis:
    """Products of Hermite polynomials in some standardised variables, of which the first are
    `given`. The functions of those alone come first."""

    variables: int
    given: int
    degree: int

    @classmethod
    def for_size(cls, size: int, variables: int, given: int) -> "Basis":
        """More particles can fix more functions, so the error of both falls together."""
        most = 2.6 * size**0.2
        degrees = range(3, int(math.log10(size) + 1e-9) + 2)
        affordable = [d for d in degrees if math.comb(variables + d, d) - 1 <= most]
        return cls(variables, given, max(affordable, default=2))

    @functools.cached_property
    def _products(self) -> list[tuple[int, ...]]:
        each_degree = (
            itertools.combinations_with_replacement(range(self.variables), degree)
            for degree in range(1, self.degree + 1)
        )
        return sorted(itertools.chain(*each_degree), key=lambda x: max(x) >= self.given)

    @property
    def count(self) -> int:
        return len(self._products)

    @property
    def count_of_given(self) -> int:
        return math.comb(self.given + self.degree, self.degree) - 1

    @property
    def beyond_gaussian(self) -> Bool[np.ndarray, " count"]:
        """Which functions a ratio of Gaussians would not need."""
        return np.array([len(product) > 2 for product in self._products])

    def __call__(self, u: Float[Array, "variables size"]) -> Float[Array, "count size"]:
        u = _SQUASH * jnp.tanh(u / _SQUASH)
        hermite = [jnp.ones_like(u), u]
        for k in range(1, self.degree):  # each has unit variance under a standard Gaussian
            hermite.append((u * hermite[k] - k**0.5 * hermite[k - 1]) / (k + 1) ** 0.5)
        return jnp.stack(
            [
                functools.reduce(jnp.multiply, (hermite[x.count(i)][i] for i in sorted({*x})))
                for x in self._products
            ]
        )
