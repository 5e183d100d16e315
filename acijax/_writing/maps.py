"""A map as a dataset on its model's grids, and on disk."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._answers.maps.result import ACIMap, Marginals
from .._base.arrays import as_float
from .._inputs.field import Field
from .._inputs.frame import Frame
from .._storage.atomic import PathLike, atomic
from .._storage.versions import stamp
from . import files

if TYPE_CHECKING:
    import xarray as xr

_MOMENTS = "filter_mean", "filter_std", "smoother_mean", "smoother_std"


class Part(NamedTuple):
    """A field's cells, or else the variables that are in no field."""

    suffix: str
    coords: dict[str, Any]
    cells: tuple[str, ...]


def parts_of(fields: tuple[Field, ...], variables: tuple[str, ...]) -> list[Part]:
    parts = [Part(f"_{field.name}", field.coords, field.variables) for field in fields]
    in_fields = {name for part in parts for name in part.cells}
    if rest := tuple(name for name in variables if name not in in_fields):
        parts.append(Part("", {"variable": list(rest)}, rest))
    return parts if len(parts) > 1 else [parts[0]._replace(suffix="")]


def _scales(frame: Frame, quantity: str, names: tuple[str, ...]) -> Any:
    if quantity not in _MOMENTS:
        return frame.duration()[0] if quantity == "cir" else 1.0
    scales = dict(frame.scales)
    return np.array([scales.get(name, 1.0) for name in names])


def _attributes(frame: Frame, quantity: str, names: tuple[str, ...]) -> dict[str, str]:
    if quantity == "cir":
        return {"units": f"{frame.duration()[1]}s" if frame.time_unit else "1"}
    if quantity not in _MOMENTS:
        return {"units": "1", "comment": "In nats."}
    units = dict(frame.units)
    own = {units.get(name, "") for name in names}
    return {"units": own.pop()} if len(own) == 1 and "" not in own else {}


def to_xarray(result: ACIMap) -> "xr.Dataset":
    import xarray as xr

    from .records import time_index

    if np.ndim(result.value) != 2:
        raise ValueError("This is a batch of maps. Take one member of it first.")
    frame, column_of = result._frame, {name: i for i, name in enumerate(result.variables)}
    quantities = {"aci": result.value, "cir": result.cir, "error": result.error}
    quantities |= dict(zip(_MOMENTS, (*result.filter, *result.smoother), strict=True))
    arrays = {}
    for suffix, coords, cells in parts_of(result.fields, result.variables):
        columns = np.array([column_of.get(name, -1) for name in cells])
        for quantity, values in quantities.items():
            if values is not None:
                values = np.where(columns < 0, np.nan, np.asarray(values)[:, columns])
                values = (values * _scales(frame, quantity, cells)).reshape(
                    len(values), *map(len, coords.values())
                )
                about = _attributes(frame, quantity, cells)
                arrays[quantity + suffix] = xr.DataArray(
                    values, coords, ("time", *coords), attrs=about
                )
    header = stamp("map") | {
        "samples": len(result.t),
        "effect": result.effect,
        "given": result.given,
        "fields": [dataclasses.asdict(field) for field in result.fields],
        "order": _runs(result),
        "how": result._how,
        "frame": dataclasses.asdict(frame),
    }
    try:
        arrays = dict(zip(arrays, xr.align(*arrays.values(), join="exact"), strict=True))
    except ValueError:
        raise ValueError(
            "Two of the model's fields have an axis of the same name, but other coordinates. Give "
            "one of those axes another name."
        ) from None
    times = {"time": time_index(result.t, frame).to_numpy(), "t": ("time", np.asarray(result.t))}
    return xr.Dataset(arrays, times, {"question": result._link, "acijax": files.described(header)})


def _runs(result: ACIMap) -> list[list[int]]:
    """The mapped variables among all the parts' cells, as the start and length of each run."""
    cells = (name for part in parts_of(result.fields, result.variables) for name in part.cells)
    place_of = {name: i for i, name in enumerate(cells)}
    places = np.array([place_of[name] for name in result.variables])
    runs = np.split(places, np.flatnonzero(np.diff(places) != 1) + 1)
    return [[int(run[0]), len(run)] for run in runs]


def save(result: ACIMap, path: PathLike, *, overwrite: bool) -> None:
    if Path(path).suffix.lower() != ".nc":
        raise ValueError(f"A map is saved as NetCDF, so {path} needs the ending .nc.")
    with atomic(path, overwrite=overwrite) as draft:
        to_xarray(result).to_netcdf(draft, engine="h5netcdf")


def rebuild(header: dict[str, Any], source: Any) -> ACIMap:
    fields = tuple(
        Field(x["name"], dict(zip(x["dims"], x["axes"], strict=True)), periodic=x["periodic"])
        for x in header["fields"]
    )
    frame, rest = Frame.from_json(header["frame"]), source.coords.get("variable")
    parts = parts_of(fields, () if rest is None else tuple(map(str, rest.to_numpy())))
    cells = [name for part in parts for name in part.cells]
    places = [i for start, length in header["order"] for i in range(start, start + length)]
    for field in fields:
        if any(not np.array_equal(source[dim], axis) for dim, axis in field.coords.items()):
            raise ValueError(f"the grid of {field.name!r} has changed")
    if max(places) >= len(cells):
        raise ValueError("some of its variables are missing")
    variables = tuple(cells[i] for i in places)
    t = files.times_of(np.asarray(source["t"], float), header["samples"]).t

    def read(quantity: str) -> Any:
        each = (source[quantity + x.suffix].transpose("time", *x.coords).to_numpy() for x in parts)
        values = np.hstack([x.reshape(len(t), -1) for x in each])[:, places]
        return as_float(values / _scales(frame, quantity, variables))

    value, moments = read("aci"), [*map(read, _MOMENTS)]
    cir, error = (read(x) if x + parts[0].suffix in source else None for x in ("cir", "error"))
    return ACIMap(
        t,
        value,
        cir,
        error,
        Marginals(*moments[:2]),
        Marginals(*moments[2:]),
        ok=jnp.isfinite(value).all(),
        variables=variables,
        effect=tuple(header["effect"]),
        given=tuple(header["given"]),
        fields=fields,
        _how=header["how"],
        _frame=frame,
    )
