"""How many inner steps each interval takes, and how those are dealt into one flat loop.

The steps follow from values alone, so they are the same under any transformation. Only
the loop's length must be known beforehand, and may be too long at no great cost.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._base.arrays import held_constant
from ..._numerics.indexing import gather
from ..._numerics.linalg import Matrix
from ..._numerics.slopes import fastest_rate, value_and_slopes
from .equations import Instant, Intervals, SampledEquations
from .flow import Rates


def longest_inner_step(equations: SampledEquations) -> Float[Array, ""]:
    """The longest step to take: a share of the fastest time scale along the record.

    A linear model's is small enough to leave errors near 1e-7. Any other's is as large as
    the Gaussian approximation's own errors allow.
    """
    equations = held_constant(equations)
    when, z = equations.start_of(equations.intervals()), equations.typical_states()
    rates = fastest_rate(jax.vmap(functools.partial(absolute_slopes, equations))(when, z))
    # A slope can be huge over a stretch too short to matter, as a root's is at zero.
    usable = jnp.isfinite(rates) & equations.real_samples
    typical = jnp.sqrt(rates).mean(where=usable) ** 2
    rate = jnp.minimum(rates.max(where=usable, initial=0), 8 * jnp.nan_to_num(typical))
    rate, linear = jnp.maximum(rate, forcing_frequency(equations)), equations.structure().linear
    # One of a few values, so that a small change in a parameter seldom changes it.
    step = jnp.exp2(jnp.floor(2 * jnp.log2((0.03 if linear else 0.6) / rate)) / 2)
    return jnp.minimum(step, equations.model.step or jnp.inf)


def absolute_slopes(equations: SampledEquations, when: Instant, z: Float[Array, " n"]) -> Matrix:
    """Those of the drift, with the rate at which each noise changes its own level."""

    def level(z: Float[Array, " n"]) -> Float[Array, " n"]:
        return jnp.abs(equations.diffusion(when, z)).reshape(len(z), -1).sum(1)

    A, noise = Rates.at(equations, when, z).A, value_and_slopes(level, z)[1]
    return jnp.abs(A) + jnp.diag(jnp.diag(noise) ** 2 / 2)


def forcing_frequency(equations: SampledEquations) -> Float[Array, ""]:
    """How fast the equations turn in time, from their second differences within intervals."""
    if equations.structure().steady:
        return jnp.zeros(())
    equations = held_constant(equations)
    z = equations.typical_states()
    some, intervals = equations.some_steps(31), equations.intervals()
    real = equations.real_samples[:, None]
    # The shortest intervals that are typical, since a long one would alias a fast cycle.
    spacing = jnp.minimum(intervals.dt[some], jnp.median(intervals.dt[some]))[:, None] / 16.3
    elapsed = spacing * jnp.arange(17)

    def at_time(interval: Intervals, elapsed: Float[Array, ""]) -> Float[Array, " all"]:
        when = equations.within(interval, elapsed)
        state = z.mean(0, where=real) + z.std(0, where=real) + jnp.minimum(equations.initial.std, 1)
        return jnp.concatenate(
            [equations.drift(when, state), equations.diffusion(when, state).ravel()]
        )

    values = jax.vmap(jax.vmap(at_time, (None, 0)))(gather(intervals, some), elapsed)
    noise = 64 * jnp.finfo(z.dtype).eps * jnp.abs(values).max((0, 1))
    bends = jnp.maximum(jnp.abs(jnp.diff(values, 2, axis=1)) - noise, 0) / spacing[..., None] ** 2
    squares = jnp.sqrt((bends**2).mean((0, 1))) / values.std((0, 1))
    return jnp.sqrt(squares.max(where=jnp.isfinite(squares), initial=0))


def steps_in(dt: Float[Array, "*time"], longest: Float[Array, ""]) -> Int[Array, "*time"]:
    """Short of a whole number by more than rounding, so that even times get even counts."""
    return jnp.clip(jnp.nan_to_num(jnp.ceil(dt / longest - 1e-3)), 1, 2**26).astype(jnp.int32)


class Turns(NamedTuple):
    """The turns of the loop. Each interval is gone through once for each pass, in as many
    turns as its inner steps need. Turns past the last take no `steps`."""

    interval: Int[Array, " turns"]
    done: Int[Array, " turns"]  # the inner steps of this pass that are behind it
    steps: Int[Array, " turns"]  # those that it takes
    h: Float[Array, " turns"]
    ends_pass: Bool[Array, " turns"]
    ends_interval: Bool[Array, " turns"]


class InnerSteps(NamedTuple):
    steps: Int[Array, " time"]  # in each interval
    turns: Int[Array, " time"]  # in each pass through it
    most: int  # steps in a turn
    passes: int

    @classmethod
    def of(
        cls, equations: SampledEquations, step: Float[Array, ""], most: int, passes: int
    ) -> "InnerSteps":
        """Padding takes no turns, and so has the outcome of the empty last interval."""
        dt, real = equations.dt, equations.real_samples
        steps = steps_in(dt, step)
        return cls(steps, jnp.where(real, (steps - 1) // most + 1, 0), most, passes)

    def in_turns_of(self, most: int) -> "InnerSteps":
        """The same steps, dealt otherwise."""
        return self._replace(turns=(self.turns > 0) * ((self.steps - 1) // most + 1), most=most)

    @property
    def length(self) -> Float[Array, ""]:
        return self.passes * self.turns.astype(float).sum()

    @property
    def last_turns(self) -> Int[Array, " time"]:
        return jnp.cumsum(self.passes * self.turns) - 1

    def laid_out(self, dt: Float[Array, " time"], length: int) -> Turns:
        index, ends = jnp.arange(length, dtype=jnp.int32), self.last_turns
        marks = jnp.zeros(length, jnp.int32).at[ends + 1].add(1, mode="drop")
        j = jnp.minimum(jnp.cumsum(marks), len(dt) - 1)
        left, steps, real = (ends[j] - index) % self.turns[j], self.steps[j], index <= ends[-1]
        done = (self.turns[j] - 1 - left) * self.most
        count = jnp.where(real, jnp.minimum(steps - done, self.most), 0)
        return Turns(j, done, count, dt[j] / steps, real & (left == 0), index == ends[j])
