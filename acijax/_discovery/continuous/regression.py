"""The search on a fine, exact record: each equation is a regression of its increments."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..candidates import Candidates, Drift, Known
from ..estimate import Estimate, Robustness, Terms, Tests
from ..evidence import influences
from ..least_squares import Sums, choose_terms, noise_of, twice_log_densities
from ..selection import Quadratic, inverse_of
from ..table import Table

_ROWS = 2048  # at a time, so that memory does not grow with the record
_OUTAGE = 5  # usual steps


class Steps(NamedTuple):
    """The steps with no gap at either end and no outage between."""

    rows: Int[np.ndarray, " steps"]
    years: Float[np.ndarray, " steps"]
    z: Float[np.ndarray, "steps columns"]
    dt: Float[np.ndarray, "steps 1"]
    rates: Float[np.ndarray, "steps n"]

    @classmethod
    def of(cls, table: Table) -> "Steps":
        dt, dz, (j,) = table.dt[:, None], np.diff(table.z, axis=0), np.nonzero(_usable(table))
        return cls(j, table.years[j], table.values[j], dt[j], dz[j] / dt[j])

    def pieces(self) -> Iterator["Steps"]:
        for start in range(0, len(self.dt), _ROWS):
            yield Steps(*(x[start : start + _ROWS] for x in self))

    def residuals(self, drift: Drift) -> Float[np.ndarray, "steps n"]:
        """Scaled to what they would be over the usual step."""
        return np.concatenate([(x.rates - drift(x.years, x.z)) * x.dt**0.5 for x in self.pieces()])

    def regression(self, candidates: Candidates) -> tuple[np.ndarray, np.ndarray]:
        """The terms and the targets, in rows of equal variance."""
        return candidates.at(self.years, self.z) * self.dt**0.5, self.rates * self.dt**0.5


def _usable(table: Table) -> Bool[np.ndarray, " time-1"]:
    whole = np.isfinite(table.z.sum(1))
    return whole[:-1] & whole[1:] & (table.dt < _OUTAGE)


def usable_share(table: Table) -> float:
    """Of the steps within its records, for a regression."""
    return _usable(table).sum() / (len(table.t) - table.starts.sum())


class Fineness(NamedTuple):
    """How far the record is from what a regression takes it for."""

    share: float  # the step, as a share of the fastest time scale
    bias: float  # the most that its length pushes an absent term, as a share of the way to entry
    jittery: list[str]  # the series whose increments undo each other, as errors do
    lost: float  # the time scales in the steps that were too long to use, over those in the rest


class Regression(NamedTuple):
    steps: Steps
    sums: Sums
    variances: Float[np.ndarray, " n"]
    penalties: Float[np.ndarray, " n"]  # for statistics that hold the variance fixed
    ranked: Bool[np.ndarray, "n terms"]  # the chosen terms, with all their factors
    estimate: Estimate
    residuals: Float[np.ndarray, "steps n"]

    @classmethod
    def of(
        cls, table: Table, steps: Steps, candidates: Candidates, known: Known, alpha: float
    ) -> "Regression":
        count, spare = len(steps.dt), len(steps.dt) - candidates.count
        sums = Sums.over(piece.regression(candidates) for piece in steps.pieces())
        variances = sums.unexplained / spare
        tests = Tests(np.full(candidates.n, count), np.full(candidates.n, spare))
        penalties = tests.fixed_variance_penalties(alpha / candidates.per_link)
        choice = sums, variances, penalties[:, None], candidates, known, table.shift
        terms, ranked = choose_terms(*choice)
        estimate, residuals = estimate_of(table, steps, candidates, terms, tests, alpha)
        return cls(steps, sums, variances, penalties, ranked, estimate, residuals)

    def densities(self) -> Float[np.ndarray, " time"]:
        """Twice the log density of each row, or NaN."""
        steps, (table, *_) = self.steps, self.estimate
        each = twice_log_densities(self.residuals, self.estimate.noise)
        densities = np.full(len(table.t), np.nan)
        densities[steps.rows + 1] = each - len(table.names) * np.log(steps.dt[:, 0])
        return densities

    def fineness(self) -> Fineness:
        steps, table, drift = self.steps, self.estimate.table, self.estimate.drift
        pushes, biases = _step_bias(steps, drift), []
        for i, (variance, ranked) in enumerate(zip(self.variances, self.ranked, strict=True)):
            added, _ = Quadratic(self.sums.gram / variance, pushes[i] / variance).entries(ranked)
            biases.append(added[~ranked].max(initial=0) / self.penalties[i])
        slopes = drift.slopes(*table.states)
        rate = np.sqrt(np.abs(slopes * slopes.mT).max((1, 2))).mean()
        lag_products = (self.residuals[1:] * self.residuals[:-1])[np.diff(steps.rows) == 1]
        lag_products /= self.variances
        limit = np.maximum(0.01, 4 * lag_products.std(0) / np.sqrt(len(lag_products)))
        jittery = [table.names[i] for i in np.flatnonzero(lag_products.mean(0) < -limit)]
        long = table.dt[(table.dt >= _OUTAGE) & ~table.starts[1:]]
        lost = np.minimum(long, 1 / max(rate, 1e-12)).sum() / steps.dt.sum()
        return Fineness(rate * steps.dt.mean(), max(biases) ** 0.5, jittery, lost)

    def robustness(self) -> Robustness:
        totals, largest = np.zeros(self.ranked.shape), np.zeros(self.ranked.shape)
        inverses = [inverse_of(self.sums.gram, ranked) for ranked in self.ranked]
        for piece in self.steps.pieces():
            terms, _ = piece.regression(self.estimate.candidates)
            residuals = piece.residuals(self.estimate.drift) / self.variances**0.5
            for i, (ranked, inverse) in enumerate(zip(self.ranked, inverses, strict=True)):
                squares = influences(terms[:, ranked], residuals[:, i], inverse) ** 2
                totals[i, ranked] += squares.sum(0) / np.diag(inverse)
                largest[i, ranked] = np.maximum(
                    largest[i, ranked], squares.max(0) / np.diag(inverse)
                )
        return Robustness(totals, largest > totals / 2, np.zeros_like(self.ranked))


def estimate_of(
    table: Table, steps: Steps, candidates: Candidates, terms: Terms, tests: Tests, alpha: float
) -> tuple[Estimate, Float[np.ndarray, "steps n"]]:
    """With the noise that these terms leave in the increments, and their residuals."""
    drift = Drift(candidates, terms.coefficients @ candidates.moved(table.shift).T)
    residuals = steps.residuals(drift)
    noise, shared, price = noise_of(residuals, len(residuals), alpha)
    return Estimate(
        table, tests.as_ratios(terms), tests, noise, shared, {}, drift, price
    ), residuals


def _step_bias(steps: Steps, drift: Drift) -> Float[np.ndarray, "n terms"]:
    """What the drift's change within a step adds to the moments."""
    bias = np.zeros_like(drift.coefficients)
    for _, years, z, dt, _ in steps.pieces():
        rate = drift(years, z)
        middle = z + np.pad(rate, ((0, 0), (0, drift.candidates.inputs))) * dt / 2
        bias += ((drift(years, middle) - rate) * dt).T @ drift.candidates.at(years, z)
    return bias
