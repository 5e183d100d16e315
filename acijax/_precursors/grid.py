"""A field's cells: their areas, a box of them, and their anomalies."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float

from .._base.names import suggest

_LEAST_SEEN = 0.7  # of the rows, for a cell to be used


def _is_axis(axis: xr.DataArray, kind: str, direction: str) -> bool:
    names = {str(axis.name).lower(), axis.attrs.get("standard_name")}
    units = str(axis.attrs.get("units", "")).lower()
    return bool(names & {kind, kind[:3], f"nav_{kind[:3]}"}) or units.endswith(f"_{direction}")


def is_latitude(axis: xr.DataArray) -> bool:
    return _is_axis(axis, "latitude", "north")


def is_longitude(axis: xr.DataArray) -> bool:
    return _is_axis(axis, "longitude", "east")


def areas(field: xr.DataArray) -> xr.DataArray:
    """Of the cells, up to a factor. They are equal unless the field has a latitude."""
    cells = xr.ones_like(field.isel(time=0, drop=True), float)
    for axis in field.coords.values():
        if is_latitude(axis) and axis.ndim:
            return cells * np.cos(np.deg2rad(axis)).clip(1e-6)
    return cells


def inside(field: xr.DataArray, box: Mapping[str, Any]) -> xr.DataArray:
    """Which cells lie in a box, with its edges. A longitude runs east from the first to the second,
    in whichever convention."""
    mask = xr.ones_like(field.isel(time=0, drop=True), bool)
    for name, limits in box.items():
        if name not in mask.coords:
            raise ValueError(
                f"The field has no coordinate {name!r}. {suggest(name, [*map(str, mask.coords)])}"
            )
        limits = (limits.start, limits.stop) if isinstance(limits, slice) else limits
        if np.shape(limits) != (2,) or np.asarray(limits).dtype.kind not in "fiu":
            raise ValueError(f"A box needs two numbers for {name!r}, not {limits!r}.")
        axis, (first, second) = field[name], limits
        if is_longitude(axis):
            own = (axis - first) % 360 <= (360 if second - first >= 360 else (second - first) % 360)
        else:
            own = (axis >= min(limits)) & (axis <= max(limits))
        if not own.any():
            raise ValueError(
                f"The box is empty: no cell has {name} from {first:g} to {second:g}. The field's "
                f"run from {float(axis.min()):g} to {float(axis.max()):g}. Move or widen the box."
            )
        mask = mask & own
    return mask


def cut_to(field: xr.DataArray, region: Mapping[str, Any]) -> xr.DataArray:
    """With longitudes that run on from the region's first, if it crosses their end."""
    field = field.where(inside(field, region), drop=True)
    for name, (first, _) in region.items():
        axis = field[name]
        if is_longitude(axis) and axis.dims == (name,):
            east = (axis.to_numpy() - first) % 360 + first
            if np.ptp(east - axis.to_numpy()) > 180:
                field = field.assign_coords({name: (name, east, axis.attrs)}).sortby(name)
    return field


def anomalies(
    values: Float[np.ndarray, "rows cells"], terms: Float[np.ndarray, "rows terms"]
) -> Float[np.ndarray, "rows cells"]:
    """Less each cell's fit on the terms, over the rows that it has."""
    seen, result = np.isfinite(values), np.full(values.shape, np.nan)
    patterns, which = np.unique(np.packbits(seen, 0), axis=1, return_inverse=True)
    for number in range(patterns.shape[1]):
        cells = np.flatnonzero(which.ravel() == number)
        rows = seen[:, cells[0]]
        if rows.sum() > terms.shape[1]:
            own = values[np.ix_(rows, cells)]
            left = own - terms[rows] @ np.linalg.lstsq(terms[rows], own, 1e-8)[0]
            varies = left.std(0) > 1e-10 * np.abs(own).max(0)
            result[np.ix_(rows, cells)] = np.where(varies, left, np.nan)
    return result


def usable_cells(values: Float[np.ndarray, "rows cells"]) -> np.ndarray:
    seen = np.isfinite(values)
    return seen.sum(0) >= max(1, _LEAST_SEEN * seen.any(1).sum())
