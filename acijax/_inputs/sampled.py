"""A model that is seen only at the record's times."""

import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._base.arrays import arrays_of, as_float, is_traced, replaced
from .._base.names import Names, as_names, suggest
from .gaussian import Gaussian
from .model import Model, prior_of, variables_of


class Sampled(Model):
    """`model`, running in continuous time and seen only at the record's times.

    It goes wherever a model does. Samples may be far apart, and NaN is a gap: a row of NaN
    is a time at which to report. The prior is over all variables, and is conditioned on
    the first sample.

    **Arguments:**

    - `noise`: for each name, the standard deviation of its measurement error, in the
      model's units. `fit` knows these as "noise.x" and so on.
    - `averaged`: the series whose values are means, each from its own time to the next row's.
    - `step`: the longest inner step between samples. By default it is chosen from the
      model's rates, and a linear model with constant coefficients needs none.
    """

    model: Model
    noise: dict[str, Float[Array, ""]]
    averaged: tuple[str, ...] = eqx.field(static=True)
    step: float | None = eqx.field(static=True, default=None)

    def __init__(
        self,
        model: Model,
        *,
        noise: Mapping[str, Any] | None = None,
        averaged: Names = (),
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
        for role, names in (("noise", noise), ("averaged", averaged)):
            if unknown := [name for name in names if name not in variables]:
                raise ValueError(
                    f"`{role}` names {unknown[0]!r}, an unknown variable for "
                    f"{type(model).__name__}. {suggest(unknown[0], variables)}"
                )
        self.model, self.averaged = model, tuple(x for x in variables if x in averaged)
        self.noise = {name: _level(name, noise[name]) for name in sorted(noise)}
        self.step = _step(step)

    @property
    def variables(self) -> tuple[str, ...]:
        return self.model.variables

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

    def drift(self, t: Float[Array, ""], z: Float[Array, " n"]) -> Float[Array, " n"]:
        return self.model.drift(t, z)

    def diffusion(
        self, t: Float[Array, ""], z: Float[Array, " n"]
    ) -> Float[Array, " n"] | Float[Array, "n d"]:
        return self.model.diffusion(t, z)


def bad_noise(name: str) -> str:
    return (
        f"The measurement noise of {name!r} is negative or not finite. Give a standard "
        "deviation that is zero or positive."
    )


def _level(name: str, value: Any) -> Float[Array, ""]:
    level = as_float(value, f"The noise of {name!r}")
    if not is_traced(level) and not np.all(
        (np.asarray(level) >= 0) & np.isfinite(np.asarray(level))
    ):
        raise ValueError(bad_noise(name))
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


def averaged_of(model: Model) -> tuple[str, ...]:
    return model.averaged if isinstance(model, Sampled) else ()


def with_instrument_of(
    model: Model,
    equations: Model,
    errors: Mapping[str, Any] | None = None,
    averaged: tuple[str, ...] | None = None,
) -> Model:
    """Other equations, seen as `model` is, or with other errors and means. Nothing is checked."""
    if not isinstance(model, Sampled):
        return equations
    return replaced(
        model,
        model=equations,
        noise=model.noise if errors is None else dict(errors),
        averaged=model.averaged if averaged is None else averaged,
    )


def name_of_model(model: Model) -> str:
    """As in "Dyad" or "Sampled(Dyad)"."""
    name = type(plain(model)).__name__
    return f"Sampled({name})" if isinstance(model, Sampled) else name


def parameters_of(model: Model) -> dict[str, Float[Array, "..."]]:
    """A model's arrays by dotted name: its equations' bare, and "noise.x" for an error."""
    errors = {f"noise.{name}": level for name, level in errors_of(model).items()}
    return errors | arrays_of(plain(model))
