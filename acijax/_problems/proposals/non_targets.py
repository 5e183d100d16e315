"""The paths of the non-targets between their samples.

As for `Kalman`, each is independent of all else, so that it carries no evidence. It keeps its own
damping, and what drives it is replaced by the cloud's mean and by more noise.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.linalg import diagonal, mv
from ..samples.flow import driver_memory
from .steps import usable_mean

Others = Float[Array, " others"]


class Bridges(NamedTuple):
    """Ornstein–Uhlenbeck bridges, which relax to `forcing` / `damping`, and end at `end`."""

    damping: Others
    forcing: Others
    noise: Others
    end: Others

    @classmethod
    def of(
        cls,
        probes: Float[Array, "probes n"],
        drifts: Float[Array, "probes n"],
        A: Float[Array, "n n"],
        variances: Others,
        end: Others,
        dt: Float[Array, ""],
    ) -> "Bridges":
        """One with no noise of its own is forcing, and goes straight to its sample."""
        b, is_noisy = len(end), variances > 0
        damping = jnp.maximum(jnp.where(is_noisy, -diagonal(A)[:b], 0), 1e-2 / dt)
        forcing = usable_mean(drifts[:, :b] + damping * probes[:, :b])
        memory = driver_memory(dt, A)
        cut = jnp.where(np.eye(b, len(A), dtype=bool), 0, A[:b]) * jnp.sqrt(memory)
        variances = variances + usable_mean(mv(cut, probes - usable_mean(probes)) ** 2)
        noise = jnp.sqrt(jnp.where(is_noisy, variances, 1)) * is_noisy
        return cls(damping, jnp.where(is_noisy, forcing, 0), noise, end)

    def _gained(self, t: Array, power: int) -> Others:
        """The integral from 0 to t of exp(-`power` × damping × t)."""
        return -jnp.expm1(-power * self.damping * t) / (power * self.damping)

    def _free(self, z: Others, t: Array) -> Others:
        return z + (self.forcing - self.damping * z) * self._gained(t, 1)

    def rate(self, z: Others, h: Array, after: Array) -> Others:
        """The mean through a step of h, `after` which the interval ends."""
        gain = self._gained(h, 2) * jnp.exp(-self.damping * after) / self._gained(h + after, 2)
        return (self._free(z, h) - z + gain * (self.end - self._free(z, h + after))) / h

    def spread(self, h: Array, after: Array) -> Others:
        """The standard deviation of that step."""
        own, later, both = (self._gained(t, 2) for t in (h, after, h + after))
        return self.noise * jnp.sqrt(own * later / both)

    def lasting(self, left: Array) -> Others:
        """The mean share of a push that remains, over the time that is `left`."""
        x = jnp.maximum(self.damping * left, 1e-6)
        return jnp.tanh(x / 2) / x

    def steady_rate(self, z: Others, left: Array) -> Others:
        """Of the straight line from z that has the bridge's mean over that time."""
        share = self.lasting(left)
        mean = (z + self.end) * share + self.forcing / self.damping * (1 - 2 * share)
        return 2 * (mean - z) / left
