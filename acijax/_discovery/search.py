"""The search on any other record: moves are proposed on a quadratic, and judged by refitting."""

import dataclasses
from collections.abc import Callable

import numpy as np

from .candidates import Candidates
from .estimate import Estimate, Tests, loose, unranked
from .forecasts import Forecaster, Parts
from .scoring import Likelihood, Point
from .selection import Mask, Rules, Vector, moves
from .table import Table

# A correlation between noises is cheap, so that a shared shock is not made to pass as a link.
_SHARED_PENALTY = 2.0


def parameters(candidates: Candidates) -> int:
    n = candidates.n
    return n * candidates.count + n * (n + 1) // 2 + n


def search(
    table: Table,
    candidates: Candidates,
    noise: tuple[str, ...],
    averaged: tuple[str, ...],
    alpha: float,
    tick: Callable[[], object],
) -> tuple[Estimate, bool]:
    """The estimate, and whether its last fit converged."""
    from scipy.linalg import block_diag

    n = candidates.n
    m = candidates.count
    p = parameters(candidates)
    likelihood = Likelihood(table, Forecaster(table, candidates, averaged), np.eye(p), tick)
    tests = Tests(table.counts - 1, table.counts - 1 - m)
    own = np.eye(n, dtype=bool)
    noisy = np.isin(table.names, noise)
    rest = p - n * m
    penalties = Parts(
        np.outer(tests.penalties(alpha / candidates.per_link), np.ones(m)),
        _SHARED_PENALTY * ~own,
        tests.penalties(alpha / n),
    ).vector
    needs = np.asarray(block_diag(*[candidates.needs] * n, np.zeros((rest, rest))), bool)
    rules = Rules(penalties, needs, ~Parts(candidates.own, own, noisy).vector)

    # From independent series, to all linear links and shared noises.
    kept = Parts(np.tile(candidates.linear, (n, 1)), np.ones_like(own), noisy).vector
    point = likelihood.at(_independent(table, candidates, noisy), kept)
    if point is None:
        raise ValueError("The likelihood overflowed at the start. Look for wild values or times.")
    point, kept, statistics = _select(likelihood, rules, likelihood.maximise(point, kept), kept)
    terms = Parts.of(kept, candidates).coefficients
    firm = statistics * np.pad(candidates.firm(terms).ravel(), (0, rest))

    basis = np.asarray(block_diag(*[candidates.moved(table.shift)] * n, np.eye(rest)))
    likelihood = dataclasses.replace(likelihood, basis=basis)
    inverse = np.linalg.inv(basis)
    point = point._replace(
        values=kept * (inverse @ point.values),
        gradient=point.gradient @ basis,
        information=basis.T @ point.information @ basis,
    )
    untested = np.pad(loose(candidates, terms).ravel(), (0, rest))
    if untested.any():
        point, kept, statistics = _select(likelihood, unranked(penalties, untested), point, kept)
    else:  # only the terms that others need have changed
        statistics = np.where(firm > 0, firm, _statistics(likelihood, point, kept))

    errors = point.quadratic.peak(kept & ~likelihood.at_bound(point)).variances ** 0.5
    kept, values, errors, statistics, firm = (
        Parts.of(x, candidates) for x in (kept, point.values, errors, statistics, firm)
    )
    estimate = Estimate(
        *(x.coefficients for x in (kept, values, errors, statistics, firm)),
        tests,
        values.root @ values.root,
        (statistics.root > tests.penalties(alpha).max()) & ~own,
        {int(i): float(values.errors[i] ** 0.5) for i in np.flatnonzero(kept.errors)},
        likelihood.drift(point.values),
    )
    return estimate, point.converged


def _independent(table: Table, candidates: Candidates, noisy: Mask) -> Vector:
    memories = np.clip(table.memories, 0.1, 1 - 1e-9)
    rates = -np.log(memories) / table.spacings
    coefficients = -rates[:, None] * np.eye(candidates.n, candidates.count, 1)
    return Parts(coefficients, np.diag(np.sqrt(2 * rates)), noisy * (1 - memories) / 4).vector


def _statistics(likelihood: Likelihood, point: Point, kept: Mask) -> Vector:
    peak = point.quadratic.peak(kept & ~likelihood.at_bound(point))
    return peak._replace(values=point.values).statistics


def _select(
    likelihood: Likelihood, rules: Rules, point: Point, kept: Mask
) -> tuple[Point, Mask, Vector]:
    """The best fit, its terms, and their statistics.

    A move that the refit does not bear out is not proposed again. If it was a drop, the term's
    statistic is the likelihood ratio that saved it, and not Wald's.
    """
    barred = np.zeros_like(kept)
    ratios = np.zeros(len(kept))
    while True:
        point = likelihood.widened(point, kept | rules.open)
        at_bound = likelihood.at_bound(point)
        kept = kept & ~(at_bound & rules.open)
        now = rules._replace(open=rules.open & ~at_bound & ~barred & point.known)
        path = list(moves(point.quadratic, now, kept & ~at_bound))
        if not path:
            return point, kept, kept * np.maximum(_statistics(likelihood, point, kept), ratios)
        while path:
            trial = path[-1] | (kept & at_bound)
            refitted = _refit(likelihood, point, path[-1], trial)
            gain = (
                -np.inf
                if refitted is None
                else refitted.twice_log_likelihood - point.twice_log_likelihood
            )
            if refitted is not None and gain > rules.penalties @ (1.0 * trial - kept):
                point, kept = refitted, trial
                break
            if len(path) == 1:
                added = trial & ~kept
                barred |= rules.leading(added) if added.any() else kept & ~trial
                if not added.any():
                    ratios[kept & ~trial] = -gain if np.isfinite(gain) else rules.penalties.max()
            path = path[: len(path) // 2]


def _refit(likelihood: Likelihood, point: Point, free: Mask, kept: Mask) -> Point | None:
    """From the quadratic's peak, or if that is far off the mark, from where the values are."""
    peak = point.quadratic.peak(free)
    start = likelihood.at(likelihood.bounded(peak.values), kept)
    if start is None or start.twice_log_likelihood < point.twice_log_likelihood - 10 * len(kept):
        least = -np.inf if start is None else start.twice_log_likelihood
        start = likelihood.at(point.values * kept, kept, least) or start
    return None if start is None else likelihood.maximise(start, kept)
