"""A model's numbers on disk. Its code is never stored, and loading runs none."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .. import models
from .._base.arrays import T, as_float, dotted, is_key, numbers_of
from .._base.names import listing
from .._inputs.frame import Frame
from .._inputs.gaussian import Gaussian
from .._inputs.model import Model, inputs_of, variables_of
from .._inputs.sampled import (
    Sampled,
    averaged_of,
    errors_of,
    is_sampled,
    plain,
    sensors_of,
    with_instrument_of,
)
from .._inputs.sensors import Sensor
from .._storage.archive import read_archive, write_archive
from .._storage.atomic import PathLike
from ..models._polynomial import AbstractPolynomial, Polynomial, PolynomialMap, Term, Unrecorded

_SENSORS = "Sampled.sensors"  # which no field of a model can be called


def save_model(path: PathLike, model: Model, *, overwrite: bool = False) -> None:
    """Save all of a model's arrays and numbers, but not its code. Nothing is pickled.

    **Arguments:**

    - `path`: the .npz file to write.
    - `model`: any model, such as `fit(...).model`.
    - `overwrite`: whether to replace a file that is already there.
    """
    variables, inner, instrument = variables_of(model), plain(model), None
    if is_sampled(model):
        noise = {name: np.asarray(level).tolist() for name, level in errors_of(model).items()}
        instrument = {"noise": noise, "averaged": averaged_of(model), "step": model.step}
    header = {
        "variables": variables,
        "class": type(inner).__name__,
        "built_in": getattr(models, type(inner).__name__, None) is type(inner),
        "sampled": instrument,
        "inputs": inputs_of(model),
        "sensors": list(sensors_of(model)),
    }
    if isinstance(inner, AbstractPolynomial):
        header["equations"] = _structure(inner)
    write_archive(
        path, "model", header, numbers_of(inner) | _sensor_numbers(model), overwrite=overwrite
    )


def _sensor_numbers(model: Model) -> dict[str, np.ndarray]:
    return numbers_of({_SENSORS: sensors_of(model)})


def load_model(path: PathLike, like: Model | None = None) -> Model:
    """Load a saved model.

    A `Sampled` model comes back as one. A plain one is wrapped only if `like` is.

    **Arguments:**

    - `path`: a file from `save_model`, or from the commands `fit` and `analyse`.
    - `like`: for a class of your own, any instance of it with the same shapes. Built-in and
      discovered models need none, unless they have sensors.
    """
    header, numbers = read_archive(path, "model")
    of_sensors = {key: numbers.pop(key) for key in list(numbers) if key.startswith(f"{_SENSORS}.")}
    model = _equations(path, header, numbers, None if like is None else plain(like))
    if header.get("sampled"):
        sensors = _sensors(path, header.get("sensors", []), of_sensors, like)
        instrument = header["sampled"]
        if like is not None and not sensors:  # the file has none, so those of `like` stay
            sensors = sensors_of(like)
            instrument["noise"] |= {x: y for x, y in errors_of(like).items() if x in sensors}
        return Sampled(model, **instrument, sensors=sensors)
    return model if like is None else with_instrument_of(like, model)


def _sensors(
    path: PathLike, names: list[str], numbers: dict[str, np.ndarray], like: Model | None
) -> dict[str, Sensor]:
    if not names:
        return {}
    if (
        like is None
        or list(sensors_of(like)) != names
        or _differences(numbers, _sensor_numbers(like))
    ):
        raise ValueError(
            f"{path} holds a model with the sensors {listing(names)}, whose code is not in the "
            "file. Pass a model with sensors built as those were: `load_model(path, "
            "like=Sampled(...))`."
        )
    return _restored({_SENSORS: sensors_of(like)}, numbers)[_SENSORS]


def _differences(first: dict[str, np.ndarray], second: dict[str, np.ndarray]) -> list[str]:
    """The names that only one has, or that differ in shape."""
    shapes = [{key: x.shape for key, x in side.items()} for side in (first, second)]
    return sorted(key for key in first | second if shapes[0].get(key) != shapes[1].get(key))


def _equations(
    path: PathLike, header: dict[str, Any], numbers: dict[str, np.ndarray], like: Model | None
) -> Model:
    name, variables = header["class"], tuple(header["variables"])
    if "equations" in header and (like is None or isinstance(like, AbstractPolynomial)):
        return _polynomial(header, numbers)
    if like is None:
        if not (header["built_in"] and name in models.__all__):
            raise ValueError(
                f"{path} holds a {name}, whose code is not in the file. Pass an instance "
                f"of that class: `load_model(path, like={name}(...))`."
            )
        sizes: dict[str, Any] = dict.fromkeys(("Linear", "VAR"), {"variables": variables}) | {
            "Lorenz96": {"n": len(variables)}
        }
        if name == "Advection":  # the last cell's name has its row and column
            sizes[name] = {"shape": [int(i) + 1 for i in variables[-1][1:].split("_")]}
        return getattr(models, name)(**numbers, **sizes.get(name, {}))

    odd = _differences(numbers, numbers_of(like))
    if tuple(header.get("inputs", ())) != inputs_of(like):
        odd.append("inputs")
    if odd or (type(like).__name__, variables_of(like)) != (name, variables):
        differ = f", and they differ in {listing(odd)}" if odd else ""
        raise ValueError(
            f"{path} holds a {name} of {listing(variables)}, but `like` is a "
            f"{type(like).__name__} of {listing(like.variables)}{differ}. Pass a model "
            "built as the saved one was."
        )
    return _restored(like, numbers)


def _restored(like: T, numbers: dict[str, np.ndarray]) -> T:
    def restore(key: Any, leaf: Any) -> Any:
        if not eqx.is_array_like(leaf):
            return leaf
        value = numbers[dotted(key)]
        if is_key(leaf):
            return jax.random.wrap_key_data(jnp.asarray(value), impl=jax.random.key_impl(leaf))
        if not eqx.is_array(leaf):
            return value.item()
        return as_float(value) if value.dtype.kind == "f" else jnp.asarray(value)

    return jax.tree.map_with_path(restore, like)


def _structure(model: AbstractPolynomial) -> dict[str, Any]:
    """All of a learned model that is not an array."""
    structure = {
        "terms": model.terms,
        "frame": dataclasses.asdict(model.frame),
        "unrecorded": model.unrecorded,
    }
    if isinstance(model, PolynomialMap):
        structure["rows"] = {"spacing": model.spacing, "even": model.even}
    return structure


def _polynomial(header: dict[str, Any], numbers: dict[str, Any]) -> AbstractPolynomial:
    structure = header["equations"]
    kind = PolynomialMap if "rows" in structure else Polynomial
    return kind(
        variables=tuple(header["variables"]),
        inputs=tuple(header.get("inputs", ())),
        terms=tuple((i, Term(tuple(term[0]), *term[1:])) for i, term in structure["terms"]),
        frame=Frame.from_json(structure["frame"]),
        unrecorded=Unrecorded(*structure.get("unrecorded", ())),
        prior=Gaussian(numbers.pop("prior.mean"), numbers.pop("prior.cov")),
        **structure.get("rows", {}) | {name: as_float(x) for name, x in numbers.items()},
    )
