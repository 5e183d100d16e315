"""A simulation of very many variables, which handles them as one array.

It takes the same Euler steps with the same draws as `stepping` does.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .._base.checks import Check, Report, not_finite
from .._numerics.slopes import largest_growth
from .input_series import InputTable
from .late_times import rounded_time
from .model import DiscreteModel, Model, drift_of, noise_of, prior_of
from .sensors import Sensor, reading_of
from .stepping import CHUNK, Clock, coarseness, discrete_path, noise_count, normals, scaled_noise


def solve_large(
    model: Model,
    sensors: dict[str, Sensor],
    errors: tuple[np.ndarray, Float[Array, " noisy"]] | None,
    clock: Clock,
    z0: Float[Array, "*lags n"] | None,
    inputs: InputTable | None,
    key: PRNGKeyArray,
) -> tuple[Float[Array, "series time"], Report]:
    """The variables, the inputs and the sensors. A `Sampled` model has `errors`: the places among
    those that have one, and their levels."""
    z0 = prior_of(model).mean if z0 is None else z0
    u = None if inputs is None else inputs.recorded(clock.samples, clock.dt, clock.substeps)
    if isinstance(model, DiscreteModel):
        z = discrete_path(model, clock, z0, u, key)
    else:
        z = _euler_path(model, clock, z0, inputs, key)
    readings = [
        jax.vmap(functools.partial(reading_of, sensor, name))(clock.times, z, u)
        for name, sensor in sensors.items()
    ]
    table = jnp.column_stack([z, *([] if u is None else [u]), *readings])
    checks: list = [
        Check(
            not_finite(table),
            "The simulation diverged, or a sensor is not finite, {where}. Try a smaller `dt`, and "
            "check the parameters and `z0`.",
        )
    ]
    some = np.unique(np.linspace(0, clock.samples - 2, 16).astype(int))
    states = clock.times[some], z[some], None if u is None else u[some]
    checks += rounded_time(model, *states, list(range(z.shape[1])))
    if errors is not None:
        places, levels = errors
        message = "A measurement noise is negative or not finite. Give a standard deviation."
        checks.append(Check(~((levels >= 0) & jnp.isfinite(levels)).all(), message))
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, ~places.astype(jnp.uint32))
        draws = jax.vmap(lambda key: normals(key, clock.samples))(keys)
        table = table.at[:, places].add(draws.T * levels)
    if errors is not None and not isinstance(model, DiscreteModel):
        t, last = clock.times[-1], None if u is None else u[-1]
        rate = largest_growth(lambda z: drift_of(model, t, z, last), z[-1])
        checks.append(coarseness(clock.dt * rate))
    return table.T, Report(checks, clock.samples)


def _euler_path(
    model: Model, clock: Clock, z0: Float[Array, " n"], inputs: InputTable | None, key: PRNGKeyArray
) -> Float[Array, "time n"]:
    t0, dt, samples, substeps = clock
    steps = (samples - 1) * substeps

    def equations(i: Array, z: Float[Array, " n"]) -> tuple:
        t, u = t0 + dt * i, None if inputs is None else inputs.at(dt * i, dt)
        return drift_of(model, t, z, u), noise_of(model, t, z, u)

    def chunk(state: tuple[Array, Array], number: Array) -> tuple[tuple[Array, Array], None]:
        def step(state: tuple[Array, Array], now: tuple[Array, Array]) -> tuple[tuple, None]:
            (z, path), (i, draws) = state, now
            drift, noise = equations(jnp.minimum(i, steps - 1), z)
            z = jnp.where(i < steps, z + dt * drift + scaled_noise(noise, draws * jnp.sqrt(dt)), z)
            # Each step overwrites the next sample, so the last before it is the one that stays.
            return (z, lax.dynamic_update_index_in_dim(path, z, i // substeps + 1, 0)), None

        draws = jax.random.normal(jax.random.fold_in(key, number), (CHUNK, noises))
        return lax.scan(step, state, (number * CHUNK + jnp.arange(CHUNK), draws))[0], None

    noises = noise_count(equations(jnp.zeros(()), z0)[1], len(z0))
    start = z0, jnp.tile(z0, (samples, 1))
    return lax.scan(chunk, start, jnp.arange(math.ceil(steps / CHUNK)))[0][1]
