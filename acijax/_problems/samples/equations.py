"""A `Sampled` model's equations for all its variables, and its record as intervals."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._inputs.gaussian import Gaussian
from ..._inputs.model import diffusion_of, drift_of, prior_of
from ..._inputs.sampled import Sampled
from ..._numerics.linalg import take
from ..._numerics.structure import Dependence, dependence
from ..timeline import Timeline


class Intervals(NamedTuple):
    """From each row to the next. The last has zero length and no samples."""

    t: Float[Array, " time"]
    dt: Float[Array, " time"]
    values: Float[Array, "time observed"]  # those that are known at its end, or zero
    seen: Bool[Array, "time observed"]
    bridged: Bool[Array, "time others"]  # whether a non-target has a sample to come
    guide: Float[Array, "time others"]  # the non-targets at its end, by interpolation
    spacing: Float[Array, "time others"]  # the time between their samples around it
    start: Float[Array, "time observed"]  # the samples at its start, or zero

    def only(self, active: Bool[Array, " time"]) -> "Intervals":
        """With the other intervals made empty."""
        return self._replace(dt=jnp.where(active, self.dt, 0), seen=self.seen & active[:, None])


class SampledEquations(Timeline):
    """z is the non-targets, the effect, the cause and the hidden variables, in that order. So
    what is observed comes first, and the non-targets' samples before the effect's."""

    model: Sampled

    @property
    def non_targets(self) -> tuple[str, ...]:
        return self.roles.non_targets

    @property
    def observed(self) -> tuple[str, ...]:
        return self.non_targets + self.roles.effect

    @property
    def variables(self) -> tuple[str, ...]:
        return self.observed + self.roles.unobserved

    @property
    def averaged(self) -> list[int]:
        """The places of the observed variables whose samples are means."""
        return [i for i, name in enumerate(self.observed) if name in self.model.averaged]

    @property
    def is_mean(self) -> Bool[np.ndarray, " observed"]:
        return np.isin(np.arange(len(self.observed)), self.averaged)

    @property
    def errors(self) -> Float[Array, " observed"]:
        """The variance of each series' measurement error."""
        for name, level in self.model.noise.items():
            if level.shape != ():
                raise ValueError(
                    f"The noise of {name!r} must be one number, not of shape {level.shape}. For "
                    "a batch of models, use `acijax.sweep` or `jax.vmap`."
                )
        return jnp.stack([self.model.noise.get(name, jnp.zeros(())) for name in self.observed]) ** 2

    def drift(self, t: Float[Array, ""], z: Float[Array, " n"]) -> Float[Array, " n"]:
        return self._ordered(drift_of(self.model.model, t, self._as_in_model(z)))

    def diffusion(self, t: Float[Array, ""], z: Float[Array, " n"]) -> Float[Array, "n *d"]:
        return self._ordered(diffusion_of(self.model.model, t, self._as_in_model(z)))

    def _ordered(self, x: Array, axis: int = 0) -> Array:
        return take(x, self.roles.indices(self.variables), axis)

    def _as_in_model(self, z: Float[Array, " n"]) -> Float[Array, " n"]:
        return take(z, [self.variables.index(name) for name in self.model.variables], 0)

    def structure(self) -> tuple[bool, bool]:
        """Whether the model is proved to be linear, with noise that is free of the state; and
        whether to be free of time."""
        at = jnp.zeros(()), jnp.zeros(len(self.variables))
        drift, noise = dependence(self.drift, *at), dependence(self.diffusion, *at)
        return drift[1] <= Dependence.AFFINE and not noise[1], not (drift[0] or noise[0])

    @property
    def initial(self) -> Gaussian:
        """Before the first sample. One that is stated for the unobserved variables alone is
        independent of the model's for the rest."""
        stated, k = self.stated_prior, len(self.observed)
        whole = stated is not None and len(stated.mean) == len(self.variables)
        full = stated if stated is not None and whole else prior_of(self.model)
        mean, cov = self._ordered(full.mean), self._ordered(self._ordered(full.cov), 1)
        if stated is None or whole:
            return Gaussian(mean, cov)
        cov = jnp.zeros_like(cov).at[:k, :k].set(cov[:k, :k]).at[k:, k:].set(stated.cov)
        return Gaussian(mean.at[k:].set(stated.mean), cov)

    @property
    def table(self) -> Float[Array, "time observed"]:
        return jnp.stack([self.record[name] for name in self.observed], 1).astype(float)

    @property
    def first(self) -> tuple[Float[Array, " observed"], Bool[Array, " observed"]]:
        """The values that are known at the first time, or zero, and which they are."""
        seen = ~jnp.isnan(self.table[0]) & ~self.is_mean
        return jnp.where(seen, self.table[0], 0), seen

    @property
    def intervals(self) -> Intervals:
        table, b = self.table, len(self.non_targets)
        values = jnp.where(self.is_mean, table[:-1], table[1:])
        values = jnp.pad(values, ((0, 1), (0, 0)), constant_values=jnp.nan)
        seen = ~jnp.isnan(values) & self.real_steps[:, None]
        guide, spacing = _bridged(table[:, :b], self.dt, self.is_mean[:b])
        return Intervals(
            t=self.at_steps(self.record.t),
            dt=self.dt,
            values=jnp.where(seen, values, 0),
            seen=seen,
            bridged=jnp.cumsum(seen[::-1, :b], 0)[::-1] > 0,
            guide=guide,
            spacing=spacing,
            start=jnp.where(jnp.isnan(table), 0, table),
        )

    def typical_states(self) -> Float[Array, "time n"]:
        """The samples, with the prior's mean for all that is not seen."""
        table = jnp.pad(
            self.table,
            ((0, 0), (0, len(self.variables) - len(self.observed))),
            constant_values=jnp.nan,
        )
        return jnp.where(jnp.isfinite(table), table, self.initial.mean)

    def silent(self, t: Float[Array, ""], z: Float[Array, " n"]) -> Bool[Array, " others"]:
        """Which non-targets have no noise there."""
        return ~self.diffusion(t, z).reshape(len(z), -1)[: len(self.non_targets)].any(1)


def _bridged(
    table: Float[Array, "time others"], dt: Float[Array, " time"], is_mean: np.ndarray
) -> tuple[Float[Array, "time others"], Float[Array, "time others"]]:
    """Each series at the end of each interval, by linear interpolation with a mean at the
    middle of its period; and the time between the samples on either side."""
    dt = dt[:, None]
    ends, rows = jnp.cumsum(dt, 0), jnp.arange(len(dt), dtype=jnp.int32)[:, None]
    times, seen = ends - jnp.where(is_mean, dt / 2, dt), ~jnp.isnan(table) & ~(is_mean & (dt == 0))
    before = lax.cummax(jnp.where(seen, rows, -1))
    after = jnp.pad(jnp.where(seen, rows, len(dt))[1:], ((0, 1), (0, 0)), constant_values=len(dt))
    after = lax.cummin(after, reverse=True)
    # Beyond its first and last samples, a series stays as it is there.
    before, after = jnp.where(before < 0, after, before), jnp.where(after == len(dt), before, after)

    def at(x: Array, index: Int[Array, "time others"]) -> Array:
        return jnp.take_along_axis(x, index, 0, mode="clip")

    values, span = jnp.where(seen, table, 0), at(times, after) - at(times, before)
    share = jnp.where(span > 0, (ends - at(times, before)) / jnp.where(span > 0, span, 1), 0)
    share = jnp.where((after == rows + 1) & ~is_mean, 1, share)
    guide = (1 - share) * at(values, before) + share * at(values, after)
    return guide, jnp.where(is_mean, dt, jnp.maximum(span, dt))
