"""The `Sampled` likelihood of some of the candidates, and its maximum by Fisher's scoring."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..candidates import Drift
from ..evidence import influences
from ..selection import Mask, Quadratic, Vector
from ..table import Table
from .forecasts import Forecaster, Parts

_WIDTH = 56  # the most derivatives in one pass
# A coefficient's prior spread, for each step. It matters only to a series with no memory, whose
# damping would otherwise grow without end.
_VAGUE = 5.0
_CONVERGED = 2e-3  # log-likelihood left to gain
_MOST_STEPS = 60


class Point(NamedTuple):
    """The log-likelihood about `values`, in the parameters that are `known`."""

    values: Vector
    twice_log_likelihood: float
    gradient: Vector
    information: Float[np.ndarray, "p p"]
    known: Mask
    densities: Float[np.ndarray, "time n"]  # twice the log density of each interval's samples
    converged: bool = True

    @property
    def quadratic(self) -> Quadratic:
        return Quadratic(self.information, self.gradient + self.information @ self.values)


class _Linearised(NamedTuple):
    """The likelihood as a regression. Each sample has two rows: for its mean and its variance."""

    densities: Float[np.ndarray, "time n"]
    misses: Float[np.ndarray, "2 time n"]  # each has mean 0 and variance 1 under the model
    slopes: Float[np.ndarray, "known 2 time n"]
    known: Mask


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
        if drift.candidates.is_linear:
            return 1.0
        rates = np.abs(np.linalg.eigvals(drift.slopes(*self.table.states))).max(1)
        rate = np.quantile(rates, 0.95) + 2 * math.pi * drift.candidates.seasonal / self.table.year
        return 2.0 ** max(math.floor(math.log2(0.5 / max(rate, 1e-9))), -6)

    def _linearised(self, values: Vector, wanted: Mask, least: float) -> _Linearised | None:
        candidates, own = self.forecaster.candidates, self.basis @ values
        everything = Parts.of(np.ones(len(values), bool), candidates)
        possible = everything._replace(coefficients=candidates.possible).vector
        p, width = len(values), math.ceil(possible.sum() / math.ceil(possible.sum() / _WIDTH))
        known = possible if width == possible.sum() else wanted
        directions = np.pad(self.basis.T[known], ((0, -known.sum() % width), (0, 0)))
        step, slopes = jnp.asarray(self._inner_step(values), float), []
        densities, innovations, variances = own, own, own
        self.tick()
        for block in directions.reshape(-1, width, p):
            forecasts, change = self.forecaster(jnp.asarray(own), jnp.asarray(block), step)
            innovations, variances = forecasts
            if not ((variances > 0).all() and np.isfinite(change).all()):
                return None
            densities = -(innovations**2 / variances + np.log(variances))
            if not densities.sum() - self._firmness @ own**2 > least:
                return None
            slopes.append(change / [variances**0.5, 2**0.5 * variances])
        misses = [-innovations / variances**0.5, (innovations**2 / variances - 1) / 2**0.5]
        return _Linearised(
            densities, np.array(misses), np.concatenate(slopes)[: known.sum()], known
        )

    @property
    def _firmness(self) -> Vector:
        return self._where(True, False) / _VAGUE**2

    def at(self, values: Vector, wanted: Mask, least: float = -math.inf) -> Point | None:
        """`None` where the model blows up, or twice the log-likelihood is not above `least`."""
        if (linear := self._linearised(values, wanted, least)) is None:
            return None
        own, firmness, known = self.basis @ values, self._firmness, linear.known
        slopes = linear.slopes.reshape(len(linear.slopes), -1)
        gradient, information = -(firmness * own) @ self.basis, self.basis.T * firmness @ self.basis
        gradient[known] += slopes @ linear.misses.ravel()
        information[np.ix_(known, known)] += slopes @ slopes.T
        total = float(linear.densities.sum() - firmness @ own**2)
        return Point(values, total, gradient, information, known, linear.densities)

    def influences(self, point: Point, free: Mask) -> Float[np.ndarray, "time free"]:
        """How far each interval's samples move the estimate."""
        linear = self._linearised(point.values, free, -math.inf)
        assert linear is not None
        design = np.moveaxis(linear.slopes[free[linear.known]], 0, -1)
        return influences(design, linear.misses, point.quadratic.covariance(free)).sum((0, 2))

    def widened(self, point: Point, wanted: Mask) -> Point:
        wider = None if point.known[wanted].all() else self.at(point.values, wanted)
        return point if wider is None else wider._replace(converged=point.converged)

    def bounded(self, values: Vector) -> Vector:
        return np.where(self._where(False, True), np.maximum(values, 0), values)

    def maximise(self, point: Point, kept: Mask, steps: int = _MOST_STEPS) -> Point:
        """With Levenberg and Marquardt's damping, which a vanishing noise needs."""
        damping, growth, scale = 1e-5, 10.0, np.diag(point.information)
        for _ in range(steps):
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
