"""Sample paths of a model."""

import math
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .._base.arrays import as_float, as_key, is_traced
from .._base.checks import Check, Verdict
from .frame import Frame
from .model import Model, diffusion_of, drift_of, prior_of, variables_of
from .record import Record, framed
from .times import even_times, locator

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
    solver: diffrax.AbstractSolver = diffrax.Euler(),
    throw: bool = True,
) -> Record:
    """Simulate every variable of a model from `t0` to `t1` in steps of `dt`.

    A key fixes the path, and a later `t1` extends the same one.

    **Arguments:**

    - `z0`: the start, in the order of `model.variables`. Defaults to the prior's mean.
    - `solver`: an Itô solver from Diffrax: `Euler()`, or `ItoMilstein()` if the noise
      commutes.
    - `throw`: if false, a path that diverges is returned, with `record.ok` false.
    """
    variables = variables_of(model)
    if is_traced((t0, t1, dt)):
        raise ValueError(
            "`t0`, `t1` and `dt` fix the length of the record, so they must be plain "
            "numbers, not traced by `jit`, `vmap` or `grad`."
        )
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
    series, verdict = _solve(model, solver, as_float(t0), as_float(dt), len(t), z0, as_key(key))
    frame = Frame.of(model)
    if throw:
        series = verdict.enforce(series, locator(t, frame))
    return framed(Record(t, dict(zip(variables, series, strict=True))), frame)


@eqx.filter_jit
def _solve(
    model: Model,
    solver: diffrax.AbstractSolver,
    t0: Float[Array, ""],
    dt: Float[Array, ""],
    samples: int,
    z0: Float[Array, " n"] | None,
    key: PRNGKeyArray,
) -> tuple[list[Float[Array, " time"]], Verdict]:
    z0 = as_float(prior_of(model).mean) if z0 is None else z0
    noises = jax.eval_shape(lambda: diffusion_of(model, t0, z0)).shape[-1]

    # Each step runs from 0 to dt with its true start as `args`, so that its length is
    # exact however late it is.
    def diffusion(s: Any, z: Any, start: Any) -> Any:
        noise = diffusion_of(model, start + s, z)
        return lineax.DiagonalLinearOperator(noise) if noise.ndim == 1 else noise

    def step(z: Array, now: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        start, dW, active = now
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda s, z, start: drift_of(model, start + s, z)),  # pyright: ignore
            diffrax.ControlTerm(diffusion, lambda *_, **__: dW),
        )
        state = solver.init(terms, 0.0, dt, z, start)
        # Steps past the end stand still: overflowing there would put NaN into gradients.
        return jnp.where(active, solver.step(terms, 0.0, dt, z, start, state, False)[0], z), z

    def chunk(z: Array, number: Array) -> tuple[Array, list[Array]]:
        dW = jax.random.normal(jax.random.fold_in(key, number), (_CHUNK, noises))
        index = number * _CHUNK + jnp.arange(_CHUNK)
        t = t0 + dt * jnp.minimum(index, samples - 2)
        z, path = lax.scan(step, z, (t, dW * jnp.sqrt(dt), index < samples - 1))
        return z, list(path.T)

    _, chunks = lax.scan(chunk, z0, jnp.arange(math.ceil(samples / _CHUNK)))
    series = [x.reshape(-1)[:samples] for x in chunks]
    return series, _verdict(model, series)


def _verdict(model: Model, series: list[Float[Array, " time"]]) -> Verdict:
    """Blame the variable that left the finite numbers first."""
    bad = [~jnp.isfinite(x) for x in series]
    anywhere = jnp.stack(bad).any(0)
    onset = anywhere & ~jnp.pad(anywhere[:-1], (1, 0))
    checks = [
        Check(
            onset & failed,
            f"The simulation diverged: {name!r} is not finite {{where}}. Try a smaller "
            "`dt` or another key, and check the parameters and `z0`.",
        )
        for name, failed in zip(model.variables, bad, strict=True)
    ]
    return Verdict(checks, len(anywhere))
