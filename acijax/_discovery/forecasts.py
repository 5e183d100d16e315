"""`Sampled`'s forecast of each sample, and its derivatives in the parameters.

It is the filter of `WholeGaussian`, without the chain and the checks, which lets a linear
model's equal intervals share one flow. Every candidate is in it, so it compiles once.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._inputs.model import Model
from .._inputs.record import Record
from .._inputs.sampled import Sampled
from .._numerics.filter_step import Moments
from .._numerics.linalg import compactly, factor, mm, mv, sandwich, take, with_diagonal
from .._problems.question import Question, Roles
from .._problems.samples.constant import constant_flows
from .._problems.samples.flow import Equations, Flow
from .._problems.samples.problem import Intervals, SampledQuestion
from ..models._polynomial import values_of
from .candidates import Candidates
from .table import Table

_LEAST_ERROR = 1e-12  # a variance, which keeps a forecast from ever being certain


class Parts(NamedTuple):
    """Of a vector of parameters, or of anything with an entry for each."""

    coefficients: np.ndarray  # (n, terms)
    root: np.ndarray  # (n, n): the symmetric square root of the noise's covariance
    errors: np.ndarray  # (n,): the variances of the measurement errors

    @classmethod
    def of(cls, vector: np.ndarray, candidates: Candidates) -> "Parts":
        n, drift = candidates.n, candidates.n * candidates.count
        places = np.zeros((n, n), int)
        places[np.triu_indices(n)] = drift + np.arange(n * (n + 1) // 2)
        return cls(vector[:drift].reshape(n, -1), vector[np.maximum(places, places.T)], vector[-n:])

    @property
    def vector(self) -> np.ndarray:
        upper = self.root[np.triu_indices(len(self.root))]
        return np.concatenate([self.coefficients.ravel(), upper, self.errors])


class _Trial(Model):
    parts: Parts
    year: Float[Array, ""]
    candidates: Candidates = eqx.field(static=True)
    variables: tuple[str, ...] = eqx.field(static=True)

    def drift(self, t: Float[Array, ""], z: Float[Array, " n"]) -> Float[Array, " n"]:
        terms = values_of(self.candidates.terms, t / self.year, z)
        return mv(jnp.asarray(self.parts.coefficients), terms)

    def diffusion(self, t: Float[Array, ""], z: Float[Array, " n"]) -> Float[Array, "n n"]:
        return jnp.asarray(self.parts.root)


class Forecaster(eqx.Module):
    """Series are named by their places, so that other names need no compiling."""

    record: Record
    year: Float[Array, ""]
    kinds: Int[Array, " time"]  # of each interval; equal for equal lengths and seasons
    examples: Int[Array, " kinds"]
    candidates: Candidates = eqx.field(static=True)
    averaged: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, table: Table, candidates: Candidates, averaged: tuple[str, ...]):
        self.record = Record(table.t, {str(i): x for i, x in enumerate(table.z.T)})
        self.year, self.candidates = jnp.asarray(table.year, float), candidates
        self.averaged = tuple(str(i) for i, name in enumerate(table.names) if name in averaged)
        seasons = np.round(table.years, 8) % 1 * bool(candidates.seasonal)
        keys = np.round([np.append(np.diff(table.t), 0), seasons], 7).T
        _, examples, kinds = np.unique(keys, True, True, axis=0)
        self.kinds, self.examples = jnp.asarray(kinds.ravel()), jnp.asarray(examples)

    @eqx.filter_jit
    @compactly()
    def __call__(
        self, values: Float[Array, " p"], directions: Float[Array, "k p"], step: Float[Array, ""]
    ) -> tuple[Float[Array, "2 time n"], Float[Array, "k 2 time n"]]:
        """Each sample's innovation and variance, given the past and those before it in its row;
        and their derivatives. A gap has 0 and 1. `step` is the longest inner step."""

        def along(direction: Float[Array, " p"]) -> tuple[Array, Array]:
            return jax.jvp(lambda x: self._forecasts(x, step), (values,), (direction,))

        return jax.vmap(along, out_axes=(None, 0))(directions)

    def _forecasts(self, values: Array, step: Float[Array, ""]) -> Float[Array, "2 time n"]:
        names, n = self.record.variables, self.candidates.n
        parts = Parts.of(values, self.candidates)  # pyright: ignore[reportArgumentType]
        model = Sampled(_Trial(parts, self.year, self.candidates, names), averaged=self.averaged)
        question = SampledQuestion(Question(model, self.record, Roles(names, (), (), names), None))
        intervals, errors = question.intervals, parts.errors + _LEAST_ERROR
        rows = np.where(
            question.is_mean, n + np.cumsum(question.is_mean) - 1, np.arange(n)
        ).tolist()

        flows = None
        if self.candidates.degree == 1:
            examples = jax.tree.map(lambda x: x[self.examples], intervals)
            if self.candidates.seasonal:
                flows = jax.vmap(lambda x: _flow(question, x, jnp.zeros(n), None, step))(examples)
            else:
                flows = constant_flows(question, examples.dt)

        def advance(state: Moments, now: tuple[Intervals, Array]) -> tuple[Moments, Array]:
            (mean, R), (interval, kind) = state, now
            if flows is None:
                ahead, Phi, Q = _flow(question, interval, mean, R, step)
            else:
                ahead, Phi, Q = jax.tree.map(lambda x: x[kind], flows)
                ahead = ahead + mv(Phi, mean)
            return _measured(ahead, sandwich(Phi, R) + Q, rows, errors, interval)

        first, seen = question.first
        variances = jnp.where(seen, errors / (1 + errors), 1)
        start = first * (1 - variances), jnp.diag(variances)
        return lax.scan(advance, start, (intervals, self.kinds))[1].swapaxes(0, 1)


def _flow(
    question: SampledQuestion,
    interval: Intervals,
    mean: Float[Array, " n"],
    R: Float[Array, "n n"] | None,
    step: Float[Array, ""],
) -> Flow:
    """A linear model's needs no covariance R."""
    equations = Equations(question, R is None, interval, R, None)
    count = jnp.maximum(jnp.ceil(interval.dt / step - 1e-3), 1)
    h, start = interval.dt / count, Flow.starting(mean, len(question.averaged))
    return lax.fori_loop(0, count.astype(int), lambda i, x: equations.step(x, i * h, h)[0], start)


def _measured(
    mean: Float[Array, " w"],
    cov: Float[Array, "w w"],
    rows: list[int],
    errors: Float[Array, " n"] | np.ndarray,
    interval: Intervals,
) -> tuple[Moments, Float[Array, "2 n"]]:
    n, seen = len(rows), interval.seen
    cross = jnp.where(seen[:, None], take(cov, rows, 0), 0)
    S = with_diagonal(jnp.where(seen, take(cross, rows, 1), 0), jnp.where(seen, errors, 1))
    _, variances, unmix = factor(S)
    innovation = mv(unmix, jnp.where(seen, interval.values - take(mean, rows, 0), 0))
    cross = mm(unmix, cross[:, :n])
    gain = cross.T / variances
    R = cov[:n, :n] - mm(gain, cross)
    return (mean[:n] + mv(gain, innovation), (R + R.T) / 2), jnp.stack([innovation, variances])
