"""What a search finds, and the tests that both searches hold a term to."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .candidates import Candidates, Drift
from .selection import Rules


class Tests(NamedTuple):
    """Fisher's F for one term of each equation, which makes allowance for a short record.

    Statistics are twice a gain in log-likelihood, or 2N times a causation entropy.
    """

    samples: Float[np.ndarray, " n"]
    spare: Float[np.ndarray, " n"]  # the degrees of freedom

    def penalties(self, level: float) -> Float[np.ndarray, " n"]:
        from scipy.special import stdtrit

        return self.samples * np.log1p(stdtrit(self.spare, level / 2) ** 2 / self.spare)

    def p_values(self, statistics: Float[np.ndarray, "n terms"]) -> Float[np.ndarray, "n terms"]:
        from scipy.special import stdtr

        samples, spare = self.samples[:, None], self.spare[:, None]
        return 2 * stdtr(spare, -np.sqrt(spare * np.expm1(np.minimum(statistics / samples, 500))))


class Estimate(NamedTuple):
    """In a `Table`'s units, for terms that are measured from its origin."""

    kept: Bool[np.ndarray, "n terms"]
    coefficients: Float[np.ndarray, "n terms"]
    errors: Float[np.ndarray, "n terms"]
    statistics: Float[np.ndarray, "n terms"]
    firm: Float[np.ndarray, "n terms"]  # those of the terms that no offset changes, or zero
    tests: Tests
    noise: Float[np.ndarray, "n n"]  # its covariance over one step
    shared: Bool[np.ndarray, "n n"]  # the correlations in it that are significant
    measurement: dict[int, float]  # the errors' standard deviations
    drift: Drift  # the same equations, for the `Table`'s own series


def loose(candidates: Candidates, kept: Bool[np.ndarray, "n terms"]) -> Bool[np.ndarray, "n terms"]:
    """The terms of nonlinear equations that have had no test: those that a higher one needs,
    whose size depends on where zero is, and the equation's own."""
    nonlinear = kept[:, candidates.powers.sum(1) > 1].any(1, keepdims=True)
    return kept & nonlinear & ((kept @ candidates.needs) | candidates.own)


def unranked(penalties: Float[np.ndarray, " p"], open: Bool[np.ndarray, " p"]) -> Rules:
    """Rules under which no term needs another."""
    return Rules(penalties, np.zeros((len(open),) * 2, bool), open)
