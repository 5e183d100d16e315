"""The choice of terms where each equation is a regression."""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .candidates import Candidates, Known
from .estimate import SHARED_PENALTY, Terms, loose, unranked
from .selection import Quadratic, Rules, inverse_of, settled


class Sums(NamedTuple):
    """Over the rows: the products of terms with terms, of targets with terms, and of each target
    with itself."""

    gram: Float[np.ndarray, "terms terms"]
    moments: Float[np.ndarray, "n terms"]
    squares: Float[np.ndarray, " n"]

    @classmethod
    def of(cls, terms: Float[np.ndarray, "rows terms"], y: Float[np.ndarray, "rows n"]) -> "Sums":
        return cls(terms.T @ terms, y.T @ terms, (y**2).sum(0))

    @classmethod
    def over(cls, pieces: Iterable[tuple[np.ndarray, np.ndarray]]) -> "Sums":
        """Of a regression that comes a few rows at a time."""
        each = (cls.of(*piece) for piece in pieces)
        return functools.reduce(lambda x, y: Sums(*map(np.add, x, y)), each)

    def solved(self, kept: Bool[np.ndarray, "n terms"]) -> Float[np.ndarray, "n terms"]:
        each = zip(self.moments, kept, strict=True)
        return np.array([Quadratic(self.gram, x).peak(mask).values for x, mask in each])

    @property
    def unexplained(self) -> Float[np.ndarray, " n"]:
        """The sums of squares that all the terms together leave."""
        inverse = inverse_of(self.gram, np.ones(len(self.gram), bool))
        explained = (self.moments @ inverse * self.moments).sum(1)
        return np.maximum(self.squares - explained, 1e-9 * self.squares)


def choose_terms(
    sums: Sums,
    variances: Float[np.ndarray, " n"],
    penalties: Float[np.ndarray, "n #terms"],
    candidates: Candidates,
    known: Known,
    shift: Float[np.ndarray, " columns"],
    *,
    keep_own: bool = True,
) -> tuple[Terms, Bool[np.ndarray, "n terms"]]:
    """The terms, with Wald's statistics for these variances; and the terms with all their factors,
    from before any of those was dropped. The chosen ones are of the columns plus `shift`. With
    `keep_own`, a linear equation keeps its constant and its damping whatever they add."""
    basis, allowed, fixed = candidates.moved(shift), *known.terms(candidates)
    penalties = np.broadcast_to(penalties, allowed.shape)
    ranked, kept = np.zeros_like(allowed), np.zeros_like(allowed)
    values, errors, statistics, firm = (np.zeros(allowed.shape) for _ in range(4))
    for i, variance in enumerate(variances):
        quadratic = Quadratic(sums.gram / variance, sums.moments[i] / variance)
        rules = Rules(penalties[i], candidates.needs, allowed[i] & ~fixed[i])
        among = ranked[i] = settled(quadratic, rules, allowed[i])
        firm[i] = quadratic.peak(among).statistics * candidates.firm(among)
        open = loose(candidates, ranked, fixed)[i]
        if not keep_own:
            open = ~fixed[i] | candidates.own[i]
        square = np.ix_(among, among)
        quadratic = Quadratic(quadratic.information[square], quadratic.score_at_zero[among])
        quadratic = quadratic.along(basis[square])
        rules = unranked(penalties[i, among], open[among])
        kept[i, among] = settled(quadratic, rules, among[among])
        peak = quadratic.peak(kept[i, among])
        values[i, among], errors[i, among] = peak.values, peak.variances**0.5
        statistics[i, among] = peak.statistics
    return Terms(kept, values, errors, statistics, firm), ranked


def noise_of(
    residuals: Float[np.ndarray, "rows n"], count: int, alpha: float
) -> tuple[Float[np.ndarray, "n n"], Bool[np.ndarray, "n n"], float]:
    """Their covariance, which is diagonal unless some correlation is significant in `count` rows;
    which correlations are; and what the competition charges for them."""
    from scipy.special import ndtri

    n = residuals.shape[1]
    covariance = residuals.T @ residuals / len(residuals) + 1e-14 * np.eye(n)
    variances = np.diag(covariance)
    scores = np.triu(count * covariance**2 / np.outer(variances, variances), 1)
    shared = scores + scores.T > ndtri(alpha / max(n * (n - 1), 2)) ** 2
    if not shared.any():  # with a credit for those that the likelihood's search would have kept
        return np.diag(variances), shared, -np.maximum(scores - SHARED_PENALTY, 0).sum()
    return covariance, shared, np.minimum(scores, SHARED_PENALTY).sum()


def twice_log_densities(
    residuals: Float[np.ndarray, "rows n"], noise: Float[np.ndarray, "n n"]
) -> Float[np.ndarray, " rows"]:
    """Less their constant."""
    return -(residuals @ np.linalg.inv(noise) * residuals).sum(1) - np.linalg.slogdet(noise)[1]
