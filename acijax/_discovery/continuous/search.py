"""The search on any other record: moves are proposed on a quadratic, and judged by refitting."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..candidates import Candidates, Known
from ..estimate import SHARED_PENALTY, Estimate, Terms, Tests, loose, unranked
from ..request import Request
from ..selection import Mask, Rules, Vector, moves, settled
from ..table import Table
from .forecasts import Forecaster, Parts
from .scoring import Likelihood, Point

_DRIVER_PENALTY = 4.0  # beside those of its links
_PATIENCE = 100  # evaluations of the likelihood. A true driver takes 10 to 35.
_FEW_STEPS = 10
_HOPE = 20.0  # what a fit may yet gain after those, in twice the log-likelihood


def parameters(candidates: Candidates) -> int:
    n = candidates.n
    return candidates.equations * candidates.count + n * (n + 1) // 2 + n


class OutOfPatience(Exception):
    """An attempt has taken more evaluations than a promising one would."""


def _with_patience(tick: Callable[[], object]) -> Callable[[], None]:
    """The likelihood ticks at each evaluation, so this is where those can be limited."""
    evaluations = itertools.count()

    def counted() -> None:
        tick()
        if next(evaluations) > _PATIENCE:
            raise OutOfPatience

    return counted


class Fit(NamedTuple):
    """A maximum of the likelihood from which no change of terms pays."""

    search: "Search"
    point: Point
    kept: Mask
    statistics: Vector

    @property
    def worth(self) -> float:
        return self.point.twice_log_likelihood - float(self.search.rules.penalties @ self.kept)


@dataclasses.dataclass(frozen=True)
class Search:
    table: Table
    candidates: Candidates
    request: Request
    tick: Callable[[], object]

    def parts(self, vector: np.ndarray) -> Parts:
        return Parts.of(vector, self.candidates)

    @property
    def _tests(self) -> Tests:
        counts = self.table.counts - self.table.starts.sum()
        counts = np.append(counts, [counts.max()] * self.candidates.drivers)
        return Tests(counts, np.maximum(counts - self.candidates.count, 1))

    @property
    def _noisy(self) -> Mask:
        return np.isin(self.table.names, self.request.noise)

    @functools.cached_property
    def _terms(self) -> tuple[Bool[np.ndarray, "equations terms"], ...]:
        return Known.of(self.table, self.request).terms(self.candidates)

    def _for_each_equation(self, block: np.ndarray, rest: float) -> Float[np.ndarray, "p p"]:
        """A matrix over the parameters, which has `rest` on its diagonal after the terms."""
        from scipy.linalg import block_diag

        candidates = self.candidates
        others = parameters(candidates) - candidates.equations * candidates.count
        return np.asarray(block_diag(*[block] * candidates.equations, rest * np.eye(others)))

    @functools.cached_property
    def rules(self) -> Rules:
        candidates, alpha, n = self.candidates, self.request.alpha, self.candidates.n
        apart, (allowed, fixed) = ~np.eye(n, dtype=bool), self._terms
        of_terms = self._tests.penalties(alpha / candidates.per_link)[:, None]
        of_terms = np.where(candidates.own & candidates.of_drivers, _DRIVER_PENALTY, of_terms)
        penalties = Parts(of_terms, SHARED_PENALTY * apart, self._tests.penalties(alpha / n)[:n])
        needs = self._for_each_equation(candidates.needs, 0).astype(bool)
        return Rules(penalties.vector, needs, Parts(allowed & ~fixed, apart, ~self._noisy).vector)

    @functools.cached_property
    def likelihood(self) -> Likelihood:
        forecaster = Forecaster(self.table, self.candidates, self.request.averaged)
        return Likelihood(self.table, forecaster, np.eye(parameters(self.candidates)), self.tick)

    def run_from(self, values: Vector, kept: Mask) -> Fit | None:
        """`None` if the likelihood overflows at these values."""
        if (point := self.likelihood.at(values, kept)) is None:
            return None
        point = self.likelihood.maximise(point, kept)
        return Fit(self, *_select(self.likelihood, self.rules, point, kept))

    def attempt(
        self, values: Vector, kept: Mask, to_beat: float, is_wanted: Callable[[Parts], bool]
    ) -> Fit | None:
        """The same, but `None` too if a few steps show that the fit will not be worth `to_beat`, or
        that the terms that it keeps are not wanted. It raises `OutOfPatience` if the search crawls,
        as it does where the model is far from right."""
        rules = self.rules
        likelihood = dataclasses.replace(self.likelihood, tick=_with_patience(self.tick))
        if (point := likelihood.at(values, kept)) is None:
            return None
        point = likelihood.maximise(point, kept, _FEW_STEPS)
        point = likelihood.widened(point, kept | rules.open)
        movable, quadratic = point.known & ~likelihood.at_bound(point), point.quadratic
        free = kept & movable
        chosen = settled(quadratic, rules._replace(open=rules.open & movable), free)
        if not is_wanted(self.parts(chosen)):
            return None
        loss = (
            quadratic.peak(free).twice_log_likelihood - quadratic.peak(chosen).twice_log_likelihood
        )
        if point.twice_log_likelihood - loss - rules.penalties @ chosen < to_beat - _HOPE:
            return None
        point = likelihood.maximise(point._replace(converged=True), kept)
        return Fit(self, *_select(likelihood, rules, point, kept))

    def run(self) -> Fit:
        """From independent series, to all linear links and shared noises, to the terms that pay."""
        table, n = self.table, self.candidates.n
        persistences = np.clip(table.persistences, 0.1, 1 - 1e-9)
        rates = -np.log(persistences) / table.usual_intervals
        coefficients = -rates[:, None] * np.eye(n, self.candidates.count, 1)
        start = Parts(
            coefficients, np.diag(np.sqrt(2 * rates)), self._noisy * (1 - persistences) / 4
        )
        kept = Parts(self._terms[0] & self.candidates.linear, np.ones((n, n), bool), self._noisy)
        if (fit := self.run_from(start.vector, kept.vector)) is None:
            raise ValueError(
                "The likelihood overflowed at the start. Look for wild values or times."
            )
        return fit

    def estimate(self, fit: Fit) -> tuple[Estimate, Point]:
        """With the terms measured from the table's origin, and the point at which that ends."""
        candidates, (_, point, kept, statistics) = self.candidates, fit
        terms = self.parts(kept).coefficients
        rest = (0, len(kept) - terms.size)
        firm = statistics * np.pad(candidates.firm(terms).ravel(), rest)

        basis = self._for_each_equation(candidates.moved(self.table.shift), 1)
        likelihood = dataclasses.replace(self.likelihood, basis=basis)
        point = point._replace(
            values=kept * (np.linalg.inv(basis) @ point.values),
            gradient=point.gradient @ basis,
            information=basis.T @ point.information @ basis,
        )
        untested = np.pad(loose(candidates, terms, self._terms[1]).ravel(), rest)
        if untested.any():
            rules = unranked(self.rules.penalties, untested)
            point, kept, statistics = _select(likelihood, rules, point, kept)
        else:  # only the terms that others need have changed
            statistics = np.where(firm > 0, firm, _statistics(likelihood, point, kept))

        errors = point.quadratic.peak(kept & ~likelihood.at_bound(point)).variances ** 0.5
        parts = [self.parts(x) for x in (kept, point.values, errors, statistics, firm)]
        (kept, values, _, statistics, _), apart = parts, ~np.eye(candidates.n, dtype=bool)
        estimate = Estimate(
            self.table,
            Terms(*(x.coefficients for x in parts)),
            self._tests,
            noise=values.root @ values.root,
            shared=(statistics.root > self._tests.penalties(self.request.alpha).max()) & apart,
            measurement={int(i): values.errors[i] ** 0.5 for i in np.flatnonzero(kept.errors)},
            drift=likelihood.drift(point.values),
            noise_price=SHARED_PENALTY * np.triu(kept.root, 1).sum(),
        )
        return estimate, point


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
