"""A `Sampled` model's equations for all its variables, and its record as intervals."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._base.names import lagged
from ..._inputs.gaussian import Gaussian
from ..._inputs.model import Inputs, diffusion_of, drift_of, prior_of
from ..._inputs.record import spans_of
from ..._inputs.sampled import Sampled, counts_of
from ..._inputs.sensors import reading_of
from ..._numerics.filter_step import Moments
from ..._numerics.indexing import gather
from ..._numerics.linalg import take
from ..._numerics.structure import Dependence, dependence
from ..timeline import Timeline
from .periods import Periods


class Instant(NamedTuple):
    """A time, and the inputs then."""

    t: Float[Array, ""]
    u: Inputs


class Structure(NamedTuple):
    """What the traces of the equations prove."""

    linear: bool  # the drift is affine in the state, and the noise is free of it
    steady: bool  # within an interval they change only by a drift that is affine in the inputs


class Intervals(NamedTuple):
    """From each row to the next. The last has zero length and no samples."""

    t: Float[Array, " time"]
    dt: Float[Array, " time"]
    values: Float[Array, "time series"]  # those that are known at its end, or zero
    seen: Bool[Array, "time series"]
    bridged: Bool[Array, "time others"]  # whether a non-target has a sample to come
    guide: Float[Array, "time others"]  # the non-targets at its end, by interpolation
    spacing: Float[Array, "time others"]  # the time between their samples around it
    start: Float[Array, "time observed"]  # the variables' samples at its start, or zero
    u: Float[Array, "time inputs"] | None  # the inputs in its first row
    u_next: Float[Array, "time inputs"] | None  # and in its last
    from_prior: Bool[Array, " time"] | None = None  # for the rows that begin a model with lags
    periods: Periods | None = None  # of the series that are `summed`

    def only(self, active: Bool[Array, " time"]) -> "Intervals":
        """With the other intervals made empty."""
        return self._replace(dt=jnp.where(active, self.dt, 0), seen=self.seen & active[:, None])


class SampledEquations(Timeline):
    """z is the non-targets, the sensed variables, the effect, the cause and the hidden variables,
    in that order. So what is observed comes first.

    A row's samples are in the same order, with the sensors' after them. A variable that is seen
    only through a sensor has a series of nothing but gaps.
    """

    model: Sampled

    @property
    def non_targets(self) -> tuple[str, ...]:
        return self.roles.non_targets

    @property
    def observed(self) -> tuple[str, ...]:
        return self.non_targets + self.roles.sensed + self.roles.effect_variables

    @property
    def series(self) -> tuple[str, ...]:
        return self.observed + self.roles.sensors

    @property
    def present(self) -> tuple[str, ...]:
        """The model's variables, in the order of z."""
        return self.observed + self.roles.unobserved

    @property
    def variables(self) -> tuple[str, ...]:
        """All of z. After the present values come any sums, or a model's lags."""
        return self.present + tuple(lagged(name, 1) for name in self.summed)

    @property
    def summed(self) -> tuple[str, ...]:
        """The series whose means are over periods of several rows."""
        spans = spans_of(self.record, self.model.averaged)
        return tuple(name for name in self.observed if name in spans)

    def _with_sums(self, x: Array, z: Float[Array, " n"]) -> Array:
        """A drift or a noise, with zeros for any sums that z has."""
        sums = len(z) - len(self.present)
        return jnp.pad(x, [(0, sums)] + [(0, 0)] * (x.ndim - 1)) if sums else x

    def extended(self, present: Moments) -> Moments:
        """A Gaussian over z at the first row, from one over the present values."""
        if not self.summed:
            return present
        return jnp.pad(present[0], (0, len(self.summed))), jnp.pad(
            present[1], (0, len(self.summed))
        )

    @property
    def averaged(self) -> list[int]:
        """The places of the observed variables whose samples are means."""
        return np.flatnonzero(self.is_mean).tolist()

    @property
    def is_mean(self) -> Bool[np.ndarray, " series"]:
        return np.array([x in self.model.averaged and x in self.record for x in self.series])

    @property
    def sensors_in_effect(self) -> Bool[np.ndarray, " sensors"]:
        return np.isin(self.roles.sensors, self.roles.effect)

    @property
    def is_count(self) -> Bool[np.ndarray, " sensors"]:
        return np.isin(self.roles.sensors, counts_of(self.model))

    @property
    def errors(self) -> Float[Array, " series"]:
        """The variance of each series' measurement error."""
        for name, level in self.model.noise.items():
            if level.shape != ():
                raise ValueError(
                    f"The noise of {name!r} must be one number, not of shape {level.shape}. For "
                    "a batch of models, use `acijax.sweep` or `jax.vmap`."
                )
        return jnp.stack([self.model.noise.get(name, jnp.zeros(())) for name in self.series]) ** 2

    # Time and the inputs.

    @property
    def is_held(self) -> Bool[np.ndarray, " inputs"]:
        return np.isin(self.roles.inputs, self.model.averaged)

    def start_of(self, interval: Intervals) -> Instant:
        return Instant(interval.t, interval.u)

    def end_of(self, interval: Intervals) -> Instant:
        """The next row, with its own inputs."""
        return Instant(interval.t + interval.dt, interval.u_next)

    def within(self, interval: Intervals, elapsed: Float[Array, ""]) -> Instant:
        if interval.u is None or interval.u_next is None:
            return Instant(interval.t + elapsed, None)
        change = jnp.where(self.is_held, 0, interval.u_next - interval.u)
        share = elapsed / jnp.where(interval.dt > 0, interval.dt, 1)
        return Instant(interval.t + elapsed, interval.u + share * change)

    @property
    def any_instant(self) -> Instant:
        """To trace the equations with."""
        inputs = len(self.roles.inputs)
        return Instant(jnp.zeros(()), jnp.zeros(inputs) if inputs else None)

    # The model.

    def drift(self, when: Instant, z: Float[Array, " n"]) -> Float[Array, " n"]:
        drift = drift_of(self.model.model, when.t, self._as_in_model(z), when.u)
        return self._with_sums(self.ordered(drift), z)

    def diffusion(self, when: Instant, z: Float[Array, " n"]) -> Float[Array, "n *d"]:
        noise = diffusion_of(self.model.model, when.t, self._as_in_model(z), when.u)
        return self._with_sums(self.ordered(noise), z)

    def readings(self, when: Instant, z: Float[Array, " n"]) -> Float[Array, " sensors"]:
        z, sensors = self._as_in_model(z), self.model.sensors
        return jnp.stack([reading_of(sensors[x], x, when.t, z, when.u) for x in self.roles.sensors])

    def ordered(self, x: Array, axis: int = 0) -> Array:
        """From the model's order to that of z."""
        return take(x, self.roles.indices(self.present), axis)

    def _as_in_model(self, z: Float[Array, " n"]) -> Float[Array, " n"]:
        return take(z, [self.present.index(name) for name in self.model.variables], 0)

    def structure(self) -> Structure:
        (t, u), z = self.any_instant, jnp.zeros(len(self.present))
        drift, noise = (
            dependence(lambda t, z, fn=fn: fn(Instant(t, u), z), t, z)
            for fn in (self.drift, self.diffusion)
        )
        linear, steady = drift[1] <= Dependence.AFFINE and not noise[1], not (drift[0] or noise[0])
        return Structure(linear, steady and self.is_affine_in_inputs(self.is_held))

    def is_affine_in_inputs(self, held: Bool[np.ndarray, " inputs"]) -> bool:
        """Jointly with the state. One that is `held` is a constant, and may enter in any way."""
        if held.all():
            return True
        n = len(self.present)

        def on_both(fn: Callable[[Instant, Array], Array], both: Array) -> Array:
            u = jnp.stack([jnp.zeros(()) if held[i] else both[n + i] for i in range(len(held))])
            return fn(Instant(jnp.zeros(()), u), both[:n])

        drift, noise = (
            dependence(functools.partial(on_both, fn), jnp.zeros(n + len(held)))[0]
            for fn in (self.drift, self.diffusion)
        )
        return drift <= Dependence.AFFINE and not noise

    @property
    def has_linear_sensors(self) -> bool:
        """Whether all that are used are proved to be, with Gaussian errors."""
        if not self.roles.sensors:
            return True
        if {*self.roles.sensors} & {*counts_of(self.model)}:
            return False
        read = functools.partial(self.readings, self.any_instant)
        return dependence(read, jnp.zeros(len(self.present)))[0] <= Dependence.AFFINE

    # The prior and the record.

    @property
    def initial(self) -> Gaussian:
        """Before the first sample. One that is stated for the unobserved variables alone is
        independent of the model's for the rest."""
        stated, k = self.stated_prior, len(self.observed)
        whole = stated is not None and len(stated.mean) == len(self.present)
        full = stated if stated is not None and whole else prior_of(self.model)
        mean, cov = self.ordered(full.mean), self.ordered(self.ordered(full.cov), 1)
        if stated is None or whole:
            return Gaussian(mean, cov)
        cov = jnp.zeros_like(cov).at[:k, :k].set(cov[:k, :k]).at[k:, k:].set(stated.cov)
        return Gaussian(mean.at[k:].set(stated.mean), cov)

    @property
    def table(self) -> Float[Array, "time series"]:
        return jnp.stack([self.series_or_gaps(name) for name in self.series], 1)

    @property
    def first(self) -> tuple[Float[Array, " series"], Bool[Array, " series"]]:
        """The values that are known at the first time, or zero, and which they are."""
        seen = ~jnp.isnan(self.table[0]) & ~self.is_mean
        return jnp.where(seen, self.table[0], 0), seen

    @property
    def first_instant(self) -> Instant:
        return gather(Instant(jnp.asarray(self.record.t, float), self.inputs), 0)

    def intervals(self, *, look_ahead: bool = True) -> Intervals:
        """Without `look_ahead`, no interval depends on a row after its own."""
        table, dt, b, k = self.table, self.dt, len(self.non_targets), len(self.observed)
        values = jnp.where(self.is_mean, table[:-1], table[1:])
        values = jnp.pad(values, ((0, 1), (0, 0)), constant_values=jnp.nan)
        periods, lengths = None, jnp.broadcast_to(dt[:, None], table.shape)
        if self.summed:
            spans = spans_of(self.record, self.summed)
            each = [Periods.of(self, name, spans[name]) for name in self.summed]
            periods = Periods(*(jnp.stack(x, 1) for x in zip(*each, strict=True)))
            places = np.array([self.series.index(name) for name in self.summed])
            values = values.at[:, places].set(periods.values)
            lengths = lengths.at[:, places].set(periods.length)
        seen = ~jnp.isnan(values) & (self.real_steps & (dt > 0))[:, None]
        values = jnp.where(seen, values, 0)
        if look_ahead and b:
            bridged = jnp.cumsum(seen[::-1, :b], 0)[::-1] > 0
            guide, spacing = _bridged(table[:, :b], dt, self.is_mean[:b], lengths[:, :b])
        else:
            bridged, guide, spacing = seen[:, :b], values[:, :b], jnp.tile(dt[:, None], b)
        u = self.inputs
        return Intervals(
            t=self.at_steps(self.record.t),
            dt=dt,
            values=values,
            seen=seen,
            bridged=bridged,
            guide=guide,
            spacing=spacing,
            start=jnp.where(jnp.isnan(table), 0, table)[:, :k],
            u=u,
            u_next=None if u is None else jnp.concatenate([u[1:], u[-1:]]),
            periods=periods,
        )

    def typical_states(self) -> Float[Array, "time n"]:
        """The samples, with the prior's mean for all that is not seen."""
        table = jnp.stack([self.series_or_gaps(name) for name in self.present], 1)
        return jnp.where(jnp.isfinite(table), table, self.initial.mean)

    def silent(self, when: Instant, z: Float[Array, " n"]) -> Bool[Array, " others"]:
        """Which non-targets have no noise there."""
        return ~self.diffusion(when, z).reshape(len(z), -1)[: len(self.non_targets)].any(1)


def _bridged(
    table: Float[Array, "time others"],
    dt: Float[Array, " time"],
    is_mean: np.ndarray,
    periods: Float[Array, "time others"],
) -> tuple[Float[Array, "time others"], Float[Array, "time others"]]:
    """Each series at the end of each interval, by linear interpolation with a mean at the
    middle of its period; and the time between the samples on either side."""
    dt = dt[:, None]
    ends, rows = jnp.cumsum(dt, 0), jnp.arange(len(dt), dtype=jnp.int32)[:, None]
    times = ends - jnp.where(is_mean, dt - periods / 2, dt)
    seen = ~jnp.isnan(table) & ~(is_mean & (dt == 0))
    before = lax.cummax(jnp.where(seen, rows, -1))
    after = jnp.pad(jnp.where(seen, rows, len(dt))[1:], ((0, 1), (0, 0)), constant_values=len(dt))
    after = lax.cummin(after, reverse=True)
    if is_mean.any():  # until the middle of a period of several rows, its mean is still ahead
        early = (before >= 0) & (ends < jnp.take_along_axis(times, before, 0, mode="clip"))
        previous = jnp.take_along_axis(before, before - 1, 0, mode="clip")
        previous = jnp.where(before > 0, previous, -1)
        before, after = jnp.where(early, previous, before), jnp.where(early, before, after)
    # Beyond its first and last samples, a series stays as it is there.
    before, after = jnp.where(before < 0, after, before), jnp.where(after == len(dt), before, after)

    def at(x: Array, index: Int[Array, "time others"]) -> Array:
        return jnp.take_along_axis(x, index, 0, mode="clip")

    values, span = jnp.where(seen, table, 0), at(times, after) - at(times, before)
    share = jnp.where(span > 0, (ends - at(times, before)) / jnp.where(span > 0, span, 1), 0)
    share = jnp.where((after == rows + 1) & ~is_mean, 1, share)
    guide = (1 - share) * at(values, before) + share * at(values, after)
    return guide, jnp.where(is_mean, periods, jnp.maximum(span, dt))
