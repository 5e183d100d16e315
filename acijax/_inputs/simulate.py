"""Sample paths of a model."""

import math
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .._base.arrays import as_float, as_key, is_traced
from .._base.checks import Check, Report, WarningCheck
from .._base.names import Aliases
from .._execution.execute import execute
from .._numerics.slopes import fastest_rate, value_and_slopes
from .anonymous import anonymous
from .frame import Frame
from .late_times import rounded_time
from .model import Model, diffusion_of, drift_of, prior_of, variables_of
from .record import Record, framed
from .sampled import averaged_of, bad_noise, errors_of, is_sampled, plain
from .times import even_times, locator

if TYPE_CHECKING:
    import diffrax

# Noise is drawn this many steps at a time, so that it stays in cache. Changing the
# number would change the path that a key gives.
_CHUNK = 1024


def simulate(
    model: Model,
    *,
    t1: float,
    dt: float,
    key: PRNGKeyArray,
    t0: float = 0.0,
    z0: Any = None,
    solver: "diffrax.AbstractSolver | None" = None,
    throw: bool = True,
) -> Record:
    """Simulate every variable of a model from `t0` to `t1` in steps of `dt`.

    A key fixes the path, and a later `t1` extends the same one.

    For a `Sampled` model, `dt` is the time between samples, and the record is what the
    instrument would give: with its errors, and its means. The inner steps are no longer than
    its `step`, nor than the inner model's, or else a hundredth of `dt`.

    **Arguments:**

    - `z0`: the start, in the order of `model.variables`. Defaults to the prior's mean.
    - `solver`: an Itô solver from Diffrax: `Euler()`, the default, or `ItoMilstein()` if the
      noise commutes. Each `HalfSolver` around it halves its steps.
    - `throw`: if false, a path that diverges is returned, with `record.ok` false.
    """
    import diffrax

    variables, solver = variables_of(model), diffrax.Euler() if solver is None else solver
    if is_traced((t0, t1, dt)):
        raise ValueError(
            "`t0`, `t1` and `dt` fix the length of the record, so they must be plain "
            "numbers, not traced by `jit`, `vmap` or `grad`."
        )
    substeps = 1
    while isinstance(solver, diffrax.HalfSolver):
        solver, substeps = solver.solver, 2 * substeps
    if not isinstance(solver, diffrax.AbstractItoSolver):
        raise ValueError(
            f"Models are Itô equations, but {solver!r} is not an Itô solver. Use "
            "`diffrax.Euler()` or `diffrax.ItoMilstein()`."
        )
    if z0 is not None:
        z0 = as_float(z0, "`z0`")
        if z0.shape != (len(variables),):
            raise ValueError(f"`z0` needs one value for each of {variables}, not shape {z0.shape}.")
    t = even_times(t0, t1, dt)
    if is_sampled(model):
        longest = min(model.step or math.inf, plain(model).step or dt / 100)
        substeps *= math.ceil(dt / longest * (1 - 1e-9))
    clock = as_float(t0), as_float(dt / substeps), len(t), substeps
    aliases, frame = Aliases(variables), Frame.of(model)
    with aliases.restoring():
        arguments = anonymous(model, aliases), solver, *clock, z0, as_key(key)
        series, report = execute(_solve, None, *arguments)
    series = report.deliver(series, locator(t, frame), aliases, throw=throw)
    return framed(Record(t, dict(zip(variables, series, strict=True))), frame)


def _solve(
    model: Model,
    solver: "diffrax.AbstractSolver",
    t0: Float[Array, ""],
    dt: Float[Array, ""],
    samples: int,
    substeps: int,
    z0: Float[Array, " n"] | None,
    key: PRNGKeyArray,
) -> tuple[list[Float[Array, " time"]], Report]:
    import diffrax
    import lineax

    averaged = averaged_of(model)
    # The last mean is over an interval that begins at the last time.
    points = (samples - (not averaged)) * substeps + 1
    z0 = as_float(prior_of(model).mean) if z0 is None else z0
    zero = jnp.zeros_like(dt)
    noises = jax.eval_shape(lambda: diffusion_of(model, t0, z0)).shape[-1]

    # Each step runs from 0 to dt with its true start as `args`, so that its length is
    # exact however late it is.
    def diffusion(s: Any, z: Any, start: Any) -> Any:
        noise = diffusion_of(model, start + s, z)
        return lineax.DiagonalLinearOperator(noise) if noise.ndim == 1 else noise

    def step(z: Array, now: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        start, dW, active = now

        def increment(begin: Any, end: Any = None, **options: Any) -> Any:
            if begin is not zero or end is not dt or options.get("use_levy"):
                raise ValueError(
                    f"{type(solver).__name__} asks for more of the noise than each whole step's "
                    "increment. Use `diffrax.Euler()` or `diffrax.ItoMilstein()`."
                )
            return dW

        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda s, z, start: drift_of(model, start + s, z)),  # pyright: ignore
            diffrax.ControlTerm(diffusion, increment),
        )
        state = solver.init(terms, zero, dt, z, start)
        # Steps past the end stand still: overflowing there would put NaN into gradients.
        return jnp.where(active, solver.step(terms, zero, dt, z, start, state, False)[0], z), z

    def chunk(z: Array, number: Array) -> tuple[Array, list[Array]]:
        dW = jax.random.normal(jax.random.fold_in(key, number), (_CHUNK, noises))
        index = number * _CHUNK + jnp.arange(_CHUNK)
        t = t0 + dt * jnp.minimum(index, points - 2)
        z, path = lax.scan(step, z, (t, dW * jnp.sqrt(dt), index < points - 1))
        return z, list(path.T)

    # So many chunks make a whole number of samples, to which they are then reduced.
    group = min(substeps // math.gcd(substeps, _CHUNK), math.ceil(points / _CHUNK))

    def recorded(z: Array, number: Array) -> tuple[Array, list[Array]]:
        z, paths = lax.scan(chunk, z, number * group + jnp.arange(group))
        samples_of_each = []
        for name, x, end in zip(model.variables, paths, z, strict=True):
            x = jnp.pad(jnp.append(x, end), (0, -x.size % substeps), "edge")
            means = ((x[:-1] + x[1:]) / 2).reshape(-1, substeps).mean(1)
            samples_of_each.append(means if name in averaged else x[:-1:substeps])
        return z, samples_of_each

    groups = jnp.arange(math.ceil(points / _CHUNK / group))
    _, parts = lax.scan(chunk if substeps == 1 and not averaged else recorded, z0, groups)
    series, checks = [x.reshape(-1)[:samples] for x in parts], []
    for name, level in errors_of(model).items():
        # Chunks count up from zero, and never reach these numbers.
        i = model.variables.index(name)
        series[i] += level * _normals(jax.random.fold_in(key, np.uint32(2**32 - 1 - i)), samples)
        checks.append(Check(~(level >= 0), bad_noise(name)))
    some = np.unique(np.linspace(0, samples - 2, 251).astype(int))
    states = jnp.stack([x[some] for x in series], 1), list(range(len(z0)))
    times = t0 + dt * substeps * some.astype(dt.dtype)
    warning_checks = rounded_time(model, times, *states)
    if is_sampled(model):
        warning_checks.append(_coarseness(model, times, states[0], dt))
    return series, Report([*checks, *_divergence(model, series), *warning_checks], samples)


def _coarseness(
    model: Model, t: Float[Array, " some"], z: Float[Array, "some n"], dt: Float[Array, ""]
) -> WarningCheck:
    def slopes(t: Float[Array, ""], z: Float[Array, " n"]) -> Float[Array, "n n"]:
        return value_and_slopes(lambda z: drift_of(model, t, z), z)[1]

    message = (
        "The inner steps are {value:.2g} of the model's fastest time scale, which biases the "
        "path's statistics by about as much. Give `Sampled` a shorter `step`."
    )
    return WarningCheck(dt * jnp.nanmedian(fastest_rate(jax.vmap(slopes)(t, z))), 0.05, message)


def _normals(key: PRNGKeyArray, count: int) -> Float[Array, " count"]:
    """Of which a larger count extends a smaller."""
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(math.ceil(count / _CHUNK)))
    return jax.vmap(lambda key: jax.random.normal(key, (_CHUNK,)))(keys).ravel()[:count]


def _divergence(model: Model, series: list[Float[Array, " time"]]) -> list[Check]:
    """Blame the variable that left the finite numbers first."""
    bad = [~jnp.isfinite(x) for x in series]
    anywhere = jnp.stack(bad).any(0)
    onset = anywhere & ~jnp.pad(anywhere[:-1], (1, 0))
    return [
        Check(
            onset & failed,
            f"The simulation diverged: {name!r} is not finite {{where}}. Try a smaller "
            "`dt` or another key, and check the parameters and `z0`.",
        )
        for name, failed in zip(model.variables, bad, strict=True)
    ]
