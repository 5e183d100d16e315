"""The search on a fine, exact record: each equation is a regression of its increments."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .candidates import Candidates, Drift
from .estimate import Estimate, Tests, loose, unranked
from .selection import Quadratic, Rules, settled
from .table import Table

_ROWS = 2048  # at a time, so that memory does not grow with the record
_OUTAGE = 5  # usual steps


class Steps(NamedTuple):
    """The steps with no gap at either end and no outage between."""

    rows: Int[np.ndarray, " steps"]
    years: Float[np.ndarray, " steps"]
    z: Float[np.ndarray, "steps n"]
    dt: Float[np.ndarray, "steps 1"]
    rates: Float[np.ndarray, "steps n"]

    @classmethod
    def of(cls, table: Table) -> "Steps":
        dt, dz = np.diff(table.t)[:, None], np.diff(table.z, axis=0)
        (j,) = np.nonzero(np.isfinite(dz).all(1) & (dt[:, 0] < _OUTAGE))
        return cls(j, table.years[j], table.z[j], dt[j], dz[j] / dt[j])

    def pieces(self) -> Iterator["Steps"]:
        for start in range(0, len(self.dt), _ROWS):
            yield Steps(*(x[start : start + _ROWS] for x in self))

    def residuals(self, drift: Drift) -> Float[np.ndarray, "steps n"]:
        """Scaled to what they would be over the usual step."""
        return np.concatenate([(x.rates - drift(x.years, x.z)) * x.dt**0.5 for x in self.pieces()])


class Fineness(NamedTuple):
    """How far the record is from what a regression takes it for."""

    share: float  # the step, as a share of the fastest time scale
    bias: float  # the most that its length pushes an absent term, as a share of the way to entry
    jittery: list[str]  # the series whose increments undo each other, as errors do


def regress(
    table: Table, steps: Steps, candidates: Candidates, alpha: float, tick: Callable[[], object]
) -> tuple[Estimate, Fineness]:
    n = candidates.n
    m = candidates.count
    count = len(steps.dt)
    gram, moments = np.zeros((m, m)), np.zeros((n, m))
    for piece in steps.pieces():
        terms = candidates.at(piece.years, piece.z) * piece.dt**0.5
        gram += terms.T @ terms
        moments += (piece.rates * piece.dt**0.5).T @ terms
        tick()
    everything = np.ones(m, bool)
    squares = (steps.rates**2 * steps.dt).sum(0)
    explained = (moments @ Quadratic(gram, moments[0]).covariance(everything) * moments).sum(1)
    variances = np.maximum(squares - explained, 1e-9 * squares) / (count - m)
    tests = Tests(np.full(n, count), np.full(n, count - m))
    # The penalties, for statistics that hold the variance fixed.
    penalties = tests.spare * np.expm1(tests.penalties(alpha / candidates.per_link) / count)

    basis = candidates.moved(table.shift)
    ranked, kept = np.zeros((2, n, m), bool)
    values, errors, statistics, firm = np.zeros((4, n, m))
    for i, variance in enumerate(variances):
        quadratic = Quadratic(gram / variance, moments[i] / variance)
        rules = Rules(np.full(m, penalties[i]), candidates.needs, ~candidates.own[i])
        ranked[i] = settled(quadratic, rules, everything)
        firm[i] = quadratic.peak(ranked[i]).statistics * candidates.firm(ranked[i])
        among = ranked[i]
        open = loose(candidates, ranked)[i]
        quadratic = Quadratic(gram[np.ix_(among, among)] / variance, quadratic.score_at_zero[among])
        quadratic = quadratic.along(basis[np.ix_(among, among)])
        kept[i, among] = settled(
            quadratic, unranked(rules.penalties[among], open[among]), among[among]
        )
        peak = quadratic.peak(kept[i, among])
        values[i, among], errors[i, among] = peak.values, peak.variances**0.5
        statistics[i, among] = peak.statistics
        tick()

    drift = Drift(candidates, values @ basis.T)
    residuals = steps.residuals(drift)
    noise, shared = _noise(residuals, variances, alpha)
    statistics, firm = (count * np.log1p(x / (count - m)) for x in (statistics, firm))
    step_bias = _step_bias(steps, drift) / variances[:, None]
    bias = max(
        Quadratic(gram / variances[i], step_bias[i])
        .entries(ranked[i])[0][~ranked[i]]
        .max(initial=0)
        / penalties[i]
        for i in range(n)
    )
    slopes = drift.slopes(*table.states)
    share = np.sqrt(np.abs(slopes * slopes.mT).max((1, 2))).mean() * steps.dt.mean()
    lag_products = (residuals[1:] * residuals[:-1])[np.diff(steps.rows) == 1] / variances
    limit = np.maximum(0.01, 4 * lag_products.std(0) / np.sqrt(len(lag_products)))
    jittery = [table.names[i] for i in np.flatnonzero(lag_products.mean(0) < -limit)]
    estimate = Estimate(kept, values, errors, statistics, firm, tests, noise, shared, {}, drift)
    return estimate, Fineness(float(share), float(np.sqrt(bias)), jittery)


def _step_bias(steps: Steps, drift: Drift) -> Float[np.ndarray, "n terms"]:
    """What the drift's change within a step adds to the moments."""
    bias = np.zeros_like(drift.coefficients)
    for _, years, z, dt, _ in steps.pieces():
        rate = drift(years, z)
        bias += ((drift(years, z + rate * dt / 2) - rate) * dt).T @ drift.candidates.at(years, z)
    return bias


def _noise(
    residuals: Float[np.ndarray, "steps n"], variances: Float[np.ndarray, " n"], alpha: float
) -> tuple[Float[np.ndarray, "n n"], np.ndarray]:
    """Their covariance, which is diagonal unless some correlation is significant."""
    from scipy.special import ndtri

    count, n = residuals.shape
    covariance = residuals.T @ residuals / len(residuals)
    np.fill_diagonal(covariance, np.maximum(np.diag(covariance), 1e-3 * variances))
    scores = np.abs(covariance) * np.sqrt(
        count / np.outer(np.diag(covariance), np.diag(covariance))
    )
    shared = (scores > -ndtri(alpha / max(n * (n - 1), 2))) & ~np.eye(n, dtype=bool)
    return covariance if shared.any() else np.diag(np.diag(covariance)), shared
