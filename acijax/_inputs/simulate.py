"""A record as a model and its instrument would make it."""

import functools
import math
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._base.arrays import as_float, as_key, is_traced, stacked
from .._base.checks import Check, Report, Verdict, WarningCheck
from .._base.names import Aliases, listing
from .._execution.execute import execute
from .._numerics.slopes import fastest_rate, value_and_slopes
from .anonymous import anonymous
from .even_rows import UNEVEN
from .frame import Frame
from .input_series import InputTable, require_inputs
from .late_times import rounded_time
from .model import DiscreteModel, Inputs, Model, drift_of, inputs_of, prior_of, variables_of
from .record import Record, framed, in_model_units
from .sampled import (
    averaged_of,
    counts_of,
    error_checks,
    errors_of,
    is_discrete,
    is_sampled,
    name_of_model,
    names_of,
    plain,
    sensors_of,
)
from .sensors import negative_rate, reading_of
from .simulate_large import solve_large
from .stepping import Clock, coarseness, continuous_path, discrete_path, normals
from .times import even_times, locator

if TYPE_CHECKING:
    import diffrax

_MANY = 100  # variables


def simulate(
    model: Model,
    *,
    t1: float,
    dt: float,
    key: PRNGKeyArray,
    t0: float = 0.0,
    z0: Any = None,
    inputs: Record | None = None,
    solver: "diffrax.AbstractSolver | None" = None,
    throw: bool = True,
) -> Record:
    """Simulate every variable of a model from `t0` to `t1` in steps of `dt`.

    A key fixes the path, and a later `t1` extends the same one. The record also has the model's
    inputs and sensors. A discrete model takes one step for each row.

    For a `Sampled` model, `dt` is the time between samples, and the record is what the
    instrument would give: with its errors, and its means. The inner steps are no longer than
    its `step`, nor than the inner model's, or else a hundredth of `dt`.

    **Arguments:**

    - `z0`: the start, in the order of `model.variables`. Defaults to the prior's mean. With
      lags it fills that many rows, or may have a row for each, the newest first.
    - `inputs`: a record of the model's inputs, on any times that cover the simulation.
    - `solver`: an Itô solver from Diffrax: `Euler()`, the default, or `ItoMilstein()` if the
      noise commutes. Each `HalfSolver` around it halves its steps.
    - `throw`: if false, a path that diverges is returned, with `record.ok` false.
    """
    variables = variables_of(model)
    if is_traced((t0, t1, dt)):
        raise ValueError(
            "`t0`, `t1` and `dt` fix the length of the record, so they must be plain "
            "numbers, not traced by `jit`, `vmap` or `grad`."
        )
    t, equations = even_times(t0, t1, dt), plain(model)
    shapes: list[tuple[int, ...]] = [(len(variables),)]
    if isinstance(equations, DiscreteModel):
        _check_rows(equations, solver, dt, len(t))
        shapes.append((equations.lags, len(variables)))
        substeps = 1
    else:
        solver, substeps = _solver_and_substeps(model, solver, dt)
    if z0 is not None:
        z0 = as_float(z0, "`z0`")
        if z0.shape not in shapes:
            raise ValueError(
                f"`z0` needs one value for each of ({listing(variables)}), not shape {z0.shape}."
            )
    clock = Clock(as_float(t0), as_float(dt / substeps), len(t), substeps)
    aliases, frame, table = Aliases(names_of(model)), Frame.of(model), None
    if inputs_of(model) or inputs is not None:
        inputs = _checked_inputs(model, inputs)
        frame = inputs._frame
        table = InputTable.of(inputs, inputs_of(model), averaged_of(model), t[0], t[-1])
        gaps = Verdict(table.checks(inputs_of(model)), len(inputs.t))
        table = gaps.enforce(table, locator(inputs.t, frame)) if throw else gaps.blank(table)
    if _is_large(model, solver):
        arguments = equations, sensors_of(model), _errors(model, aliases), clock, z0, table
        rows, report = execute(solve_large, None, *arguments, as_key(key))
        rows = report.deliver(rows, locator(t, frame), aliases, throw=throw)
        rows = rows if is_traced(rows) else np.asarray(rows)
        return framed(Record(t, dict(zip(aliases.names, rows, strict=True))), frame)
    with aliases.restoring():
        arguments = anonymous(model, aliases), solver, clock, z0, table, as_key(key)
        series, report = execute(_solve, None, *arguments)
    series = report.deliver(series, locator(t, frame), aliases, throw=throw)
    return framed(Record(t, {name: series[aliases.of(name)] for name in aliases.names}), frame)


def _is_large(model: Model, solver: Any) -> bool:
    """Whether to take the variables as one array. Otherwise the program grows with them."""
    is_euler = solver is None or type(solver).__name__ == "Euler"
    has_means = {*averaged_of(model)} - {*inputs_of(model)}
    return len(model.variables) > _MANY and is_euler and not (has_means or counts_of(model))


def _errors(model: Model, aliases: Aliases) -> tuple[np.ndarray, Float[Array, " noisy"]] | None:
    if not is_sampled(model):
        return None
    levels = errors_of(model)
    places = [i for i, name in enumerate(aliases.names) if name in levels]
    return np.array(places, np.int32), stacked([levels[aliases.names[i]] for i in places])


def _solver_and_substeps(model: Model, solver: Any, dt: float) -> tuple[Any, int]:
    import diffrax

    solver, substeps = diffrax.Euler() if solver is None else solver, 1
    while isinstance(solver, diffrax.HalfSolver):
        solver, substeps = solver.solver, 2 * substeps
    if not isinstance(solver, diffrax.AbstractItoSolver):
        raise ValueError(
            f"Models are Itô equations, but {solver!r} is not an Itô solver. Use "
            "`diffrax.Euler()` or `diffrax.ItoMilstein()`."
        )
    if is_sampled(model):
        longest = min(model.step or math.inf, plain(model).step or dt / 100)
        substeps *= math.ceil(dt / longest * (1 - 1e-9))
    return solver, substeps


def _check_rows(model: DiscreteModel, solver: Any, dt: float, samples: int) -> None:
    name = type(model).__name__
    if solver is not None:
        raise ValueError(f"{name} is discrete, so it needs no `solver`. Leave that out.")
    if model.step is not None and abs(dt / model.step - 1) > UNEVEN:
        raise ValueError(f"{name} takes steps of {model.step:g}, so pass that as `dt`, not {dt:g}.")
    if samples <= model.lags:
        raise ValueError(
            f"The record would have only {samples} rows, and {name} needs {model.lags} for its "
            "lags before it takes a step. Pass a later `t1`."
        )


def _checked_inputs(model: Model, inputs: Record | None) -> Record:
    if not inputs_of(model):
        raise ValueError(f"{name_of_model(model)} names no `inputs`, so leave that argument out.")
    if inputs is None:
        raise ValueError(
            f"{name_of_model(model)} has the inputs {listing(inputs_of(model))}. Pass a record of "
            "them as `inputs`."
        )
    inputs = in_model_units(inputs, model)
    require_inputs(model, inputs)
    return inputs


def _solve(
    model: Model,
    solver: "diffrax.AbstractSolver | None",
    clock: Clock,
    z0: Float[Array, "*lags n"] | None,
    inputs: InputTable | None,
    key: PRNGKeyArray,
) -> tuple[dict[str, Float[Array, " time"]], Report]:
    equations, samples = plain(model), clock.samples
    z0 = as_float(prior_of(model).mean) if z0 is None else z0
    u = None if inputs is None else inputs.recorded(samples, clock.dt, clock.substeps)

    def path_of(model: Model) -> list[Float[Array, " time"]]:
        if isinstance(equations, DiscreteModel):
            return list(discrete_path(equations, clock, z0, u, key).T)
        assert solver is not None
        return continuous_path(model, solver, clock, z0, inputs, key)

    path = path_of(model)
    series = dict(zip(model.variables, path, strict=True))
    if u is not None:
        series |= dict(zip(inputs_of(model), u.T, strict=True))
    if sensors_of(model):
        # A sensor reads the instant, also of a variable whose own series is averaged.
        z = jnp.stack(path_of(equations) if averaged_of(model) else path, 1)
        for name, sensor in sensors_of(model).items():
            read = functools.partial(reading_of, sensor, name)
            series[name] = jax.vmap(read)(clock.times, z, u)
    checks = error_checks(model)
    checks += [*_divergence(model, path), *_sensor_checks(model, series)]

    some = np.unique(np.linspace(0, samples - 2, 251).astype(int))
    states = (
        clock.times[some],
        jnp.stack([x[some] for x in path], 1),
        None if u is None else u[some],
    )
    warning_checks = rounded_time(model, *states, list(range(len(path))))
    if is_sampled(model) and not is_discrete(model):
        warning_checks.append(_coarseness(model, *states, clock.dt))
    return _measured(model, series, key), Report([*checks, *warning_checks], samples)


def _measured(
    model: Model, series: dict[str, Float[Array, " time"]], key: PRNGKeyArray
) -> dict[str, Float[Array, " time"]]:
    """With the instrument's errors, and with counts for rates."""
    measured = {}
    for i, (name, x) in enumerate(series.items()):
        # The path's own keys count up from zero, and never reach these numbers.
        own_key = jax.random.fold_in(key, np.uint32(2**32 - 1 - i))
        if name in errors_of(model):
            x = x + errors_of(model)[name] * normals(own_key, len(x))
        elif name in counts_of(model):
            keys = jax.vmap(jax.random.fold_in, (None, 0))(own_key, jnp.arange(len(x)))
            valid = jnp.isfinite(x) & (x >= 0)
            rates = jax.lax.stop_gradient(jnp.where(valid, x, 0))
            x = jnp.where(valid, jax.vmap(jax.random.poisson)(keys, rates), jnp.nan)
        measured[name] = x
    return measured


def _sensor_checks(model: Model, series: dict[str, Float[Array, " time"]]) -> list[Check]:
    checks = [Check(series[name] < 0, negative_rate(name)) for name in counts_of(model)]
    for name in sensors_of(model):
        message = f"The sensor {name!r} is not finite {{where}}. Check that it is defined there."
        checks.append(Check(~jnp.isfinite(series[name]), message))
    return checks


def _coarseness(
    model: Model,
    t: Float[Array, " some"],
    z: Float[Array, "some n"],
    u: Float[Array, "some inputs"] | None,
    dt: Float[Array, ""],
) -> WarningCheck:
    def slopes(t: Float[Array, ""], z: Float[Array, " n"], u: Inputs) -> Float[Array, "n n"]:
        return value_and_slopes(lambda z: drift_of(model, t, z, u), z)[1]

    return coarseness(dt * jnp.nanmedian(fastest_rate(jax.vmap(slopes)(t, z, u))))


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
