"""Series from NetCDF and xarray, by the CF conventions."""

import itertools
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr

from .._base.names import is_bounds, listing
from .clocks import is_time_name
from .containers import admit_hdf5, stated_times, vector_series
from .series import SHORTEST_MONTH, Column, Options, Series, admit, find
from .times import times_of

_MONTHS_SINCE = re.compile(r"\s*(month|year)s? since (\d+)(?:-(\d+))?(?:-(\d+))?", re.I)
_AS_STORED: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}


def netcdf_series(path: Path, options: Options) -> list[Series]:
    # Opening NetCDF loads every coordinate. Only HDF5 can declare more than it stores.
    names = admit_hdf5(path) if h5py.is_hdf5(path) else []
    if options.group is None and not any("/" in name for name in names):
        with xr.open_dataset(path, engine="h5netcdf" if names else "scipy", **_AS_STORED) as data:
            return xarray_series(data, options)
    if not names:
        raise ValueError("It is NetCDF 3, which has no groups. Leave `group` out.")
    groups = xr.open_groups(path, engine="h5netcdf", **_AS_STORED)
    try:
        return xarray_series(_chosen_group(groups, options), options)
    finally:
        for group in groups.values():
            group.close()


def _chosen_group(groups: dict[str, xr.Dataset], options: Options) -> xr.Dataset:
    """With the coordinates that it inherits."""
    groups = {name.strip("/"): group for name, group in groups.items()}
    full = [name for name, x in groups.items() if any(y.size > 1 for y in x.data_vars.values())]
    if options.group is not None:
        name = [*groups][find(options.group.strip("/"), [*groups], "group")]
    elif "" in full or len(full) < 2:
        name = min(full, default="")
        options.leave_out(
            (x for x in full if x != name), "another group (to read that, pass `group=`)"
        )
    else:
        raise ValueError(
            f"It has the groups {listing(full)}. Choose one, as with `group={full[0]!r}`."
        )
    data = groups[name]
    while name:
        parent = groups[name := name.rpartition("/")[0]]
        inherited = [x for x in data.dims if x in parent and x not in data]
        inherited += [y for x in inherited if (y := parent[x].attrs.get("bounds")) in parent]
        data = data.assign_coords({x: parent[x].variable for x in inherited})
    return data


def xarray_series(data: xr.Dataset | xr.DataArray, options: Options) -> list[Series]:
    data = data.to_dataset(name=data.name or "series") if isinstance(data, xr.DataArray) else data
    if options.by and set(options.by) <= set(data.dims):
        return _series_of_each(data, options)
    data = data.squeeze(drop=True)
    all_series = []
    stated = stated_times(names := list(map(str, data.variables)), options)
    for dimension in map(str, data.dims):
        along = {name: data[name] for name in names if data[name].dims == (dimension,)}
        if along and set(stated) <= set(along):
            admit(8.0 * sum(x.size for x in along.values()))
            all_series += _series_along(data, dimension, along, options.but(time=stated or None))
    # A coordinate is never a series, so the user need not hear why one was left out.
    of_coordinates = tuple(f"left out {name!r}," for name in data.coords)
    options.notes[:] = [x for x in options.notes if not x.startswith(of_coordinates)]
    if not (all_series := [x for x in all_series if x.name not in data.coords]):
        remedy = "Average over space, or pass `time=`"
        others = [str(x) for x in data.dims if not is_time_name(str(x))]
        if len(others) == 1 < len(data.dims):
            remedy += f". For a record of each, call `read_records` with `by={others[0]!r}`"
        raise ValueError(f"None of {names} is in time alone. {remedy}.")
    fields = (str(name) for name, x in data.data_vars.items() if x.ndim > 1)
    options.leave_out(name for name in fields if not is_bounds(name))
    return all_series


def _series_of_each(data: xr.Dataset, options: Options) -> list[Series]:
    """Of every place along the dimensions that `by=` names."""
    all_series = []
    axes = (enumerate(data[x].to_numpy().astype(str).tolist()) for x in options.by)
    for places in itertools.product(*axes):
        indices, labels = zip(*places, strict=True)
        own = data.isel(dict(zip(options.by, indices, strict=True)))
        group = labels if len(options.by) > 1 else "".join(labels)
        all_series += [x._replace(group=group) for x in xarray_series(own, options.but(by=()))]
    return all_series


def _series_along(
    data: xr.Dataset, dimension: str, along: dict[str, xr.DataArray], options: Options
) -> list[Series]:
    units = {name: str(x.attrs.get("units", "")) for name, x in along.items()}
    arrays = {name: _decoded(_valid(x, options), x.attrs) for name, x in along.items()}
    # A dimension's own dates outrank any others along it.
    if options.time is None and "since" in units.get(dimension, "").lower():
        options = options.but(time=dimension)
    units |= {name: "year" for name, unit in units.items() if _MONTHS_SINCE.match(unit)}
    all_series = vector_series(arrays, units, options)
    clock = np.atleast_1d(options.time or dimension)[0]
    is_mean = {name: _is_mean(x, {"time", dimension, clock}) for name, x in along.items()}
    all_series = [x._replace(is_mean=is_mean.get(x.name)) for x in all_series]
    periods = _periods(data, along[clock], options) if clock in along else None
    if periods is None or not all_series:
        return all_series
    # A variable that does not say what it is goes with the means beside it. If there are none,
    # periods of a month or more are taken for those of means.
    are_months = all_series[0].dated and np.median(periods[1] - periods[0]) > SHORTEST_MONTH
    if not (are_months or any(is_mean.values())):
        return all_series
    return [_over_periods(x, periods, options) for x in all_series]


def _is_mean(variable: xr.DataArray, clocks: set) -> bool | None:
    """By its `cell_methods`, if those say. A sum or a maximum is over a period too."""
    methods = re.findall(r"((?:\w+: +)+)(\w+)", str(variable.attrs.get("cell_methods", "")))
    in_time = [x for axes, x in methods if {*axes.replace(":", "").split()} & clocks]
    return in_time[-1] != "point" if in_time else None


def _periods(data: xr.Dataset, time: xr.DataArray, options: Options) -> np.ndarray | None:
    """The start and the end of each row, from the time's `bounds`."""
    name = time.attrs.get("bounds", time.encoding.get("bounds"))
    if name is None:
        return None
    if name not in data.variables or data[name].size != 2 * time.size or data[name].isnull().any():
        if options.stamps is None:
            options.note(f"found no whole {name!r}, so means stay as stamped (see `stamps=`)")
        return None
    bounds = data[name].transpose(*time.dims, ...)
    about = time.attrs | (bounds.attrs if "since" in str(bounds.attrs.get("units")) else {})
    sides = (_decoded(bounds[:, side], about) for side in (0, 1))
    unit = "year" if _MONTHS_SINCE.match(str(about.get("units"))) else ""
    lines = 1 + np.arange(time.size)
    edges = [times_of([Column(str(time.name), unit, x, lines)], options).t for x in sides]
    return np.sort(edges, 0) if np.not_equal(*edges).all() else None


def _over_periods(series: Series, periods: np.ndarray, options: Options) -> Series:
    """At the starts of the periods, unless it is of instants."""
    stamp = options.stamps
    if isinstance(stamp, Mapping):
        stamp = stamp.get(options.renames.get(series.name, series.name))
    if series.lines is None or series.is_mean is False or stamp == "instant":
        return series
    starts, ends = periods[:, series.lines - 1]
    order = np.argsort(starts)
    overlaps = ends[order][:-1] - starts[order][1:] > 0.1 * (ends - starts)[order][:-1]
    if len(overlaps) and overlaps.mean() > 0.5:
        options.note(f"left {series.name!r} at its stamps, since its periods overlap")
        return series._replace(is_mean=False)
    if not np.allclose(starts, series.t, 0, 1e-3 * (ends - starts).min()):
        options.note("moved each mean to the start of its period, by the time's bounds")
    return series._replace(t=starts, ends=ends, is_mean=True)


def _valid(variable: xr.DataArray, options: Options) -> xr.DataArray:
    """With NaN outside its `valid_range`."""
    if variable.dtype.kind not in "fiu" or variable.name in variable.dims:
        return variable
    outside = None
    for low, high in _valid_ranges(variable):
        # The slack is for a limit that was rounded to float32.
        own = (variable < low - 1e-6 * abs(low)) | (variable > high + 1e-6 * abs(high))
        outside = own if outside is None or own.sum() < outside.sum() else outside
    if outside is None or not (count := int(outside.sum())):
        return variable
    if count > max(2, 0.9 * int(variable.count())):
        options.note(f"ignored the valid range of {variable.name!r}, which nearly all values miss")
        return variable
    options.note(f"took {count} values of {variable.name!r} outside its valid range for gaps")
    return variable.where(~outside)


def _valid_ranges(variable: xr.DataArray) -> list[np.ndarray]:
    """What its limits could mean. They are packed if they have the packed values' type, and may
    be if they are whole numbers of another."""
    about, encoding = variable.attrs, variable.encoding
    low, high = np.ravel(about.get("valid_range", (np.nan, np.nan)))[[0, -1]]
    limits = [np.ravel(x)[0] for x in (about.get("valid_min", low), about.get("valid_max", high))]
    try:
        bounds = np.array(limits, float)
    except ValueError:
        return []
    types = [np.asarray(x).dtype for x in limits if x == x]
    if not types:
        return []
    if str(encoding.get("_Unsigned")).lower() == "true":
        bounds += 2.0 ** (8 * types[0].itemsize) * (bounds < 0)
    if bounds[0] > bounds[1]:
        bounds = bounds[::-1]
    scale = float(encoding.get("scale_factor", 1))
    unpacked = (bounds * scale + float(encoding.get("add_offset", 0)))[:: 1 if scale > 0 else -1]
    if encoding.get("dtype") in types:
        return [unpacked]
    return [bounds, unpacked] if types[0].kind in "iu" else [bounds]


def _decoded(variable: xr.DataArray, about: dict) -> np.ndarray:
    """Its values, as dates or decimal years if they count from a date."""
    values, units = variable.to_numpy(), str(about.get("units", ""))
    unit, *since = re.split("(?i) since ", units, maxsplit=1)
    if not since or values.dtype.kind not in "fiu":
        return values
    if not (known := np.isfinite(values)).all():
        raise ValueError(f"{variable.name!r} has no time for sample {known.argmin()}. Remove it.")
    if match := _MONTHS_SINCE.match(units):
        start = 12 * int(match[2]) + int(match[3] or 1) - 1 + (int(match[4] or 1) - 1) / 31
        return (start + values.astype(float) * (1 if match[1].lower() == "month" else 12)) / 12
    unit = unit.lower()
    if unit.startswith("nano"):  # which cftime does not count
        unit, values = "microseconds", np.rint(values / 1000).astype(np.int64)
    about = {**about, "units": f"{unit} since {since[0]}"}
    return xr.coders.CFDatetimeCoder(use_cftime=True).decode(xr.Variable("t", values, about)).values
