"""How many inner steps particles take through an interval.

The model's fastest rate is not enough to go by, since a one-way link adds nothing to it. So the
state is also pushed as far as its noise goes in the interval, to see how the equations change.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._inputs.stepping import noise_matrix
from ..._numerics.linalg import mv, sum_last
from ..samples.equations import Instant, SampledEquations

# How many time scales an interval counts for, if all of a variable's spread comes through a link,
# if all comes from the curvature of its drift, and if its noise changes by as much as its size.
_LINKED, _CURVED, _CURVED_IF_OBSERVED, _CHANGING = 1.5, 2.0, 6.0, 8.0


def step_share(size: int) -> float:
    """Of the fastest time scale. Heun's error then falls as the particles' does."""
    return min(0.3, 0.15 * (1e5 / size) ** 0.25)


def usable_mean(x: Float[Array, "probes ..."]) -> Float[Array, "..."]:
    """Over the probes at which the model is defined."""
    usable = jnp.isfinite(x)
    return jnp.where(usable, x, 0).sum(0) / jnp.maximum(usable.sum(0), 1)


class Roughness(NamedTuple):
    """Mean squares for each variable, over a push of one interval's noise."""

    noise: Float[Array, " n"]  # of the noise itself
    change: Float[Array, " n"]  # of the change in that
    slope: Float[Array, " n"]  # of the drift's first difference
    curvature: Float[Array, " n"]  # and of its second

    @classmethod
    def of(
        cls, equations: SampledEquations, when: Instant, probes: Float[Array, "probes n"], dt: Array
    ) -> "Roughness":
        def noise_at(z: Float[Array, " n"]) -> Float[Array, "n d"]:
            noise = equations.diffusion(when, z)
            return noise_matrix(noise)

        def at(z: Float[Array, " n"], signs: Float[Array, " d"]) -> "Roughness":
            points = z + np.array([[-1], [0], [1]]) * mv(noise_at(z), signs) * jnp.sqrt(dt)
            low, middle, high = jax.vmap(equations.drift, (None, 0))(when, points)
            noises = jax.vmap(noise_at)(points)
            return cls(
                noise=sum_last(noises**2).mean(0),
                change=sum_last((noises[2] - noises[0]) ** 2) / 4,
                slope=(high - low) ** 2 / 4,
                curvature=(high + low - 2 * middle) ** 2,
            )

        shape = len(probes), jax.eval_shape(noise_at, probes[0]).shape[1]
        signs = jnp.asarray(np.random.default_rng(0).choice([-1.0, 1.0], shape))
        return cls(*map(usable_mean, jax.vmap(at)(probes, signs)))

    def time_scales(self, dt: Array, observed: int) -> Float[Array, ""]:
        """That the interval counts for. The last step is linearised, which tells most on the first
        so many variables, since those are `observed`."""
        tiny, is_observed = jnp.finfo(self.noise.dtype).tiny, np.arange(len(self.noise)) < observed
        spread = self.slope + self.curvature + 3 * self.noise / dt + tiny
        curved = np.where(is_observed, _CURVED_IF_OBSERVED, _CURVED)
        squares = (_LINKED**2 * self.slope + curved**2 * self.curvature) / spread
        return jnp.sqrt((squares + _CHANGING**2 * self.change / (self.noise + tiny)).max())
