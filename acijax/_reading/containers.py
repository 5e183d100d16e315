"""Series from named arrays: .npz, MATLAB, NetCDF, pandas and xarray."""

import dataclasses
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .calendar import times_of
from .clocks import clock_columns, time_column
from .matlab import admit_hdf5
from .numbers import tidy
from .series import Options, Series, admit, find, name_and_unit

_NO_TIME = "Name the time with `time=`"


def _split(
    columns: Mapping[str, np.ndarray], units: Mapping[str, str], options: Options
) -> list[Series]:
    """The series among columns of one length. Empty if none of them is the time."""
    names, arrays = list(columns), list(columns.values())
    if (clock := clock_columns(names, arrays, options)) is None:
        return []
    headings = [f"{names[i]} {units.get(names[i], '')}" for i in clock]
    rows, found = np.arange(1, len(arrays[0]) + 1), []
    times = times_of(headings, [arrays[i] for i in clock], options, rows)
    for i, (name, x) in enumerate(columns.items()):
        if i not in clock and options.wants(name):
            if x.dtype.kind in "fiub":
                found.append(Series(name, units.get(name, ""), times, x.astype(float)))
            else:
                options.notes.append(f"left out {name!r}, which is not all numbers")
    return found


def array_series(arrays: Mapping[str, np.ndarray], options: Options) -> list[Series]:
    """Each vector, at the times of the vector of its length that is named as a time."""
    arrays = {name: np.squeeze(x) for name, x in arrays.items()}
    labels, table = arrays.get("variables"), arrays.get("values")
    if labels is not None and table is not None and table.shape[1:] == labels.shape:
        del arrays["variables"], arrays["values"]
        arrays |= dict(zip(labels.astype(str), table.T, strict=True))
    if np.asarray(options.time).dtype.kind in "fiM" or np.size(options.time) > 5:
        arrays["time="] = np.ravel(options.time)
        options = dataclasses.replace(options, time="time=")
    vectors = {name: x for name, x in arrays.items() if x.ndim == 1 and len(x) > 1}
    wanted = [] if options.time is None else np.atleast_1d(options.time).tolist()
    lengths = [len(vectors[list(vectors)[find(x, list(vectors), "time")]]) for x in wanted]

    found, used = [], set()
    for length in dict.fromkeys(lengths or map(len, vectors.values())):
        alike = {name: x for name, x in vectors.items() if len(x) == length}
        for clock, group in _by_clock(alike, options):
            if series := _split(group, {}, dataclasses.replace(options, time=clock)):
                found, used = found + series, used | set(group)
    if not found:
        raise ValueError(
            f"None of {list(arrays)} is a series with times to match. {_NO_TIME}, or pass the "
            "times themselves."
        )
    for name, x in arrays.items():
        if name not in used and x.size > 1 and options.wants(name):
            options.notes.append(f"left out {name!r}, which is not one number for each time")
    return found


def _by_clock(
    vectors: dict[str, np.ndarray], options: Options
) -> list[tuple[Any, dict[str, np.ndarray]]]:
    """Groups that share their times. A name such as tau_day dates tau, tau_obs and so on."""
    ends = {name: name.rpartition("_") for name in vectors}
    own = {
        name: x[0] for name, x in ends.items() if x[0] and x[2] != "T" and time_column(x[2:]) == 0
    }
    if options.time is not None or not own:
        return [(options.time, vectors)]
    groups = []
    for clock, stem in own.items():
        names = [
            x for x in vectors if x == clock or (x not in own and f"{x}_".startswith(f"{stem}_"))
        ]
        groups.append((clock, {name: vectors[name] for name in names}))
    rest = {name: x for name, x in vectors.items() if not any(name in group for _, group in groups)}
    if len(own) == 1 and time_column(list(rest)) is None:
        return [(groups[0][0], vectors)]
    return [*groups, (None, rest)] if rest else groups


def npz_series(path: Path, options: Options) -> list[Series]:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        try:
            return array_series(dict(archive), options)
        except ValueError as error:
            if "pickle" not in str(error):
                raise
    raise ValueError("It holds pickled objects, which could run code. Save plain arrays.")


def netcdf_series(path: Path, options: Options) -> list[Series]:
    import h5py

    # Opening it loads every coordinate. Only an HDF5 file can declare more than it stores.
    engine = "h5netcdf" if h5py.is_hdf5(path) and admit_hdf5(path) else "scipy"
    with xr.open_dataset(path, engine=engine, decode_times=False, decode_timedelta=False) as data:
        return xarray_series(data, options)


def xarray_series(data: xr.Dataset | xr.DataArray, options: Options) -> list[Series]:
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name=data.name or "series")
    data, found = data.squeeze(drop=True), []
    names = [str(name) for name in data.variables]
    wanted = [] if options.time is None else np.atleast_1d(options.time).tolist()
    wanted = [names[find(str(name), names, "time")] for name in wanted]
    for dimension in data.dims:
        along = {name: data[name] for name in names if data[name].dims == (dimension,)}
        if not along or not set(wanted) <= set(along):
            continue
        admit(8.0 * sum(x.size for x in along.values()))
        units = {name: str(x.attrs.get("units", "")) for name, x in along.items()}
        columns = {name: _decoded(x) for name, x in along.items()}
        units |= {name: "year" for name, unit in units.items() if _MONTHS_SINCE.match(unit)}
        # A dimension's own dates outrank any others along it.
        own = str(dimension) if "since" in str(data[dimension].attrs.get("units")).lower() else None
        series = _split(columns, units, dataclasses.replace(options, time=wanted or own))
        found += [x for x in series if x.name in data.data_vars]
    if not found:
        raise ValueError(
            f"None of {names} is a series in time alone. Average any field over space. {_NO_TIME}."
        )
    for name in map(str, data.data_vars):
        if data[name].ndim > 1 and options.wants(name) and not re.search("_b(ou)?nds$", name):
            options.notes.append(f"left out {name!r}, which is not one number for each time")
    return found


_MONTHS_SINCE = re.compile(r"\s*(month|year)s? since (\d+)(?:-(\d+))?(?:-(\d+))?", re.I)


def _decoded(variable: xr.DataArray) -> np.ndarray:
    """Its values, as dates or decimal years if they count from a date."""
    units, values = str(variable.attrs.get("units", "")), variable.to_numpy()
    if " since " not in units.lower():
        return values
    if not (known := np.isfinite(values)).all():
        raise ValueError(f"{variable.name!r} has no time for sample {known.argmin()}. Remove it.")
    if match := _MONTHS_SINCE.match(units):
        start = 12 * int(match[2]) + int(match[3] or 1) - 1 + (int(match[4] or 1) - 1) / 31
        return (start + values.astype(float) * (1 if match[1].lower() == "month" else 12)) / 12
    unit, _, origin = re.split(r"( since )", units, maxsplit=1, flags=re.I)
    about = {**variable.attrs, "units": f"{unit.lower()} since {origin}"}
    return xr.coders.CFDatetimeCoder(use_cftime=True).decode(xr.Variable("t", values, about)).values


def pandas_series(frame: pd.DataFrame | pd.Series, options: Options) -> list[Series]:
    if isinstance(frame, pd.Series):
        frame = frame.to_frame(frame.name or "series")
    headings = [name_and_unit(tidy(str(name))) for name in frame.columns]
    columns = {name: _values(frame.iloc[:, i]) for i, (name, _) in enumerate(headings)}
    if len(columns) < len(headings):
        raise ValueError("Two columns have the same name. Rename one of them.")
    units = frame.attrs.get("units", {}) | {name: unit for name, unit in headings if unit}
    index = {
        str(name or "time" + "_" * (1 + i)): _values(frame.index.get_level_values(i))
        for i, name in enumerate(frame.index.names)
    }
    # Unnamed whole numbers are row labels, whatever has been filtered out or sorted.
    labels = frame.index.names == [None] and frame.index.dtype.kind in "iu"
    if labels and (found := _split(columns, units, options)):
        return found
    if isinstance(frame.index, pd.RangeIndex) and labels:
        raise ValueError(
            f"None of {list(columns)} is plainly the time. {_NO_TIME}, or index by it."
        )
    if options.time is not None:
        return _split(
            {k: x for k, x in index.items() if k in frame.index.names} | columns, units, options
        )
    positions = list(range(len(index)))
    index = {f"{name} ": x for name, x in index.items()}  # apart from any column of its name
    return _split(index | columns, units, dataclasses.replace(options, time=positions))


def _values(column: Any) -> np.ndarray:
    index: Any = pd.Index(column)
    index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    if index.dtype.kind in "mM":
        return np.asarray(index.tz_convert(None) if getattr(index, "tz", None) else index)
    if not any(re.fullmatch(r"\d\d\.\d{4}", x) for x in index[:1] if isinstance(x, str)):
        try:
            return index.to_numpy(float, na_value=np.nan)
        except (TypeError, ValueError):
            pass
    return np.asarray(index, object)
