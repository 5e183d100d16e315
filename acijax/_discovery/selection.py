"""Choosing terms, on a log-likelihood that is quadratic in them.

A term stays if it adds more to twice the log-likelihood than its penalty, which is the critical
value of its test. Each move raises what is left after the penalties, so the search ends.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

Mask = Bool[np.ndarray, " p"]
Vector = Float[np.ndarray, " p"]

_CROWD = 64  # more idle terms than this are dropped many at a time


class Peak(NamedTuple):
    """The best values of the kept terms, and zero for the rest."""

    values: Vector
    variances: Vector
    twice_log_likelihood: float  # twice the log-likelihood, less a constant

    @property
    def statistics(self) -> Vector:
        """Wald's: what dropping each term would take from `twice_log_likelihood`."""
        return self.values**2 / np.where(self.variances > 0, self.variances, 1)


def inverse_of(information: Float[np.ndarray, "p p"], kept: Mask) -> Float[np.ndarray, "kept kept"]:
    """Terms that cannot be told apart get a vast variance, and not an error."""
    information = information[np.ix_(kept, kept)]
    scale = np.sqrt(np.maximum(np.diag(information), 1e-300))
    scale = np.outer(scale, scale)
    return np.linalg.inv(information / scale + 1e-11 * np.eye(len(scale))) / scale


class Quadratic(NamedTuple):
    """The log-likelihood `score_at_zero` · θ - θ · `information` θ / 2."""

    information: Float[np.ndarray, "p p"]
    score_at_zero: Vector

    def covariance(self, kept: Mask) -> Float[np.ndarray, "kept kept"]:
        return inverse_of(self.information, kept)

    def peak(self, kept: Mask) -> Peak:
        covariance = self.covariance(kept)
        values, variances = np.zeros((2, len(kept)))
        values[kept], variances[kept] = covariance @ self.score_at_zero[kept], np.diag(covariance)
        return Peak(values, variances, float(values @ self.score_at_zero))

    def entries(self, kept: Mask) -> tuple[Vector, Float[np.ndarray, "p kept"]]:
        """What each absent term would add to twice the log-likelihood; and what it would add
        once each kept one had gone."""
        covariance = self.covariance(kept)
        cross = self.information[:, kept]
        values, variances = covariance @ self.score_at_zero[kept], np.diag(covariance)
        overlap = cross @ covariance
        own = np.diag(self.information)
        score = self.score_at_zero - cross @ values
        schur_complement = np.maximum(own - (overlap * cross).sum(1), 1e-9 * own + 1e-300)
        instead = (score[:, None] + overlap * values / variances) ** 2
        return score**2 / schur_complement, instead / (
            schur_complement[:, None] + overlap**2 / variances
        )

    def along(self, basis: Float[np.ndarray, "p p"]) -> "Quadratic":
        """For θ = `basis` @ θ'."""
        return Quadratic(basis.T @ self.information @ basis, self.score_at_zero @ basis)


class Rules(NamedTuple):
    penalties: Vector
    needs: Bool[np.ndarray, "p p"]  # a term is kept only with those of its row
    open: Mask  # the terms that may come or go

    def leading(self, kept: Mask) -> Mask:
        """The kept terms that no other needs."""
        return kept & ~self.needs[kept].any(0)


def moves(quadratic: Quadratic, rules: Rules, kept: Mask) -> Iterator[Mask]:
    """The kept terms after each move, until no dropping, adding or swapping pays."""
    while (kept := _move(quadratic, rules, kept)) is not None:  # pyright: ignore
        yield kept


def settled(quadratic: Quadratic, rules: Rules, kept: Mask) -> Mask:
    return [kept, *moves(quadratic, rules, kept)][-1]


def _move(quadratic: Quadratic, rules: Rules, kept: Mask) -> Mask | None:
    peak = quadratic.peak(kept)
    index = np.arange(len(kept))
    net_gain = np.where(rules.leading(kept) & rules.open, peak.statistics - rules.penalties, np.inf)

    def trials() -> Iterator[Mask]:
        weakest = np.argsort(net_gain)
        insignificant = (net_gain < 0).sum()
        if insignificant > _CROWD:
            yield kept & ~np.isin(index, weakest[: insignificant // 3])
        if insignificant:
            yield kept & (index != weakest[0])
        added, instead = quadratic.entries(kept)
        lacking = rules.needs & ~kept
        absent = ~kept & rules.open & ~lacking[:, ~rules.open].any(1)
        gains = np.where(absent, added - rules.penalties, 0)
        for k in np.argsort(-gains)[: min((gains > 0).sum(), 8)]:
            yield kept | lacking[k] | (index == k)
        allowed = (absent & ~lacking.any(1))[:, None] & ~rules.needs[:, kept]
        gains = np.where(allowed, instead - rules.penalties[:, None] - net_gain[kept], 0)
        if gains.max(initial=0) > 0:
            k, j = np.unravel_index(gains.argmax(), gains.shape)
            yield (kept | (index == k)) & (index != index[kept][j])

    def pays(trial: Mask) -> bool:
        gain = quadratic.peak(trial).twice_log_likelihood - peak.twice_log_likelihood
        return bool(gain > rules.penalties @ (1.0 * trial - kept) + 1e-6)

    return next(filter(pays, trials()), None)
