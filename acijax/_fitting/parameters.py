"""Named parameters of a model as one vector."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._base.arrays import arrays_of, as_float, dotted, is_traced
from .._base.names import Aliases, Names, as_names, suggest
from .._inputs.model import Model, variables_of
from .._inputs.sampled import (
    errors_of,
    name_of_model,
    parameters_of,
    plain,
    sensors_of,
    with_instrument_of,
)

Flat = Float[Array, " p"]


class Parameters(eqx.Module):
    """Some of a model's arrays. A name is a field, or a dotted path into one; a field
    that holds a module, such as a network, stands for all the arrays in it."""

    model: Model
    names: tuple[str, ...] = eqx.field(static=True)
    paths: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, model: Model, names: Names):
        variables_of(model)
        self.model, self.names = model, as_names(names, "parameters")
        arrays, paths = parameters_of(model), []
        for name in self.names:
            inside = [name] if name in arrays else [x for x in arrays if x.startswith(f"{name}.")]
            if not inside:
                known = list(dict.fromkeys(path.split(".")[0] for path in arrays))
                advice = suggest(name, known)
                if name.split(".")[0] == "noise":
                    advice = "Give a measurement error its start with `Sampled(model, noise=...)`."
                if _sensor_at(model, name):
                    advice = suggest(name, [x for x in arrays if x.startswith("sensors.")])
                    advice += " A sensor's parameters are the `parameter` fields of a module."
                if isinstance(getattr(plain(model), name, None), int | float):
                    advice = "It is a plain number: declare it with `parameter(...)`."
                raise ValueError(f"{name_of_model(model)} has no parameter {name!r}. {advice}")
            paths += inside
        if not paths or len(set(paths)) < len(paths):
            raise ValueError("`parameters` must name at least one parameter, each once.")
        self.paths = tuple(paths)

    @property
    def values(self) -> Flat:
        arrays = parameters_of(self.model)
        return jnp.concatenate([as_float(arrays[path]).ravel() for path in self.paths])

    @property
    def labels(self) -> list[str]:
        """A name for each entry of the vector, such as "A[0, 1]"."""
        arrays = parameters_of(self.model)
        return [
            f"{path}{list(index) or ''}"
            for path in self.paths
            for index in np.ndindex(arrays[path].shape)
        ]

    def at(self, values: Flat) -> Model:
        """The model with these values."""
        new = self._pieces(values)

        def choose(path: Any, leaf: Any) -> Any:
            return new.get(dotted(path), leaf)

        inner = jax.tree.map_with_path(choose, plain(self.model))
        errors = {name: new.get(f"noise.{name}", x) for name, x in errors_of(self.model).items()}
        sensors = jax.tree.map_with_path(choose, {"sensors": sensors_of(self.model)})["sensors"]
        return with_instrument_of(self.model, inner, errors, sensors=sensors)

    def under(self, aliases: Aliases, anonymous: Model) -> "Parameters":
        """The same parameters, of this model's `anonymous` form."""
        own = arrays_of(plain(self.model))

        def renamed(path: str) -> str:
            if path in own:
                return f"equations.{path}"
            if sensor := _sensor_at(self.model, path):
                return path.replace(f"sensors.{sensor}", f"sensors.{aliases.of(sensor)}", 1)
            return f"noise.{aliases.of(path.partition('.')[2])}"

        return Parameters(anonymous, list(map(renamed, self.paths)))

    def by_name(self, values: Float[Array, "*batch p"]) -> dict[str, PyTree]:
        """Split the last axis into the shape of each named parameter."""
        model = self.at(values)
        return {
            name: eqx.filter(_follow(model, name)[0], eqx.is_inexact_array) for name in self.names
        }

    def _pieces(self, values: Float[Array, "*batch p"]) -> dict[str, Array]:
        arrays, pieces, start = parameters_of(self.model), {}, 0
        for path in self.paths:
            shape = arrays[path].shape
            stop = start + math.prod(shape)
            pieces[path] = values[..., start:stop].reshape(*values.shape[:-1], *shape)
            start = stop
        return pieces

    @property
    def bounds(self) -> tuple[Float[np.ndarray, " p"], Float[np.ndarray, " p"]]:
        arrays, sides = parameters_of(self.model), ([], [])
        for path in self.paths:
            declared = _follow(self.model, path)[1]
            for side, bound, free in zip(sides, declared, (-np.inf, np.inf), strict=True):
                bound = free if bound is None else bound
                side.append(np.broadcast_to(bound, arrays[path].shape).ravel())
        working = jnp.result_type(float)
        lower, upper = (np.concatenate(side).astype(working).astype(float) for side in sides)
        return lower, upper

    @property
    def sizes(self) -> Float[np.ndarray, " p"]:
        """For each entry, the root mean square of the array that it is in."""
        arrays = [np.asarray(parameters_of(self.model)[path], float) for path in self.paths]
        return np.repeat([np.sqrt(np.mean(x**2)) for x in arrays], [x.size for x in arrays])

    @property
    def bounded(self) -> Bool[np.ndarray, " p"]:
        """Which have a bound."""
        return np.logical_or(*np.isfinite(self.bounds))

    def is_outside(self, values: Flat | Float[np.ndarray, " p"]) -> Bool[Any, " p"]:
        """Which of these values, traced or not, are beyond their bounds or not finite."""
        lower, upper = self.bounds
        return ~((values >= lower) & (values <= upper) & (abs(values) < np.inf))

    def check_start(self) -> None:
        if is_traced(self.model):
            raise ValueError("This runs its own loop: call it outside `jit` and `vmap`.")
        (lower, upper), values = self.bounds, np.asarray(self.values)
        for i in np.flatnonzero(self.is_outside(values)):
            raise ValueError(
                f"The parameter {self.labels[i]!r} starts at {values[i]:g}, outside its "
                f"bounds ({lower[i]:g}, {upper[i]:g}). Start it between them."
            )


def _sensor_at(model: Model, path: str) -> str | None:
    """The sensor that a dotted path leads into. Its name may have dots of its own."""
    names = [name for name in sensors_of(model) if f"{path}.".startswith(f"sensors.{name}.")]
    return max(names, key=len, default=None)


def _follow(model: Model, path: str) -> tuple[Any, tuple[Any, Any]]:
    """What lies at a dotted path, and the bounds last declared on the way."""
    node, bounds, errors = plain(model), (None, None), errors_of(model)
    field, _, name = path.partition(".")
    if errors and field == "noise" and (name in errors or not hasattr(node, field)):
        return errors[name] if name else errors, (0.0, None)
    parts = path.split(".")
    if sensor := _sensor_at(model, path):
        node, parts = sensors_of(model)[sensor], parts[1 + len(sensor.split(".")) :]
    elif path == "sensors" and sensors_of(model):
        return sensors_of(model), bounds
    for part in parts:
        if isinstance(node, Mapping):
            node = {str(key): value for key, value in node.items()}[part]
        elif part.isdigit():
            node = node[int(part)]  # pyright: ignore[reportIndexIssue]
        else:
            if dataclasses.is_dataclass(node):
                bounds = node.__dataclass_fields__[part].metadata.get("bounds", bounds)
            node = getattr(node, part)
    return node, bounds
