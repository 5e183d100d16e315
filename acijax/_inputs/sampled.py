"""A model that is seen only at the record's times."""

import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.arrays import arrays_of, as_float, is_traced, replaced
from .._base.checks import Check
from .._base.names import Names, as_names, suggest
from .gaussian import Gaussian
from .model import (
    Conventions,
    DiscreteModel,
    Inputs,
    Model,
    Noise,
    inputs_of,
    prior_of,
    variables_of,
)
from .sensors import Poisson, Sensor, as_tree


class Sampled(Model):
    """`model`, running in continuous time and seen only at the record's times.

    It goes wherever a model does. Samples may be far apart, and NaN is a gap: a row of NaN
    is a time at which to report. The prior is over all variables, and is conditioned on
    the first sample.

    **Arguments:**

    - `model`: a `Model` or a `DiscreteModel`.
    - `noise`: for each name, the standard deviation of its measurement error, in the
      model's units. `fit` knows these as "noise.x" and so on.
    - `averaged`: the series whose values are means, each from its own time to the next row's, or
      over its own period if the record was read with one. An input among them is held over each
      interval, and any other input is interpolated linearly.
    - `sensors`: for each further series, a function `(t, z)` of the state, to which its `noise` is
      added; or `Poisson(rate)` for a count. A sensor may be a module with parameters, which `fit`
      knows as "sensors.s.gain" and so on.
    - `step`: the longest inner step between samples. By default it is chosen from the
      model's rates, and a linear model with constant coefficients needs none.
    """

    model: Model
    noise: dict[str, Float[Array, ""]]
    averaged: tuple[str, ...] = eqx.field(static=True)
    sensors: dict[str, Sensor]
    step: float | None = eqx.field(static=True, default=None)

    def __init__(
        self,
        model: Model,
        *,
        noise: Mapping[str, Any] | None = None,
        averaged: Names = (),
        sensors: Mapping[str, Sensor] | None = None,
        step: float | None = None,
    ):
        variables = variables_of(model)
        if isinstance(model, Sampled):
            raise ValueError("This model is `Sampled` already. Wrap its `.model` instead.")
        if not isinstance(noise := {} if noise is None else noise, Mapping):
            raise ValueError(
                "`noise` must map names to standard deviations, as in "
                f"{{{variables[0]!r}: 0.1}}, not be {noise!r}."
            )
        averaged = as_names(averaged, "averaged")
        self.sensors = _sensors(model, {} if sensors is None else sensors)
        _check_instrument(model, noise, averaged, self.sensors)
        if step is not None and isinstance(model, DiscreteModel):
            raise ValueError("A discrete model takes no inner steps. Leave `step` out.")
        self.model, self.averaged = model, tuple(x for x in names_of(model) if x in averaged)
        self.noise = {name: _level(name, noise[name]) for name in sorted(noise)}
        self.step = _step(step)

    @property
    def variables(self) -> tuple[str, ...]:
        return self.model.variables

    @property
    def inputs(self) -> tuple[str, ...]:
        return inputs_of(self.model)

    @property
    def prior(self) -> Gaussian:
        return prior_of(self.model)

    @property
    def units(self) -> Mapping[str, str]:
        return self.model.units

    @property
    def scales(self) -> Mapping[str, float]:
        return self.model.scales

    @property
    def time_unit(self) -> str | None:
        return self.model.time_unit

    @property
    def _conventions(self) -> Conventions:
        return self.model._conventions

    def drift(self, t: Float[Array, ""], z: Float[Array, " n"], *u: Inputs) -> Float[Array, " n"]:
        return self.model.drift(t, z, *u)

    def diffusion(self, t: Float[Array, ""], z: Float[Array, " n"], *u: Inputs) -> Noise:
        return self.model.diffusion(t, z, *u)


def _sensors(model: Model, sensors: Any) -> dict[str, Sensor]:
    if not isinstance(sensors, Mapping):
        raise ValueError(
            "`sensors` must map names to functions, as in {'total': lambda t, z: z.sum()}, not be "
            f"{sensors!r}."
        )
    for name in as_names(list(sensors), "sensors"):
        if name in names_of(model):
            raise ValueError(
                f"The sensor {name!r} has the name of a variable or an input of "
                f"{type(model).__name__}. Give it a name of its own."
            )
        if not (callable(sensors[name]) or isinstance(sensors[name], Poisson)):
            raise ValueError(
                f"The sensor {name!r} must be a function (t, z) or a `Poisson`, not "
                f"{sensors[name]!r}."
            )
    return {name: as_tree(sensors[name]) for name in sorted(sensors)}


def _check_instrument(
    model: Model, noise: Mapping[str, Any], averaged: Names, sensors: dict[str, Sensor]
) -> None:
    known = dict.fromkeys((*names_of(model), *sensors))
    for role, names in (("noise", noise), ("averaged", averaged)):
        if unknown := [name for name in names if name not in known]:
            raise ValueError(
                f"`{role}` names {unknown[0]!r}, an unknown variable for "
                f"{type(model).__name__}. {suggest(unknown[0], [*known])}"
            )
    for name in noise:
        if name in inputs_of(model):
            raise ValueError(
                f"`noise` names the input {name!r}, but an input is taken as exact. For its error "
                "to count, make it a variable with an equation."
            )
        if isinstance(sensors.get(name), Poisson):
            raise ValueError(
                f"`noise` names the count {name!r}, whose spread follows from its rate. Leave it "
                "out of `noise`."
            )
    for name in averaged:
        if name in sensors:
            raise ValueError(
                f"`averaged` names the sensor {name!r}, but a sensor reads the state at an "
                "instant. Leave it out, or add a variable that follows it and average that."
            )
    if averaged and isinstance(model, DiscreteModel):
        raise ValueError(
            "A discrete model has no path between its rows to average. Leave `averaged` out."
        )


def _bad_noise(name: str) -> str:
    return (
        f"The measurement noise of {name!r} is negative or not finite. Give a standard "
        "deviation that is zero or positive."
    )


def error_checks(model: Model) -> list[Check]:
    """For errors that are traced, and so could not be checked when the model was made."""
    levels = errors_of(model).items()
    return [Check(~((x >= 0) & jnp.isfinite(x)), _bad_noise(name)) for name, x in levels]


def _level(name: str, value: Any) -> Float[Array, ""]:
    level = as_float(value, f"The noise of {name!r}")
    if not is_traced(level) and not np.all(
        (np.asarray(level) >= 0) & np.isfinite(np.asarray(level))
    ):
        raise ValueError(_bad_noise(name))
    return level


def _step(step: Any) -> float | None:
    if step is None:
        return None
    if is_traced(step) or np.ndim(step) or isinstance(step, str) or not 0 < step < math.inf:
        raise ValueError(
            f"`step` must be a positive number, fixed outside `jit`, not {step!r}. Leave it out "
            "to have it chosen."
        )
    return float(step)


# Whatever is said of a model's instrument below holds for a plain model too, which has none.


def is_sampled(model: Model) -> bool:
    return isinstance(model, Sampled)


def plain(model: Model) -> Model:
    """The equations, without the instrument."""
    return model.model if isinstance(model, Sampled) else model


def errors_of(model: Model) -> dict[str, Float[Array, ""]]:
    """The standard deviation of each measurement error."""
    return model.noise if isinstance(model, Sampled) else {}


def sensors_of(model: Model) -> dict[str, Sensor]:
    return model.sensors if isinstance(model, Sampled) else {}


def counts_of(model: Model) -> tuple[str, ...]:
    return tuple(name for name, x in sensors_of(model).items() if isinstance(x, Poisson))


def is_discrete(model: Model) -> bool:
    return isinstance(plain(model), DiscreteModel)


def is_path(model: Model) -> bool:
    """Whether it takes its record for a fine, exact path."""
    return not (is_sampled(model) or is_discrete(model))


def lags_of(model: Model) -> int:
    """How many rows the next depends on, and so how many are drawn from the prior."""
    equations = plain(model)
    return equations.lags if isinstance(equations, DiscreteModel) else 1


def names_of(model: Model) -> tuple[str, ...]:
    """Its variables, its inputs and its sensors."""
    return (*variables_of(model), *inputs_of(model), *sensors_of(model))


def averaged_of(model: Model) -> tuple[str, ...]:
    return model.averaged if isinstance(model, Sampled) else ()


def with_instrument_of(
    model: Model,
    equations: Model,
    errors: Mapping[str, Any] | None = None,
    averaged: tuple[str, ...] | None = None,
    sensors: Mapping[str, Sensor] | None = None,
) -> Model:
    """Other equations, seen as `model` is or with these changes. Nothing is checked."""
    if not isinstance(model, Sampled):
        return equations
    return replaced(
        model,
        model=equations,
        noise=model.noise if errors is None else dict(errors),
        averaged=model.averaged if averaged is None else averaged,
        sensors=model.sensors if sensors is None else dict(sensors),
    )


def name_of_model(model: Model) -> str:
    """As in "Dyad" or "Sampled(Dyad)"."""
    name = type(plain(model)).__name__
    return f"Sampled({name})" if isinstance(model, Sampled) else name


def parameters_of(model: Model) -> dict[str, Float[Array, "..."]]:
    """A model's arrays by dotted name: its equations' bare, "noise.x" for an error, and
    "sensors.s.gain" for one of a sensor's."""
    errors = {f"noise.{name}": level for name, level in errors_of(model).items()}
    return errors | arrays_of({"sensors": sensors_of(model)}) | arrays_of(plain(model))
