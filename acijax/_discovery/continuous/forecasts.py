"""`Sampled`'s forecast of each sample, and its derivatives in the parameters.

Every candidate is in the model, so the search compiles once.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float, Int

from ..._execution.devices import platform_of
from ..._execution.execute import execute
from ..._execution.plan import Plan
from ..._inputs.model import Inputs, Model
from ..._inputs.record import Record
from ..._inputs.sampled import Sampled
from ..._methods.kalman.forecasts import one_step_forecasts
from ..._numerics.linalg import mv
from ..._problems.question import Question
from ..._problems.samples.problem import SampledProblem
from ..._problems.samples.room import Room
from ...models._polynomial import values_of
from ..candidates import Candidates
from ..table import Table

_LEAST_ERROR = 1e-12  # a variance, which keeps a forecast from ever being certain
_SETTLED = 1e-6  # a relative change in a variance


class Parts(NamedTuple):
    """Of a vector of parameters, or of anything with an entry for each."""

    coefficients: np.ndarray  # (equations, terms)
    root: np.ndarray  # (n, n): the symmetric square root of the noise's covariance
    errors: np.ndarray  # (n,): the variances of the measurement errors

    @classmethod
    def of(cls, vector: np.ndarray, candidates: Candidates) -> "Parts":
        n, drift = candidates.n, candidates.equations * candidates.count
        places = np.zeros((n, n), int)
        places[np.triu_indices(n)] = drift + np.arange(n * (n + 1) // 2)
        coefficients = vector[:drift].reshape(-1, candidates.count)
        return cls(coefficients, vector[np.maximum(places, places.T)], vector[-n:])

    @property
    def vector(self) -> np.ndarray:
        upper = self.root[np.triu_indices(len(self.root))]
        return np.concatenate([self.coefficients.ravel(), upper, self.errors])


class _Trial(Model):
    parts: Parts
    year: Float[Array, ""]
    candidates: Candidates = eqx.field(static=True)
    variables: tuple[str, ...] = eqx.field(static=True)
    inputs: tuple[str, ...] = eqx.field(static=True)

    def drift(
        self, t: Float[Array, ""], z: Float[Array, " n"], u: Inputs = None
    ) -> Float[Array, " n"]:
        n = self.candidates.n
        factors = z if u is None else jnp.concatenate([z[:n], u, z[n:]])
        terms = values_of(self.candidates.terms, t / self.year, factors)
        return mv(jnp.asarray(self.parts.coefficients), terms)

    def diffusion(
        self, t: Float[Array, ""], z: Float[Array, " n"], u: Inputs = None
    ) -> Float[Array, "n n"]:
        root, drivers = jnp.asarray(self.parts.root), self.candidates.drivers
        if not drivers:
            return root
        dampings = -jnp.diag(self.parts.coefficients[-drivers:, -drivers:])
        return block_diag(root, jnp.diag(jnp.sqrt(2 * dampings)))  # for a variance of 1


class Forecaster(eqx.Module):
    """Columns are named by their places, so that other names need no compiling."""

    record: Record
    year: Float[Array, ""]
    restarts: Bool[Array, " time"]  # the intervals from one record to the next
    kinds: Int[Array, " time"]  # of each interval; equal for equal lengths and seasons
    examples: Int[Array, " kinds"]
    candidates: Candidates = eqx.field(static=True)
    averaged: tuple[str, ...] = eqx.field(static=True)
    all_alike: bool = eqx.field(
        static=True
    )  # whether one flow serves every row, and none has a gap

    def __init__(self, table: Table, candidates: Candidates, averaged: tuple[str, ...]):
        restarts = np.append(table.starts[1:], False)
        is_mean = np.isin(table.columns, averaged)
        # A record's last mean has no interval.
        values = np.where(
            np.outer(restarts, is_mean & np.isin(table.columns, table.names)), np.nan, table.values
        )
        self.record = Record(table.t, {str(i): x for i, x in enumerate(values.T)})
        self.year, self.candidates = jnp.asarray(table.year, float), candidates
        self.averaged = tuple(map(str, np.flatnonzero(is_mean)))
        seasons = np.round(table.years, 8) % 1 * bool(candidates.seasonal)
        keys = np.round([np.append(np.nan_to_num(table.dt, posinf=0), 0), seasons], 6).T
        _, examples, kinds = np.unique(keys, True, True, axis=0)
        self.kinds, self.examples = jnp.asarray(kinds.ravel()), jnp.asarray(examples)
        self.restarts = jnp.asarray(restarts)
        whole = np.isfinite(values).all() and not restarts.any()
        self.all_alike = bool(whole and candidates.is_linear and len(examples) == 2)

    def __call__(
        self, values: Float[Array, " p"], directions: Float[Array, "k p"], step: Float[Array, ""]
    ) -> tuple[Float[np.ndarray, "2 time n"], Float[np.ndarray, "k 2 time n"]]:
        """Each sample's innovation and variance, given the past and those before it in its row;
        and their derivatives. A gap has 0 and 1. `step` is the longest inner step."""

        def run(plan: Plan) -> tuple[np.ndarray, np.ndarray]:
            arguments = self, values, directions, step, plan
            forecasts, changes = execute(_with_derivatives, plan, *arguments)
            return np.asarray(forecasts), np.asarray(changes)

        plan = Plan.for_forecasts(platform_of(values), len(self.kinds), all_alike=self.all_alike)
        forecasts, changes = run(plan)
        if (count := plan.settles_after) is not None:
            before, held = forecasts[1, count - 1 : count + 1]
            if (np.abs(held - before) > _SETTLED * np.abs(held)).any():
                return run(dataclasses.replace(plan, settles_after=None))
        return forecasts, changes


def _with_derivatives(
    forecaster: Forecaster, values: Array, directions: Array, step: Float[Array, ""], plan: Plan
) -> tuple[Array, Array]:
    def along(direction: Float[Array, " p"]) -> tuple[Array, Array]:
        return jax.jvp(lambda x: _forecasts(forecaster, x, step, plan), (values,), (direction,))

    return jax.vmap(along, out_axes=(None, 0))(directions)


def _forecasts(
    forecaster: Forecaster, values: Float[Array, " p"], step: Float[Array, ""], plan: Plan
) -> Float[Array, "2 time n"]:
    record, candidates = forecaster.record, forecaster.candidates
    parts = Parts.of(values, candidates)  # pyright: ignore[reportArgumentType]
    series, inputs = record.variables[: candidates.n], record.variables[candidates.n :]
    drivers = tuple(f"driver {i}" for i in range(candidates.drivers))
    model = Sampled(
        _Trial(parts, forecaster.year, candidates, series + drivers, inputs),
        noise=dict(zip(series, jnp.sqrt(parts.errors + _LEAST_ERROR), strict=True)),
        averaged=forecaster.averaged,
    )
    problem = Question.predictive(model, record, drivers, (), None).problem()
    assert isinstance(problem, SampledProblem)
    problem = dataclasses.replace(problem, room=Room(step), plan=plan)
    alike = (forecaster.kinds, forecaster.examples) if candidates.degree == 1 else None
    return jnp.stack(one_step_forecasts(problem, forecaster.restarts, alike))
