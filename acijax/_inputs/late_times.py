"""Whether float32 can still tell a model what time it is."""

import contextlib

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.checks import WarningCheck
from .model import Inputs, Model, drift_of, noise_of


def rounded_time(
    model: Model,
    t: Float[Array, " some"],
    z: Float[Array, "some n"],
    u: Float[Array, "some inputs"] | None,
    rows: list[int],
) -> list[WarningCheck]:
    """How much the equations in `rows` change, at some states, from one float32 time to
    the next. A record keeps its steps exactly, but the model gets a rounded t."""
    if t.dtype != jnp.float32:
        return []
    t = jax.lax.stop_gradient(t)

    def equations(t: Float[Array, ""], z: Float[Array, " n"], u: Inputs) -> Float[Array, "2 n"]:
        noise = noise_of(model, t, z, u)
        noise = (noise(jnp.ones_like(z)) if callable(noise) else noise).reshape(len(z), -1)
        return jnp.stack([drift_of(model, t, z, u), jnp.abs(noise).sum(1)])

    def at(t: Float[Array, " some"]) -> Float[Array, "some 2 rows"]:
        return jax.vmap(equations)(t, z, u)[..., jnp.array(rows)]

    def typical(x: Float[Array, "some 2 rows"]) -> Float[Array, "2 rows"]:
        return jnp.where(jnp.isfinite(x), jnp.abs(x), 0).mean(0)

    grain, now = jnp.nextafter(t, jnp.inf) - t, at(t)
    change, size = typical(at(t + grain) - now), typical(now)
    # A cycle whose period divides the grain shows only in the slope, if the model has one.
    with contextlib.suppress(ValueError, NotImplementedError):
        change = jnp.maximum(change, typical(jax.jvp(at, (t,), (grain,))[1]))
    # A drift matters only beside what the noise does over the same time.
    size = size.at[0].add(size[1] / jnp.sqrt(jnp.maximum(jnp.ptp(t), grain[0])))
    message = (
        "These times are too far from zero for float32: the model's equations feel their "
        "rounding, so results are wrong. Count time from near the first sample, in the model too, "
        "or use float64 (`jax_enable_x64`)."
    )
    return [WarningCheck(jnp.where(change > 0, change / size, 0).max(), 3e-3, message)]
