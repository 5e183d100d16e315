"""A path of a model's variables at even times, before any instrument reads it."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .._base.checks import WarningCheck
from .._numerics.linalg import mm, mv
from .input_series import InputTable
from .model import DiscreteModel, Inputs, Model, Noise, advance_of, diffusion_of, drift_of, noise_of
from .sampled import averaged_of

if TYPE_CHECKING:
    import diffrax

# Noise is drawn this many steps at a time, so that it stays in cache. Changing the
# number would change the path that a key gives.
CHUNK = 1024


class Clock(NamedTuple):
    """Steps of `dt` from `t0`, with a sample at every `substeps`-th."""

    t0: Float[Array, ""]
    dt: Float[Array, ""]
    samples: int
    substeps: int

    @property
    def times(self) -> Float[Array, " samples"]:
        return self.t0 + self.dt * self.substeps * jnp.arange(self.samples)


def normals(key: PRNGKeyArray, count: int, *shape: int) -> Float[Array, "count ..."]:
    """Of which a larger count extends a smaller."""
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(math.ceil(count / CHUNK)))
    chunks = jax.vmap(lambda key: jax.random.normal(key, (CHUNK, *shape)))(keys)
    return chunks.reshape(-1, *shape)[:count]


def noise_count(diffusion: Noise, variables: int) -> int:
    return variables if callable(diffusion) else diffusion.shape[-1]


def scaled_noise(diffusion: Noise, draws: Float[Array, " d"]) -> Float[Array, " n"]:
    if callable(diffusion):
        return diffusion(draws)
    return diffusion * draws if diffusion.ndim == 1 else mv(diffusion, draws)


def noise_matrix(diffusion: Float[Array, "n *d"]) -> Float[Array, "n noises"]:
    return jnp.diag(diffusion) if diffusion.ndim == 1 else diffusion


def noise_rate(diffusion: Float[Array, "n *d"]) -> Float[Array, "n n"]:
    return jnp.diag(diffusion**2) if diffusion.ndim == 1 else mm(diffusion, diffusion.T)


def coarseness(share: Float[Array, ""]) -> WarningCheck:
    message = (
        "The inner steps are {value:.2g} of the model's fastest time scale, which biases the "
        "path's statistics by about as much. Give `Sampled` a shorter `step`."
    )
    return WarningCheck(share, 0.05, message)


def discrete_path(
    model: DiscreteModel,
    clock: Clock,
    z0: Float[Array, "*lags n"],
    u: Float[Array, "samples inputs"] | None,
    key: PRNGKeyArray,
) -> Float[Array, "samples n"]:
    """Its first `lags` rows are the start."""
    lags, start = model.lags, jnp.broadcast_to(z0, (model.lags, z0.shape[-1]))
    t, u = jax.tree.map(lambda x: x[lags - 1 : -1], (clock.times, u))
    noises = noise_count(noise_of(model, t[0], start, None if u is None else u[0]), start.shape[1])

    def step(z: Array, now: tuple[Array, Inputs, Array]) -> tuple[Array, Array]:
        t, u, draws = now
        row = advance_of(model, t, z, u) + scaled_noise(noise_of(model, t, z, u), draws)
        return jnp.concatenate([row[None], z[:-1]]), row

    _, rows = lax.scan(step, start, (t, u, normals(key, len(t), noises)))
    return jnp.concatenate([start[::-1], rows])


def continuous_path(
    model: Model,
    solver: "diffrax.AbstractSolver",
    clock: Clock,
    z0: Float[Array, " n"],
    inputs: InputTable | None,
    key: PRNGKeyArray,
) -> list[Float[Array, " samples"]]:
    """Each variable's series, or its means if it is averaged."""
    import diffrax
    import lineax

    t0, dt, samples, substeps = clock
    averaged = averaged_of(model)
    # The last mean is over an interval that begins at the last time.
    points = (samples - (not averaged)) * substeps + 1
    zero = jnp.zeros_like(dt)

    def inputs_at(elapsed: Float[Array, "*time"]) -> Float[Array, "*time inputs"] | None:
        return None if inputs is None else inputs.at(elapsed, dt)

    noises = jax.eval_shape(lambda: diffusion_of(model, t0, z0, inputs_at(zero))).shape[-1]

    # Each step runs from 0 to dt with its true start and its inputs as `args`, so that its length
    # is exact however late it is.
    def drift(s: Any, z: Any, args: Any) -> Any:
        return drift_of(model, args[0] + s, z, args[1])

    def diffusion(s: Any, z: Any, args: Any) -> Any:
        noise = diffusion_of(model, args[0] + s, z, args[1])
        return lineax.DiagonalLinearOperator(noise) if noise.ndim == 1 else noise

    def step(z: Array, now: tuple[Any, Array, Array]) -> tuple[Array, Array]:
        args, dW, active = now

        def increment(begin: Any, end: Any = None, **options: Any) -> Any:
            if begin is not zero or end is not dt or options.get("use_levy"):
                raise ValueError(
                    f"{type(solver).__name__} asks for more of the noise than each whole step's "
                    "increment. Use `diffrax.Euler()` or `diffrax.ItoMilstein()`."
                )
            return dW

        terms = diffrax.MultiTerm(diffrax.ODETerm(drift), diffrax.ControlTerm(diffusion, increment))
        state = solver.init(terms, zero, dt, z, args)
        # Steps past the end stand still: overflowing there would put NaN into gradients.
        return jnp.where(active, solver.step(terms, zero, dt, z, args, state, False)[0], z), z

    def chunk(z: Array, number: Array) -> tuple[Array, list[Array]]:
        dW = jax.random.normal(jax.random.fold_in(key, number), (CHUNK, noises))
        index = number * CHUNK + jnp.arange(CHUNK)
        elapsed = dt * jnp.minimum(index, points - 2)
        args = t0 + elapsed, inputs_at(elapsed)
        z, path = lax.scan(step, z, (args, dW * jnp.sqrt(dt), index < points - 1))
        return z, list(path.T)

    # So many chunks make a whole number of samples, to which they are then reduced.
    group = min(substeps // math.gcd(substeps, CHUNK), math.ceil(points / CHUNK))

    def recorded(z: Array, number: Array) -> tuple[Array, list[Array]]:
        z, paths = lax.scan(chunk, z, number * group + jnp.arange(group))
        samples_of_each = []
        for name, x, end in zip(model.variables, paths, z, strict=True):
            x = jnp.pad(jnp.append(x, end), (0, -x.size % substeps), "edge")
            means = ((x[:-1] + x[1:]) / 2).reshape(-1, substeps).mean(1)
            samples_of_each.append(means if name in averaged else x[:-1:substeps])
        return z, samples_of_each

    groups = jnp.arange(math.ceil(points / CHUNK / group))
    _, parts = lax.scan(chunk if substeps == 1 and not averaged else recorded, z0, groups)
    return [x.reshape(-1)[:samples] for x in parts]
