"""What a search finds, and the tests that every search holds a term to."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .candidates import Candidates, Drift
from .evidence import Evidence
from .selection import Rules
from .table import Table

# A correlation between noises is cheap, so that a shared shock is not made to pass as a link.
SHARED_PENALTY = 2.0


class Tests(NamedTuple):
    """Fisher's F for one term of each equation, which makes allowance for a short record.

    Statistics are twice a gain in log-likelihood, or 2N times a causation entropy.
    """

    samples: Float[np.ndarray, " n"]
    spare: Float[np.ndarray, " n"]  # the degrees of freedom

    def penalties(self, level: float) -> Float[np.ndarray, " n"]:
        from scipy.special import stdtrit

        return self.samples * np.log1p(stdtrit(self.spare, level / 2) ** 2 / self.spare)

    def fixed_variance_penalties(self, level: float) -> Float[np.ndarray, " n"]:
        """The same, for statistics that hold the variance fixed."""
        return self.spare * np.expm1(self.penalties(level) / self.samples)

    def as_ratios(self, terms: "Terms") -> "Terms":
        """With statistics that are likelihood ratios, in place of those that hold the variance
        fixed."""
        samples, spare = self.samples[:, None], self.spare[:, None]
        statistics, firm = (samples * np.log1p(x / spare) for x in (terms.statistics, terms.firm))
        return terms._replace(statistics=statistics, firm=firm)

    def p_values(self, statistics: Float[np.ndarray, "n terms"]) -> Float[np.ndarray, "n terms"]:
        from scipy.special import stdtr

        samples, spare = self.samples[:, None], self.spare[:, None]
        return 2 * stdtr(spare, -np.sqrt(spare * np.expm1(np.minimum(statistics / samples, 500))))


class Terms(NamedTuple):
    """In a `Table`'s units, for terms that are measured from its origin."""

    kept: Bool[np.ndarray, "equations terms"]
    coefficients: Float[np.ndarray, "equations terms"]
    errors: Float[np.ndarray, "equations terms"]
    statistics: Float[np.ndarray, "equations terms"]
    firm: Float[np.ndarray, "equations terms"]  # those of the terms that no offset changes, or zero


class Estimate(NamedTuple):
    """One family's best model of a table."""

    table: Table
    terms: Terms
    tests: Tests
    noise: Float[np.ndarray, "n n"]  # its covariance over one step
    shared: Bool[np.ndarray, "n n"]  # the correlations in it that are significant
    measurement: dict[int, float]  # the errors' standard deviations
    drift: Drift  # the same equations, for the `Table`'s own columns
    noise_price: float  # what the competition charges for the correlations
    discrete: bool = False

    @property
    def candidates(self) -> Candidates:
        return self.drift.candidates

    @property
    def links(self) -> Bool[np.ndarray, "n factors"]:
        return self.candidates.causes(self.terms.kept)

    @property
    def price(self) -> float:
        """In twice the log-likelihood, by Schwarz's criterion."""
        count = self.terms.kept.sum() + len(self.measurement)
        return float(count * np.log(self.table.counts.mean()) + self.noise_price)

    def best_terms(self) -> Int[np.ndarray, "n factors"]:
        """The place of the term that speaks for each link."""
        firm = np.where(self.terms.kept, self.terms.firm, -1)[: self.candidates.n]
        return np.where(self.candidates.powers > 0, firm[..., None], -2).argmax(1)

    def evidence(self, robustness: "Robustness | None" = None) -> Evidence:
        """A link's p-value is its best term's, times the number that could have made it."""
        candidates, best = self.candidates, self.best_terms()
        robustness = robustness or Robustness(*np.zeros((3, *self.terms.kept.shape), bool))

        def by_link(x: np.ndarray) -> np.ndarray:
            return np.take_along_axis(x[: candidates.n], best, 1) * self.links

        statistics = by_link(self.terms.firm)
        robust = statistics / np.maximum(by_link(robustness.inflation), 1)
        tests = Tests(*(x[: candidates.n] for x in self.tests))
        choices = (candidates.powers > 0).sum(0)
        slopes = self.drift.slopes(*self.table.states)
        dampings = np.abs(slopes).mean(0).diagonal()
        return Evidence(
            p_values=np.minimum(choices * tests.p_values(robust), 1),
            gains=statistics / (2 * tests.samples[:, None]),
            slopes=slopes.mean(0),
            one_row=by_link(robustness.one_row),
            reversible=by_link(robustness.reversible),
            noise=self.noise,
            paces=np.minimum(dampings * self.table.usual_intervals, 1),
        )


class Robustness(NamedTuple):
    """Of each kept term: by how much the model overstates its statistic, and the fields of the same
    names in `Evidence`."""

    inflation: Float[np.ndarray, "equations terms"]
    one_row: Bool[np.ndarray, "equations terms"]
    reversible: Bool[np.ndarray, "equations terms"]


def loose(
    candidates: Candidates,
    kept: Bool[np.ndarray, "equations terms"],
    fixed: Bool[np.ndarray, "equations terms"],
) -> Bool[np.ndarray, "equations terms"]:
    """The terms of nonlinear equations that have had no test: those that a higher one needs,
    whose size depends on where zero is, and the equation's own. A required link keeps its term."""
    nonlinear = kept[:, candidates.powers.sum(1) > 1].any(1, keepdims=True)
    return kept & nonlinear & (((kept @ candidates.needs) & ~fixed) | candidates.own)


def unranked(penalties: Float[np.ndarray, " p"], open: Bool[np.ndarray, " p"]) -> Rules:
    """Rules under which no term needs another."""
    return Rules(penalties, np.zeros((len(open),) * 2, bool), open)
