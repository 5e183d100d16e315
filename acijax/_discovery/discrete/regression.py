"""The sparse model in discrete time: each equation is a regression on the rows before."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from ..candidates import Drift, Known
from ..estimate import Estimate, Terms, Tests
from ..least_squares import choose_terms, noise_of, twice_log_densities
from ..table import Table
from .gaps import Missing, maximised
from .grid import Design, Grid


class Discrete(NamedTuple):
    """The best model with lags."""

    estimate: Estimate
    rows: Bool[np.ndarray, " time"]  # of the table, that it explains
    twice_log_likelihood: float
    most_lags: int  # that were tried

    @property
    def lags(self) -> int:
        return self.estimate.candidates.lags

    @property
    def price(self) -> float:
        """A term at a further lag also pays for having been the best of so many."""
        further = self.estimate.terms.kept[:, self.estimate.candidates.backs > 0].sum()
        return self.estimate.price + 2 * further * float(np.log(self.most_lags))


def best_discrete(table: Table, grid: Grid, design: Design, known: Known, alpha: float) -> Discrete:
    most = design.candidates.lags
    terms, tests = _choose(table, design, known, alpha)
    candidates, basis = design.candidates, design.candidates.moved(table.shift)
    coefficients = terms.coefficients @ basis.T
    coefficients[:, 0] -= table.shift[: candidates.n]
    residuals = design.residuals(coefficients)

    has_gaps = len(design.terms) > 1
    if has_gaps:  # they were drawn under the model that has every term
        noise = residuals.T @ residuals / len(residuals)
        design, coefficients = maximised(grid, candidates, terms.kept, coefficients, noise, 5)
        residuals, shifted = design.residuals(coefficients), coefficients.copy()
        shifted[:, 0] += table.shift[: candidates.n]
        terms = terms._replace(coefficients=terms.kept * np.linalg.solve(basis, shifted.T).T)
    noise, shared, price = noise_of(residuals, design.length, alpha)
    if has_gaps:
        total = Missing.of(grid, most, coefficients, noise).twice_log_likelihood
    else:
        total = float(twice_log_densities(residuals, noise).sum())

    used = dataclasses.replace(candidates, lags=1 + int(candidates.backs[terms.kept.any(0)].max()))
    terms = Terms(*(x[:, : used.count] for x in terms))
    drift = Drift(used, coefficients[:, : used.count])
    estimate = Estimate(table, terms, tests, noise, shared, {}, drift, price, discrete=True)
    return Discrete(estimate, design.rows[grid.places], total, most)


def _choose(table: Table, design: Design, known: Known, alpha: float) -> tuple[Terms, Tests]:
    """For the next row, measured from the table's origin."""
    candidates, count, sums = design.candidates, design.length, design.sums()
    spare = count - candidates.count - (table.starts.sum() - 1)
    spare, n = max(spare, 1), candidates.n
    tests, variances = Tests(np.full(n, count), np.full(n, spare)), sums.unexplained / spare
    penalty = tests.fixed_variance_penalties(alpha / candidates.per_link)[0]
    retained = np.where(candidates.powers > 0, design.retained[:, None], 1).min(2)
    sums = sums._replace(moments=sums.moments + np.outer(table.shift[:n], sums.gram[0]))

    def chosen(known: Known) -> Terms:
        return choose_terms(sums, variances, penalty / retained, candidates, known, table.shift)[0]

    # A required link needs no term at the first lag if it has one at another.
    terms = chosen(dataclasses.replace(known, required=np.zeros_like(known.required)))
    if (lacking := known.required & ~candidates.causes(terms.kept)).any():
        terms = chosen(dataclasses.replace(known, required=lacking))
        if (known.required & ~candidates.causes(terms.kept)).any():
            terms = chosen(known)
    terms = terms._replace(
        errors=terms.errors / retained**0.5,
        statistics=terms.statistics * retained,
        firm=terms.firm * retained,
    )
    return tests.as_ratios(terms), tests
