"""A table on a grid of even rows, and its regression on the rows before."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..candidates import Candidates
from ..least_squares import Sums
from ..table import Table

_JITTER = 0.25  # of a step, by which a time may be off the grid
_LONGEST_HOLE = 20  # missing rows that are put back. After more, the series start afresh.


@dataclasses.dataclass(frozen=True)
class Grid:
    values: Float[np.ndarray, "rows columns"]
    years: Float[np.ndarray, " rows"]
    ages: Int[np.ndarray, " rows"]  # how many rows come before each without a break
    places: Int[np.ndarray, " time"]  # of the table's rows
    n: int

    @classmethod
    def of(cls, table: Table) -> "Grid | None":
        """`None` if much of the table is in steps that are off the grid, or very long."""
        dt = np.nan_to_num(table.dt, posinf=0)
        counts = np.rint(dt)
        on_grid = (np.abs(dt - counts) <= _JITTER) & (counts > 0)
        joined = on_grid & (counts <= (1 if table.inputs else _LONGEST_HOLE))
        if not joined.any():
            return None
        # A step tells as much as its length, up to the time in which a series forgets.
        changes = np.ma.masked_invalid(np.diff(table.z, axis=0)[joined] ** 2 / dt[joined, None])
        worth = np.minimum(dt, max(1, 2 / (changes.mean(0).filled(2).max(initial=0) + 1e-12)))
        if worth[joined].sum() < 0.7 * worth.sum():
            return None
        places = np.append(0, np.cumsum(np.where(joined, counts, 1))).astype(int)
        rows = np.arange(places[-1] + 1)
        values = np.full((len(rows), len(table.columns)), np.nan)
        values[places] = table.values
        breaks = places[np.append(True, ~joined)]
        ages = rows - breaks[np.searchsorted(breaks, rows, "right") - 1]
        return cls(values, np.interp(rows, places, table.years), ages, places, len(table.names))

    def whole(self, lags: int) -> Bool[np.ndarray, " rows"]:
        """The rows that have no gap in them, nor in so many before."""
        gaps = np.append(0, np.cumsum(np.isnan(self.values).any(1)))
        return (self.ages >= lags) & (
            gaps[1:] == gaps[np.maximum(np.arange(len(gaps) - 1) - lags, 0)]
        )

    def design(
        self,
        candidates: Candidates,
        rows: Bool[np.ndarray, " rows"],
        copies: Float[np.ndarray, "copies rows columns"] | None = None,
    ) -> "Design":
        """For these rows, of the grid's own values or of `copies` of them."""
        values, (j,) = self.values[None] if copies is None else copies, np.nonzero(rows)
        before = values[:, j[:, None] - 1 - np.arange(candidates.lags)]
        terms = candidates.at(self.years[j - 1], before.reshape(len(values), len(j), -1))
        retained = np.ones((self.n, candidates.columns))
        return Design(candidates, rows, terms, values[:, j, : self.n], retained)


class Design(NamedTuple):
    """Where gaps have been filled by draws, there is a copy for each draw, and the samples have
    `retained` only a share of what whole series would tell of each link."""

    candidates: Candidates
    rows: Bool[np.ndarray, " grid"]
    terms: Float[np.ndarray, "copies rows terms"]
    targets: Float[np.ndarray, "copies rows n"]
    retained: Float[np.ndarray, "n columns"]

    @property
    def length(self) -> int:
        return self.terms.shape[1]

    def sums(self, weights: Float[np.ndarray, "copies rows"] | None = None) -> Sums:
        """Averaged over the copies."""
        terms, targets = self.terms, self.targets
        if weights is not None:
            terms, targets = (x * weights[..., None] ** 0.5 for x in (terms, targets))
        sums = Sums.of(*(x.reshape(-1, x.shape[-1]) for x in (terms, targets)))
        return Sums(*(x / len(terms) for x in sums))

    def residuals(self, coefficients: Float[np.ndarray, "n terms"]) -> Float[np.ndarray, "all n"]:
        """With the copies end to end."""
        return (self.targets - self.terms @ coefficients.T).reshape(-1, len(coefficients))
