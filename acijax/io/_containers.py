"""Series from named arrays: .npz, MATLAB, NetCDF, pandas and xarray."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._arrays import as_float64
from .._frame import DECIMAL_YEARS
from ._dates import from_dates, from_numbers, from_text, is_date, time_column
from ._numbers import tidy
from ._series import Options, Series, Times, admit, find, name_and_unit


def times_of(values: Any, name: str, options: Options) -> Times:
    """From numbers, dates, strings, or the objects of pandas and cftime."""
    if isinstance(values, pd.Series | pd.Index):
        index: Any = pd.Index(values)
        index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
        values = index.tz_convert(None) if getattr(index, "tz", None) else index
    values = np.asarray(values).ravel()
    if values.dtype.kind == "M":
        return from_dates(values)
    if values.dtype.kind in "OUS" and len(values):
        if hasattr(values[0], "daysinmonth") and hasattr(values[0], "calendar"):
            days = [x.day - 1 + (x.hour + (x.minute + x.second / 60) / 60) / 24 for x in values]
            months = [
                12 * x.year + x.month - 1 + d / x.daysinmonth
                for x, d in zip(values, days, strict=True)
            ]
            return Times(np.array(months) / 12, True)
        cells = [tidy(cell) for cell in values.astype(str)]
        if is_date(cells[0]):
            return from_text(cells, range(1, len(cells) + 1), options)
    return from_numbers(as_float64(values, f"The times {name!r}"), name, options)


def array_series(arrays: Mapping[str, np.ndarray], options: Options) -> list[Series]:
    """Each vector, at the times of the vector of its length that is named as a time."""
    arrays = {name: np.squeeze(x) for name, x in arrays.items()}
    labels, table = arrays.get("variables"), arrays.get("values")
    if labels is not None and table is not None and table.shape[1:] == labels.shape:
        del arrays["variables"], arrays["values"]
        arrays |= dict(zip(labels.astype(str), table.T, strict=True))
    vectors = {name: x for name, x in arrays.items() if x.ndim == 1 and len(x) > 1}
    names = list(vectors)
    if isinstance(options.time, str):
        clocks = {options.time: vectors.pop(names[find(options.time, names, "time")])}
    elif options.time is not None:
        clocks = {"time": np.asarray(options.time).ravel()}
    else:
        clocks = {}
        for length in {len(x) for x in vectors.values()}:
            alike = [name for name in names if len(arrays[name]) == length]
            i = time_column(alike)  # or the end of a name, as in tau_day
            i = (
                time_column([name.rpartition("_")[2].replace("T", "") for name in alike])
                if i is None
                else i
            )
            if i is not None:
                clocks[alike[i]] = vectors.pop(alike[i])
    by_length = {len(x): times_of(x, name, options) for name, x in clocks.items()}
    found = []
    for name, x in arrays.items():
        if name in vectors and len(x) in by_length and x.dtype.kind in "fiub":
            found.append(Series(name, "", by_length[len(x)], x.astype(float)))
        elif x.size > 1 and name not in clocks and options.wants(name):
            options.notes.append(f"left out {name!r}, which is not one number for each time")
    if not found:
        raise ValueError(
            f"None of {list(arrays)} is a series with times to match. Pass `time=`, with "
            "the name of the times or with the times themselves."
        )
    return found


def npz_series(path: Path, options: Options) -> list[Series]:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        try:
            return array_series(dict(archive), options)
        except ValueError as error:
            if "pickle" not in str(error):
                raise
    raise ValueError("It holds pickled objects, which could run code. Save plain arrays.")


def netcdf_series(path: Path, engine: str, options: Options) -> list[Series]:
    with xr.open_dataset(
        path, engine=engine, decode_times=False, decode_timedelta=False
    ) as dataset:
        return xarray_series(dataset, options)


def xarray_series(data: xr.Dataset | xr.DataArray, options: Options) -> list[Series]:
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name=data.name or "series")
    data = data.squeeze(drop=True)
    names = [str(name) for name in data.variables]
    chosen = None if options.time is None else names[find(options.time, names, "time")]
    found, axes = [], {}
    for name, variable in data.data_vars.items():
        name = str(name)
        if not options.wants(name) or variable.ndim == 0 or re.search("_(bnds|bounds)$", name):
            continue
        along = [x for x in names if data[x].dims == variable.dims]
        i = time_column(along)
        dated = [
            x
            for x in along
            if data[x].dtype.kind == "M" or " since " in data[x].attrs.get("units", "")
        ]
        clock = chosen or next(iter(dated), None if i is None else along[i])
        if name == clock:
            continue
        if variable.ndim > 1 or clock not in along or variable.dtype.kind not in "fiub":
            options.notes.append(f"left out {name!r}, which is not one number for each time")
            continue
        admit(8.0 * variable.size)
        if clock not in axes:
            axes[clock] = _axis(data[clock], options)
        values = variable.to_numpy().astype(float)
        found.append(Series(name, str(variable.attrs.get("units", "")), axes[clock], values))
    if not found:
        raise ValueError(
            f"None of {names} is a series in time alone. Average any field over space "
            "first, or name the time with `time=`."
        )
    return found


def _axis(variable: xr.DataArray, options: Options) -> Times:
    units = str(variable.attrs.get("units", ""))
    if match := re.fullmatch(r"(month|year)s? since (\S+).*", units.strip()):
        start = DECIMAL_YEARS.times(np.array([pd.Timestamp(match[2])], "datetime64[ms]"))
        return Times(
            start + variable.to_numpy().astype(float) / (12 if match[1] == "month" else 1), True
        )
    if " since " in units:
        coder = xr.coders.CFDatetimeCoder(use_cftime=True)
        return times_of(coder.decode(variable.variable.to_base_variable()).values, "time", options)
    return times_of(
        variable.to_numpy(),
        f"{variable.name} {units}" if "year" in units else str(variable.name),
        options,
    )


def pandas_series(frame: pd.DataFrame | pd.Series, options: Options) -> list[Series]:
    if isinstance(frame, pd.Series):
        frame = frame.to_frame(frame.name or "series")
    headings = [name_and_unit(tidy(str(name))) for name in frame.columns]
    names = [name for name, _ in headings]
    counted = isinstance(frame.index, pd.RangeIndex) and frame.index.name is None
    clock = time_column(names) if counted else None
    if options.time is not None and options.time != frame.index.name:
        clock = find(options.time, names, "time")
    if clock is not None:
        times = times_of(frame.iloc[:, clock], names[clock], options)
    elif counted:
        raise ValueError(
            f"None of {names} is plainly the time. Make it the index, or name it with `time=`."
        )
    else:
        times = times_of(frame.index, str(frame.index.name), options)
    found, units = [], frame.attrs.get("units", {})
    for i, (name, unit) in enumerate(headings):
        if i != clock and options.wants(name):
            try:
                values = frame.iloc[:, i].to_numpy(float, na_value=np.nan)
            except (TypeError, ValueError):
                values = None
            if values is None or frame.iloc[:, i].dtype.kind in "mM":
                options.notes.append(f"left out {name!r}, which is not all numbers")
            else:
                found.append(Series(name, unit or units.get(name, ""), times, values))
    return found
