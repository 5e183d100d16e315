"""A state-space problem that is only ever run forward, so that nothing in it is n × n.

The state is all of the model's variables, in the model's order. Samples are numbered, and the step
j leads from sample j to the next.
"""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._base.arrays import held_constant, is_eager, is_traced, replaced, stacked
from .._base.checks import Check, Checks, WarningCheck, not_finite
from .._base.names import listing
from .._execution.execute import execute
from .._execution.plan import Plan, Target
from .._inputs.gaussian import Gaussian, Independent
from .._inputs.input_series import input_gap
from .._inputs.late_times import rounded_time
from .._inputs.model import DiscreteModel, Inputs, Model, advance_of, drift_of, inputs_of, noise_of
from .._inputs.record import Record
from .._inputs.sampled import (
    averaged_of,
    counts_of,
    errors_of,
    is_sampled,
    lags_of,
    plain,
    sensors_of,
)
from .._inputs.sensors import Sensor, reading_of
from .._inputs.stepping import noise_count, scaled_noise
from .._inputs.times import steps
from .._numerics.linalg import cholesky, mv
from .._numerics.slopes import largest_growth
from .samples.flow import RUNGE_KUTTA
from .validity import prior_checks

State = Float[Array, " n"]
Sample = Int[Array, ""] | int

_SHARE = 0.25  # of the fastest time scale, in an inner step
_MOST_STEPS = 10_000  # in an interval
_HORIZON = 4096  # samples, over which a model's memory is followed


class LargeProblem(eqx.Module):
    """The effects are the variables in `places`, and then the `sensors`."""

    model: Model
    prior: Gaussian
    places: Int[Array, " own"]
    sensors: tuple[Sensor, ...]
    values: Float[Array, "time k"]  # NaN in a gap
    variances: Float[Array, " k"]  # of their errors
    t: Float[Array, " time"]
    dt: Float[Array, " time"]  # the last is zero
    inputs: Float[Array, "time inputs"] | None
    held: tuple[bool, ...] = eqx.field(static=True)  # for each input
    effect: tuple[str, ...] = eqx.field(static=True)
    plan: Plan = eqx.field(static=True)
    inner_steps: int = eqx.field(static=True, default=2)

    @classmethod
    def of(
        cls,
        model: Model,
        record: Record,
        effect: tuple[str, ...],
        given: tuple[str, ...],
        prior: Gaussian,
        method: str,
        plan: Plan | None = None,
    ) -> "LargeProblem":
        """For a record in the model's units. The `method` is named in a refusal. The `plan` is that
        of any problem that this one is made from."""
        check_large(model, effect, given, method)
        series, sensors, errors = record.values, sensors_of(model), errors_of(model)
        place_of = {name: i for i, name in enumerate(model.variables)}
        own, read = [x for x in effect if x in place_of], [x for x in effect if x in sensors]
        inputs = inputs_of(model)
        return cls(
            model=plain(model),
            prior=prior,
            places=jnp.asarray(np.array([place_of[name] for name in own], np.int32)),
            sensors=tuple(sensors[name] for name in read),
            values=stacked([series[name] for name in own + read]).T,
            variances=stacked([errors.get(name, 0.0) for name in own + read]) ** 2,
            t=jnp.asarray(record.t, float),
            dt=jnp.pad(steps(record.t, record._residual), (0, 1)),
            inputs=stacked([series[name] for name in inputs]).T if inputs else None,
            held=tuple(name in averaged_of(model) for name in inputs),
            effect=(*own, *read),
            plan=plan or Plan.for_large(Target.of((model, record, prior)), len(record.t)),
        )

    def with_inner_steps(self, model: Model, t: Any) -> "LargeProblem":
        """As many as the longest interval of the times `t` needs. `model` has the instrument."""
        if isinstance(self.model, DiscreteModel):
            return self
        longest = (model.step if is_sampled(model) else None) or math.inf
        if is_eager():
            longest = min(longest, _SHARE / max(float(execute(_fastest_rate, None, self)), 1e-30))
        elif longest == math.inf or is_traced(t):
            raise ValueError(
                "Inside `jit`, `vmap` or `grad`, this method cannot choose its inner steps. Give "
                "`Sampled` a `step`, and keep the record out of the traced arguments."
            )
        count = np.diff(np.asarray(t, float)).max() / longest
        if not count <= _MOST_STEPS:
            raise ValueError(
                f"The longest interval would need {count:,.0f} inner steps. Check the parameters "
                "and the units of time, and put a row of NaN in for each missing one."
            )
        return replaced(self, inner_steps=2 * max(1, math.ceil(count / 2 - 1e-6)))

    @property
    def samples(self) -> int:
        return len(self.t)

    @property
    def size(self) -> int:
        return len(self.prior.mean)

    @property
    def seen(self) -> Bool[Array, "time k"]:
        return ~jnp.isnan(self.values)

    def _inputs_at(self, j: Sample, share: Any = 0.0) -> Inputs:
        if self.inputs is None:
            return None
        now, later = self.inputs[j], self.inputs[jnp.minimum(j + 1, self.samples - 1)]
        return now + share * jnp.where(np.array(self.held), 0, later - now)

    def sensor_readings(self, j: Sample, z: State) -> Float[Array, " sensors"]:
        named = zip(self.sensors, self.effect[len(self.places) :], strict=True)
        readings = [reading_of(x, name, self.t[j], z, self._inputs_at(j)) for x, name in named]
        return jnp.stack(readings) if readings else jnp.zeros(0)

    def readings(self, j: Sample, z: State) -> Float[Array, " k"]:
        return jnp.concatenate([z[self.places], self.sensor_readings(j, z)])

    @property
    def no_noise(self) -> Float[Array, "nodes d"]:
        """Zeros for all the standard normal numbers that a step takes."""
        noise = noise_of(self.model, self.t[0], self.prior.mean, self._inputs_at(0))
        nodes = 1 if isinstance(self.model, DiscreteModel) else self.inner_steps + 1
        return jnp.zeros((nodes, noise_count(noise, self.size)))

    def advance(self, j: Sample, z: State, noises: Float[Array, "nodes d"]) -> State:
        """By Runge–Kutta steps, between which the noise enters with the weights of Simpson's rule.
        So a linear model's mean and covariance are both of the fourth order."""
        model, dt, count = self.model, self.dt[j], self.inner_steps

        def kick(share: Any, z: State, draws: Float[Array, " d"]) -> State:
            when = self.t[j] + share * dt
            return scaled_noise(noise_of(model, when, z, self._inputs_at(j, share)), draws)

        if isinstance(model, DiscreteModel):
            moved = advance_of(model, self.t[j], z, self._inputs_at(j)) + kick(0.0, z, noises[0])
            return jnp.where(dt > 0, moved, z)

        def change(share: Array, z: State) -> State:
            rate = drift_of(model, self.t[j] + share * dt, z, self._inputs_at(j, share))
            return rate * (dt / count)

        def inner_step(z: State, node: tuple[Array, Array]) -> tuple[State, None]:
            share, z = node[0], z + kick(node[0], z, node[1])

            # As a loop, each stage is computed once. XLA would repeat it in every later stencil.
            def stage(both: tuple[State, State], row: Array) -> tuple[tuple[State, State], None]:
                slope = change(share + row[0] / count, both[0])
                return (z + row[2] * slope, both[1] + row[1] * slope), None

            return lax.scan(stage, (z, z), jnp.asarray(RUNGE_KUTTA, z.dtype).T)[0][1], None

        weights = np.array([1, *[4, 2] * (count // 2 - 1), 4, 1]) / (3 * count)
        noises = noises * jnp.sqrt(weights * dt)[:, None]
        z, _ = lax.scan(inner_step, z, (jnp.arange(count, dtype=z.dtype) / count, noises[:-1]))
        return z + kick(1.0, z, noises[-1])

    def for_each(
        self,
        move: Callable[[State, Float[Array, "nodes d"]], State],
        members: Float[Array, "members n"],
        key: PRNGKeyArray,
    ) -> Float[Array, "members n"]:
        """`move(member, noises)`, with noises of its own for each."""
        count, shape = len(members), self.no_noise.shape
        most = self.plan.members_at_once(self.size, math.prod(shape))
        together = max(x for x in range(1, min(count, most) + 1) if count % x == 0)

        def one(member: tuple[State, PRNGKeyArray]) -> State:
            draws = lax.optimization_barrier(jax.random.normal(member[1], shape, jnp.float32))
            return move(member[0], draws.astype(members.dtype))

        return lax.map(one, (members, jax.random.split(key, count)), batch_size=together)

    def prior_times(self, x: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
        """The product with the prior's covariance."""
        prior = self.prior
        return x * prior.variances if isinstance(prior, Independent) else mv(prior.cov, x)

    def prior_errors(self, key: PRNGKeyArray, count: int) -> Float[Array, "count n"]:
        prior, draws = self.prior, jax.random.normal(key, (count, self.size))
        if isinstance(prior, Independent):
            return draws * prior.std
        return jnp.matmul(draws, cholesky(prior.cov).root.T, precision="highest")

    def input_checks(self) -> Checks:
        inputs = zip(
            inputs_of(self.model), [] if self.inputs is None else self.inputs.T, strict=True
        )
        return [
            Check(
                ~(self.dt[:-1] > 0).all(),
                "Times must be finite and strictly increasing. Sort the samples and remove "
                "duplicates.",
            ),
            *(input_gap(name, series) for name, series in inputs),
            Check(
                not_finite(jnp.where(self.seen, self.values, 0)),
                "A series of the effect is infinite {where}. Mark a gap with NaN.",
            ),
            Check(
                ~self.seen[1:].any(),
                "The effect has no samples to assimilate. Supply some, or ask about another.",
            ),
            *prior_checks(self.prior, tuple(self.model.variables)),
            *self._clock_warnings(),
        ]

    def _clock_warnings(self) -> list[WarningCheck]:
        some = np.unique(np.linspace(0, self.samples - 1, 16).astype(int))
        z = jnp.tile(self.prior.mean + self.prior.std, (len(some), 1))
        u = None if self.inputs is None else self.inputs[some]
        return rounded_time(self.model, self.t[some], z, u, list(range(self.size)))

    def remembered(self, lag: int) -> tuple[Float[Array, ""], Bool[Array, ""]]:
        """The share of an effect's variance that is older than the lag, by the model alone; and
        whether the model forgets at all, as a chaotic one does not."""
        horizon = min(self.samples - 1, max(_HORIZON, 2 * lag))
        if lag >= horizon:
            return jnp.zeros(()), jnp.array(True)
        older = _older_shares(held_constant(self), horizon)
        return jnp.nan_to_num(older[lag], nan=1.0), older[3 * horizon // 4] < 0.3

    def memory(self, tolerance: float, most: int) -> int:
        """The samples after which all but that share of an effect's variance is forgotten, by the
        model alone. It is `most` if that is sooner, or cannot be told."""
        most = min(most, self.samples - 1)
        if not is_eager():
            return most
        older = np.asarray(execute(_older_shares, None, self, most))
        faded = np.flatnonzero(older < tolerance)
        # One of a few lengths, so that other values seldom recompile.
        return min(4 * math.ceil((faded[0] + 1) / 4), most) if len(faded) else most


def check_large(model: Model, effect: tuple[str, ...], given: tuple[str, ...], method: str) -> None:
    instead = "or use `Kalman()`"
    if given:
        raise ValueError(
            f"`{method}` takes no non-targets here, and this question has {listing(given)}. Add "
            f"them to `effect`, or leave them unobserved, {instead}."
        )
    if odd := [name for name in (*averaged_of(model), *counts_of(model)) if name in effect]:
        raise ValueError(
            f"`{method}` takes samples at an instant, with Gaussian errors, but {odd[0]!r} is a "
            f"mean or a count. Treat it as such a sample, {instead}."
        )
    if lags_of(model) > 1:
        raise ValueError(
            f"`{method}` takes a discrete model with one lag only. Make the earlier rows variables "
            f"of their own, {instead}."
        )


def _fastest_rate(problem: LargeProblem) -> Float[Array, ""]:
    z = problem.prior.mean + jnp.minimum(problem.prior.std, 1) * jnp.sin(jnp.arange(problem.size))
    t, u = problem.t[0], problem._inputs_at(0)
    return jnp.nan_to_num(largest_growth(lambda z: drift_of(problem.model, t, z, u), z))


def _older_shares(problem: LargeProblem, most: int) -> Float[Array, " most"]:
    """Of the variance that the noise gives some of the effects, from before each lag."""
    z, last, k = problem.prior.mean, problem.samples - 1, len(problem.effect)
    some = jax.nn.one_hot(np.unique(np.linspace(0, k - 1, 4).astype(int)), k, dtype=z.dtype)
    (adjoints,) = jax.vmap(jax.vjp(lambda z: problem.readings(last, z), z)[1])(some)

    def back(adjoints: Array, j: Array) -> tuple[Array, Array]:
        pull = jax.vjp(lambda *x: problem.advance(j, *x), z, problem.no_noise)[1]
        adjoints, of_noises = jax.vmap(pull)(adjoints)
        return adjoints, (of_noises**2).sum((1, 2))

    variances = lax.scan(back, adjoints, last - 1 - jnp.arange(most))[1]
    return (lax.cumsum(variances, reverse=True) / variances.sum(0)).max(1)
