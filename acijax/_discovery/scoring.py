"""The `Sampled` likelihood of some of the candidates, and its maximum by Fisher's scoring."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .candidates import Drift
from .forecasts import Forecaster, Parts
from .selection import Mask, Quadratic, Vector
from .table import Table

_WIDTH = 56  # the most derivatives in one pass
# A coefficient's prior spread, for each step. It matters only to a series with no memory, whose
# damping would otherwise grow without end.
_VAGUE = 5.0
_CONVERGED = 2e-3  # log-likelihood left to gain
_MOST_STEPS = 60


class Point(NamedTuple):
    """The log-likelihood about `values`, in the parameters that are `known`."""

    values: Vector
    twice_log_likelihood: float  # twice the log-likelihood
    gradient: Vector
    information: Float[np.ndarray, "p p"]
    known: Mask
    converged: bool = True

    @property
    def quadratic(self) -> Quadratic:
        return Quadratic(self.information, self.gradient + self.information @ self.values)


@dataclasses.dataclass(frozen=True)
class Likelihood:
    """Of parameters that `basis` takes to the `forecaster`'s."""

    table: Table
    forecaster: Forecaster
    basis: Float[np.ndarray, "p p"]
    tick: Callable[[], object]

    def _where(self, coefficients: bool, errors: bool) -> Mask:
        parts = Parts.of(np.zeros(len(self.basis), bool), self.forecaster.candidates)
        return Parts(parts.coefficients | coefficients, parts.root, parts.errors | errors).vector

    def at_bound(self, point: Point) -> Mask:
        """The measurement errors that are zero, and would be less if they could."""
        return self._where(False, True) & (point.values <= 0) & (point.gradient <= 0)

    def drift(self, values: Vector) -> Drift:
        candidates = self.forecaster.candidates
        return Drift(candidates, Parts.of(self.basis @ values, candidates).coefficients)

    def _inner_step(self, values: Vector) -> float:
        """Short enough that halving it moves the log-likelihood far less than any penalty."""
        drift = self.drift(values)
        if drift.candidates.degree == 1 and not drift.candidates.seasonal:
            return 1.0
        rates = np.abs(np.linalg.eigvals(drift.slopes(*self.table.states))).max(1)
        rate = np.quantile(rates, 0.95) + 2 * math.pi * drift.candidates.seasonal / self.table.year
        return 2.0 ** max(math.floor(math.log2(0.5 / max(rate, 1e-9))), -6)

    def at(self, values: Vector, wanted: Mask, least: float = -math.inf) -> Point | None:
        """`None` where the model blows up, or twice the log-likelihood is not above `least`."""
        p, own = len(values), self.basis @ values
        width = math.ceil(p / math.ceil(p / _WIDTH))
        known = wanted | (width == p)
        directions = np.pad(self.basis.T[known], ((0, -known.sum() % width), (0, 0)))
        step, slopes = jnp.asarray(self._inner_step(values), float), []
        firmness = self._where(True, False) / _VAGUE**2
        twice_log_likelihood, innovations, variances = -math.inf, own, own
        for block in directions.reshape(-1, width, p):
            forecasts, change = self.forecaster(jnp.asarray(own), jnp.asarray(block), step)
            (innovations, variances), change = np.asarray(forecasts), np.asarray(change)
            self.tick()
            if not ((variances > 0).all() and np.isfinite(change).all()):
                return None
            twice_log_likelihood = (
                -(innovations**2 / variances + np.log(variances)).sum() - firmness @ own**2
            )
            if not twice_log_likelihood > least:
                return None
            slopes.append((change / [variances**0.5, 2**0.5 * variances]).reshape(width, -1))
        # Each has mean 0 and variance 1 under the model.
        misses = np.ravel(
            [-innovations / variances**0.5, (innovations**2 / variances - 1) / 2**0.5]
        )
        slopes = np.concatenate(slopes)[: known.sum()]
        gradient, information = -(firmness * own) @ self.basis, self.basis.T * firmness @ self.basis
        gradient[known] += slopes @ misses
        information[np.ix_(known, known)] += slopes @ slopes.T
        return Point(values, float(twice_log_likelihood), gradient, information, known)

    def widened(self, point: Point, wanted: Mask) -> Point:
        wider = None if point.known[wanted].all() else self.at(point.values, wanted)
        return point if wider is None else wider._replace(converged=point.converged)

    def bounded(self, values: Vector) -> Vector:
        return np.where(self._where(False, True), np.maximum(values, 0), values)

    def maximise(self, point: Point, kept: Mask) -> Point:
        """With Levenberg and Marquardt's damping, which a vanishing noise needs."""
        damping, growth, scale = 1e-5, 10.0, np.diag(point.information)
        for _ in range(_MOST_STEPS):
            scale = np.maximum(scale, np.diag(point.information))
            damped = Quadratic(point.information + damping * np.diag(scale), point.gradient)
            step = damped.peak(kept & ~self.at_bound(point)).values
            promised = step @ (2 * point.gradient - point.information @ step)
            if promised < 2 * _CONVERGED:
                return point
            trial = self.at(self.bounded(point.values + step), kept, point.twice_log_likelihood)
            if trial is None:
                damping, growth = max(damping * growth, 1e-3), 2 * growth
                continue
            kept_share = (trial.twice_log_likelihood - point.twice_log_likelihood) / promised
            point, growth = trial, 4.0
            damping *= 0.2 if kept_share > 0.7 else 1 if kept_share > 0.3 else 4
        return point._replace(converged=False)
