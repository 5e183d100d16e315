"""A model with its record and roles, as compiled code has them."""

import dataclasses
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._base.checks import Check
from .._inputs.gaussian import Gaussian
from .._inputs.input_series import input_gap
from .._inputs.model import Model
from .._inputs.record import Record, spans_of
from .._inputs.sampled import averaged_of
from .._inputs.times import steps
from .roles import Roles


class Timeline(eqx.Module):
    """Every variable is known by its alias, and the record holds only what may be read.

    A record of N + 1 samples has N + 1 steps, of which the last has zero length. Padding adds more
    such steps, after the sample `padded_after`.
    """

    model: Model
    record: Record
    stated_prior: Gaussian | None  # over the unobserved variables, or over all
    padded_after: Int[Array, ""] | None
    roles: Roles = eqx.field(static=True)

    @property
    def samples(self) -> int:
        return len(self.record.t)

    @property
    def last(self) -> int | Int[Array, ""]:
        """The last real sample."""
        return self.samples - 1 if self.padded_after is None else self.padded_after

    @property
    def real_steps(self) -> Bool[Array, " time"]:
        return jnp.arange(self.samples, dtype=jnp.int32) < self.last

    @property
    def real_samples(self) -> Bool[Array, " time"]:
        return jnp.arange(self.samples, dtype=jnp.int32) <= self.last

    @property
    def dt(self) -> Float[Array, " time"]:
        return jnp.pad(steps(self.record.t, self.record._residual), (0, 1))

    def some_steps(self, count: int = 251) -> Int[Array, " count"]:
        """Spread evenly across the record, with repeats if that is short."""
        each, spare = jnp.divmod(jnp.asarray(self.last, jnp.int32), count)
        index = jnp.arange(count, dtype=jnp.int32)
        return index * each + index * spare // count

    def at_steps(self, x: Float[Array, " time"]) -> Float[Array, " time"]:
        """Empty steps start where the last real one did, so that the model is never evaluated
        at the last sample, which no result depends on."""
        return jnp.where(self.real_steps, x, jnp.asarray(x)[self.last - 1]).astype(float)

    def series_or_gaps(self, name: str) -> Float[Array, " time"]:
        """All NaN for a variable whose own series is not read."""
        if name in self.record:
            return jnp.asarray(self.record[name], float)
        return jnp.full(self.samples, jnp.nan)

    @property
    def inputs(self) -> Float[Array, "time inputs"] | None:
        if not self.roles.inputs:
            return None
        return jnp.stack([self.record[name] for name in self.roles.inputs], 1).astype(float)

    def record_checks(self) -> list[Check]:
        """Of the times and the inputs."""
        times = Check(
            self.real_steps & ~((self.dt > 0) & jnp.isfinite(self.dt)),
            "Times must be finite and strictly increasing, but repeat or go backward in the "
            "step that starts {where}. Sort the samples and remove duplicates.",
        )
        return [times, *(input_gap(name, self.record[name]) for name in self.roles.inputs)]

    def up_to_last_sample(self) -> Self:
        """With the rows of gaps at its end turned into padding. A mean needs its last row."""
        row, averaged = jnp.arange(self.samples, dtype=jnp.int32), averaged_of(self.model)
        spans = dict.fromkeys(averaged, 1) | spans_of(self.record, averaged)
        needed = [
            jnp.where(jnp.isnan(self.record[name]), 0, row + spans.get(name, 0)).max()
            for name in self.roles.recorded + self.roles.sensors
        ]
        last = jnp.minimum(jnp.stack(needed).max(), self.last).astype(jnp.int32)
        record = jax.tree.map(lambda x: jnp.asarray(x)[jnp.minimum(row, last)], self.record)
        return dataclasses.replace(self, record=record, padded_after=last)
