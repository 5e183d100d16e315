"""The terms that an equation may have."""

import dataclasses
import functools
import itertools
import math

import numpy as np
from jaxtyping import Bool, Float

from ..models._polynomial import Term, values_of


@dataclasses.dataclass(frozen=True)
class Candidates:
    """The constant, the n variables, their products, and then the seasonal terms."""

    n: int
    degree: int
    seasonal: int

    @property
    def count(self) -> int:
        return math.comb(self.n + self.degree, self.n) + 2 * self.seasonal * (self.n + 1)

    @functools.cached_property
    def terms(self) -> list[Term]:
        products = (
            itertools.combinations_with_replacement(range(self.n), degree)
            for degree in range(self.degree + 1)
        )
        steady = [Term(factors) for factors in itertools.chain(*products)]
        waves = range(1, 2 * self.seasonal + 1)
        return steady + [Term(x.factors, wave) for wave in waves for x in steady[: self.n + 1]]

    @functools.cached_property
    def powers(self) -> Float[np.ndarray, "terms n"]:
        return np.array([[x.factors.count(i) for i in range(self.n)] for x in self.terms])

    @property
    def per_link(self) -> int:
        """The terms that could make one link, and so share its chance of being false."""
        return int((self.powers[:, 0] > 0).sum())

    @property
    def linear(self) -> Bool[np.ndarray, " terms"]:
        """The constant and the variables themselves."""
        return np.arange(self.count) <= self.n

    @property
    def own(self) -> Bool[np.ndarray, "n terms"]:
        """Each equation's constant and damping: all that independent series need."""
        return np.eye(self.n, self.count, 1, dtype=bool) | (np.arange(self.count) == 0)

    @functools.cached_property
    def _divisors(self) -> Bool[np.ndarray, "terms terms"]:
        return (self.moved(np.ones(self.n)).T > 0) & ~np.eye(self.count, dtype=bool)

    def firm(self, kept: Bool[np.ndarray, "*n terms"]) -> Bool[np.ndarray, "*n terms"]:
        """The kept terms whose coefficients no offset of a variable would change."""
        return kept & ~(kept @ self._divisors)

    @functools.cached_property
    def needs(self) -> Bool[np.ndarray, "terms terms"]:
        """The terms that each is a multiple of. A set that holds all that its members need
        spans the same functions wherever the variables have their zero."""
        needed = self._divisors.copy()
        for k, term in enumerate(self.terms):
            if term.wave:
                needed[k, [0, *(1 + i for i in term.factors)]] = True
        return needed & ~np.eye(self.count, dtype=bool)

    def moved(self, shift: Float[np.ndarray, " n"]) -> Float[np.ndarray, "terms terms"]:
        """Column k holds term k of z + `shift`, multiplied out into the terms of z."""
        place = {term: k for k, term in enumerate(self.terms)}
        expansion = np.zeros((self.count, self.count))
        for k, (factors, wave) in enumerate(self.terms):
            for stays in itertools.product((False, True), repeat=len(factors)):
                rest = Term(tuple(itertools.compress(factors, stays)), wave)
                expansion[place[rest], k] += math.prod(
                    1 if x else shift[i] for i, x in zip(factors, stays, strict=True)
                )
        return expansion

    def at(
        self, years: Float[np.ndarray, "*time"], z: Float[np.ndarray, "*time n"]
    ) -> Float[np.ndarray, "*time terms"]:
        return values_of(self.terms, years, z)


@dataclasses.dataclass(frozen=True)
class Drift:
    """Of standardised series, on the host."""

    candidates: Candidates
    coefficients: Float[np.ndarray, "n terms"]

    def __call__(
        self, years: Float[np.ndarray, "*time"], z: Float[np.ndarray, "*time n"]
    ) -> Float[np.ndarray, "*time n"]:
        used = self.coefficients.any(0) | self.candidates.linear
        terms = list(itertools.compress(self.candidates.terms, used))
        return values_of(terms, years, z) @ self.coefficients[:, used].T

    def slopes(
        self, years: Float[np.ndarray, " time"], z: Float[np.ndarray, "time n"]
    ) -> Float[np.ndarray, "time n n"]:
        """The Jacobian, by a complex step, which is exact for a polynomial."""
        nudged = z[:, None] + 1e-20j * np.eye(z.shape[1])
        return 1e20 * np.imag(self(years[:, None], nudged)).mT
