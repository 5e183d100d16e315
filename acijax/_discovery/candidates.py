"""The terms that an equation may have."""

import dataclasses
import functools
import itertools
import math

import numpy as np
from jaxtyping import Bool, Float

from ..models._polynomial import Term, values_of
from .request import Link, Request
from .table import Table


@dataclasses.dataclass(frozen=True)
class Candidates:
    """The constant, the n series and the inputs, their products, and the seasonal terms. Then come
    the same products at each further lag, or else the drivers, which only ever stand alone.

    Series and drivers have equations.
    """

    n: int
    degree: int
    seasonal: int
    inputs: int = 0
    drivers: int = 0
    lags: int = 1

    @property
    def columns(self) -> int:
        return self.n + self.inputs

    @property
    def factors(self) -> int:
        return self.columns + self.drivers

    @property
    def equations(self) -> int:
        return self.n + self.drivers

    @property
    def count(self) -> int:
        products = math.comb(self.columns + self.degree, self.degree) - 1
        return 1 + self.lags * products + 2 * self.seasonal * (self.columns + 1) + self.drivers

    @property
    def is_linear(self) -> bool:
        """Whether every term is, with a constant coefficient."""
        return self.degree == 1 and not self.seasonal

    @functools.cached_property
    def terms(self) -> list[Term]:
        each_degree = (
            itertools.combinations_with_replacement(range(self.columns), degree)
            for degree in range(self.degree + 1)
        )
        products = list(itertools.chain(*each_degree))
        waves = range(1, 2 * self.seasonal + 1)
        return [
            *map(Term, products),
            *(Term(x, wave) for wave in waves for x in products[: self.columns + 1]),
            *(Term(x, back=back) for back in range(1, self.lags) for x in products[1:]),
            *(Term((i,)) for i in range(self.columns, self.factors)),
        ]

    @functools.cached_property
    def powers(self) -> Float[np.ndarray, "terms factors"]:
        return np.array([[x.factors.count(i) for i in range(self.factors)] for x in self.terms])

    @property
    def backs(self) -> np.ndarray:
        return np.array([term.back for term in self.terms])

    @property
    def per_link(self) -> int:
        """The terms that could make one link, and so share its chance of being false."""
        return int((self.powers[:, 0] > 0).sum())

    @property
    def linear(self) -> Bool[np.ndarray, " terms"]:
        """The constant, and the factors themselves at any lag."""
        return np.array([len(term.factors) <= 1 and not term.wave for term in self.terms])

    @property
    def of_drivers(self) -> Bool[np.ndarray, " terms"]:
        return np.arange(self.count) >= self.count - self.drivers

    @property
    def own(self) -> Bool[np.ndarray, "equations terms"]:
        """All that independent series need: a damping, and but for a driver, a constant."""
        of_series = np.eye(self.n, self.count, 1, dtype=bool) | (np.arange(self.count) == 0)
        of_drivers = np.eye(self.drivers, self.count, self.count - self.drivers, dtype=bool)
        return np.vstack([of_series, of_drivers])

    @property
    def possible(self) -> Bool[np.ndarray, "equations terms"]:
        """Nothing drives a driver."""
        return self.own | (np.arange(self.equations) < self.n)[:, None]

    def causes(self, terms: Bool[np.ndarray, "equations terms"]) -> Bool[np.ndarray, "n factors"]:
        """The links that these terms make."""
        return (terms[: self.n] @ (self.powers > 0)) & ~np.eye(self.n, self.factors, dtype=bool)

    def terms_of(self, links: Bool[np.ndarray, "n columns"]) -> Bool[np.ndarray, "equations terms"]:
        """The terms that would make these links."""
        return np.pad(links, (0, self.drivers)) @ (self.powers > 0).T

    @functools.cached_property
    def _divisors(self) -> Bool[np.ndarray, "terms terms"]:
        return (self.moved(np.ones(self.columns)).T > 0) & ~np.eye(self.count, dtype=bool)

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

    def moved(self, shift: Float[np.ndarray, " columns"]) -> Float[np.ndarray, "terms terms"]:
        """Column k holds term k of z + `shift`, multiplied out into the terms of z."""
        place = {term: k for k, term in enumerate(self.terms)}
        shift, expansion = np.pad(shift, (0, self.drivers)), np.zeros((self.count, self.count))
        for k, (factors, wave, back) in enumerate(self.terms):
            for stays in itertools.product((False, True), repeat=len(factors)):
                rest = tuple(itertools.compress(factors, stays))
                expansion[place[Term(rest, wave, back if rest else 0)], k] += math.prod(
                    1 if x else shift[i] for i, x in zip(factors, stays, strict=True)
                )
        return expansion

    def at(
        self, years: Float[np.ndarray, "*time"], z: Float[np.ndarray, "*time lags*factors"]
    ) -> Float[np.ndarray, "*time terms"]:
        return values_of(self.terms, years, z, self.lags)


@dataclasses.dataclass(frozen=True)
class Known:
    """The links that the user has ruled out or insisted on, by effect and cause."""

    forbidden: Bool[np.ndarray, "n columns"]
    required: Bool[np.ndarray, "n columns"]

    @classmethod
    def of(cls, table: Table, request: Request) -> "Known":
        def mask(links: frozenset[Link]) -> Bool[np.ndarray, "n columns"]:
            return np.array([[(x, y) in links for x in table.columns] for y in table.names])

        return cls(mask(request.forbid), mask(request.require))

    def terms(self, candidates: Candidates) -> tuple[Bool[np.ndarray, "equations terms"], ...]:
        """Those that are allowed, and those that stay whatever they add, among which is the
        simplest of each required link."""
        simplest = candidates.linear & (candidates.backs == 0)
        allowed = candidates.possible & ~candidates.terms_of(self.forbidden)
        return allowed, candidates.own | (candidates.terms_of(self.required) & simplest)


@dataclasses.dataclass(frozen=True)
class Drift:
    """Of a `Table`'s standardised columns, on the host. Any drivers are taken to be zero."""

    candidates: Candidates
    coefficients: Float[np.ndarray, "equations terms"]

    def __call__(
        self, years: Float[np.ndarray, "*time"], z: Float[np.ndarray, "*time columns"]
    ) -> Float[np.ndarray, "*time n"]:
        coefficients = self.coefficients[: self.candidates.n]
        used = (coefficients.any(0) | self.candidates.linear) & ~self.candidates.of_drivers
        terms = list(itertools.compress(self.candidates.terms, used))
        return values_of(terms, years, z, self.candidates.lags) @ coefficients[:, used].T

    def jacobians(
        self, years: Float[np.ndarray, " time"], z: Float[np.ndarray, "time columns"]
    ) -> Float[np.ndarray, "time lags n columns"]:
        """In each column at each lag, by a complex step, which is exact for a polynomial."""
        lags, columns = self.candidates.lags, self.candidates.columns
        nudges = 1e-20j * np.eye(lags * columns).reshape(lags, columns, -1)
        return (
            1e20 * np.imag(self(years[:, None, None], np.tile(z, lags)[:, None, None] + nudges)).mT
        )

    def slopes(
        self, years: Float[np.ndarray, " time"], z: Float[np.ndarray, "time columns"]
    ) -> Float[np.ndarray, "time n n"]:
        """In the series at the first lag."""
        return self.jacobians(years, z)[:, 0, :, : self.candidates.n]
