"""`Sampled`'s forecast of each sample, and its derivatives in the parameters.

Every candidate is in the model, so the search compiles once.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._execution.devices import platform_of
from .._execution.execute import execute
from .._execution.plan import Plan
from .._inputs.model import Model
from .._inputs.record import Record
from .._inputs.sampled import Sampled
from .._methods.kalman.forecasts import one_step_forecasts
from .._numerics.linalg import mv
from .._problems.question import Question
from .._problems.samples.problem import SampledProblem
from .._problems.samples.room import Room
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

    def __call__(
        self, values: Float[Array, " p"], directions: Float[Array, "k p"], step: Float[Array, ""]
    ) -> tuple[Float[Array, "2 time n"], Float[Array, "k 2 time n"]]:
        """Each sample's innovation and variance, given the past and those before it in its row;
        and their derivatives. A gap has 0 and 1. `step` is the longest inner step."""
        plan = Plan(platform_of(values), len(self.kinds), compact=True)
        return execute(_with_derivatives, plan, self, values, directions, step)


def _with_derivatives(
    forecaster: Forecaster, values: Array, directions: Array, step: Float[Array, ""]
) -> tuple[Array, Array]:
    def along(direction: Float[Array, " p"]) -> tuple[Array, Array]:
        return jax.jvp(lambda x: _forecasts(forecaster, x, step), (values,), (direction,))

    return jax.vmap(along, out_axes=(None, 0))(directions)


def _forecasts(
    forecaster: Forecaster, values: Float[Array, " p"], step: Float[Array, ""]
) -> Float[Array, "2 time n"]:
    record, candidates = forecaster.record, forecaster.candidates
    parts = Parts.of(values, candidates)  # pyright: ignore[reportArgumentType]
    model = Sampled(
        _Trial(parts, forecaster.year, candidates, record.variables),
        noise=dict(zip(record.variables, jnp.sqrt(parts.errors + _LEAST_ERROR), strict=True)),
        averaged=forecaster.averaged,
    )
    problem = Question.predictive(model, record, (), (), None).problem()
    assert isinstance(problem, SampledProblem)
    problem = dataclasses.replace(problem, room=Room(step))
    if candidates.degree > 1:
        return jnp.stack(one_step_forecasts(problem))
    return jnp.stack(one_step_forecasts(problem, (forecaster.kinds, forecaster.examples)))
