"""Series from named arrays: .npz, MATLAB, NetCDF, pandas and xarray."""

import contextlib
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
import xarray as xr

from .clocks import clock_columns, time_column
from .numbers import tidy
from .series import Column, Options, Series, admit, find, name_and_unit
from .times import times_of

Arrays = dict[str, np.ndarray]
_MONTHS_SINCE = re.compile(r"\s*(month|year)s? since (\d+)(?:-(\d+))?(?:-(\d+))?", re.I)


def _split(arrays: Arrays, units: Mapping[str, str], options: Options) -> list[Series]:
    """The series among vectors of one length. Empty if none of them is the time."""
    lines = 1 + np.arange(max(map(len, arrays.values()), default=0))
    kept = ~np.isin(lines, options.skip)
    columns = [Column(str(k), units.get(k, ""), x[kept], lines[kept]) for k, x in arrays.items()]
    if (clock := clock_columns(columns, options)) is None:
        return []
    times = times_of([columns[i] for i in clock], kept.sum(), options)
    rest = [x for i, x in enumerate(columns) if i not in clock]
    options.leave_out(not_numeric := [x.name for x in rest if x.values.dtype.kind not in "fiub"])
    return [
        Series(*x[:2], x.values.astype(float), *times) for x in rest if x.name not in not_numeric
    ]


def _stated_times(names: list[str], options: Options) -> list[str]:
    stated = [] if options.time is None else np.atleast_1d(options.time).tolist()
    return [names[find(str(name), names, "time")] for name in stated]


def _array_series(arrays: Arrays, options: Options) -> list[Series]:
    """Each vector, at the times of the vector of its length that is named as a time."""
    arrays = {name: np.squeeze(x) for name, x in arrays.items()}
    all_series = []
    used = set()
    per_row = np.shape(arrays.get("values", 0))[1:]
    if "variables" in arrays and per_row == (arrays["variables"].size,):
        arrays |= zip(arrays.pop("variables").astype(str), arrays.pop("values").T, strict=True)
    if np.asarray(options.time).dtype.kind in "fiM" or np.size(options.time) > 5:
        arrays["time="] = np.ravel(options.time)
        options = options.but(time="time=")
    lengths = {name: len(x) for name, x in arrays.items() if x.ndim == 1 and len(x) > 1}
    for length in dict.fromkeys(map(lengths.get, _stated_times([*lengths], options) or lengths)):
        alike = [name for name in lengths if lengths[name] == length]
        for clock, names in _by_clock(alike) if options.time is None else [(options.time, alike)]:
            if series := _split({x: arrays[x] for x in names}, {}, options.but(time=clock)):
                all_series = all_series + series
                used = used | set(names)
    if not all_series:
        raise ValueError(f"None of {[*arrays]} has its times. Name or give them with `time=`.")
    options.leave_out(name for name, x in arrays.items() if name not in used and x.size > 1)
    return all_series


def _by_clock(names: list[str]) -> list[Any]:
    """Groups that share their times. A name such as tau_day dates tau, tau_obs and so on."""
    ends = {name: name.rpartition("_") for name in names}
    stems = {k: x[0] for k, x in ends.items() if x[0] and x[2] != "T" and time_column(x[2:]) == 0}
    others = [x for x in names if x not in stems]
    groups = {k: [k, *(x for x in others if f"{x}_".startswith(f"{stems[k]}_"))] for k in stems}
    rest = [x for x in others if not any(x in group for group in groups.values())]
    if len(stems) == 1 and time_column(rest) is None:
        return [(*stems, names)]
    if rest:
        return [*groups.items(), (None, rest)]
    return list(groups.items())


def _read_npz(path: Path) -> Arrays:
    with contextlib.suppress(ValueError), np.load(path, allow_pickle=False) as archive:
        return dict(archive)
    raise ValueError("It is damaged, or holds pickled objects, which could run code. Save arrays.")


def _admit_hdf5(path: Path) -> list[str]:
    """The names of its arrays, once what they declare is seen to be within the limit."""
    sizes: dict[str, int] = {}
    with h5py.File(path) as file:
        file.visititems(lambda k, x: sizes.update({k: x.nbytes} if hasattr(x, "nbytes") else {}))
    admit(sum(sizes.values()))
    return list(sizes)


def read_mat(path: Path) -> Arrays:
    """Every numeric variable. A struct's field goes by its own name, or if two would clash, a_t."""
    import scipy.io  # which is slow to load, and no other kind of file needs

    arrays: dict[str, Any] = {}
    if h5py.is_hdf5(path):  # v7.3
        with h5py.File(path) as file:
            for name in (x for x in _admit_hdf5(path) if x[0] != "#"):
                about = file[name].attrs
                if about.get("MATLAB_class") != b"char" and "MATLAB_empty" not in about:
                    arrays[name] = np.asarray(file[name]).T
    else:
        admit(sum(8 * np.prod(shape, dtype=float) for _, shape, _ in scipy.io.whosmat(path)))
        for name, x in scipy.io.loadmat(path).items():
            fields = x.dtype.names if isinstance(x, np.ndarray) and x.size == 1 else None
            arrays |= {f"{name}/{field}": x[field].item() for field in fields or ()} or {name: x}
    arrays = {
        k: x for k, x in arrays.items() if isinstance(x, np.ndarray) and x.dtype.kind in "fiu"
    }
    short = {name.rpartition("/")[2]: x for name, x in arrays.items()}
    return short if len(short) == len(arrays) else {k.replace("/", "_"): arrays[k] for k in arrays}


def file_series(path: Path, head: bytes, options: Options) -> list[Series]:
    if head.startswith((b"MATLAB", b"PK")):
        return _array_series((_read_npz if head[:2] == b"PK" else read_mat)(path), options)
    # Opening NetCDF loads every coordinate. Only HDF5 can declare more than it stores.
    engine = "h5netcdf" if h5py.is_hdf5(path) and _admit_hdf5(path) else "scipy"
    with xr.open_dataset(path, engine=engine, decode_times=False, decode_timedelta=False) as data:
        return xarray_series(data, options)


def xarray_series(data: xr.Dataset | xr.DataArray, options: Options) -> list[Series]:
    data = data.to_dataset(name=data.name or "series") if isinstance(data, xr.DataArray) else data
    data = data.squeeze(drop=True)
    all_series = []
    stated = _stated_times(names := list(map(str, data.variables)), options)
    for dimension in data.dims:
        along = {name: data[name] for name in names if data[name].dims == (dimension,)}
        if along and set(stated) <= set(along):
            admit(8.0 * sum(x.size for x in along.values()))
            units = {name: str(x.attrs.get("units", "")) for name, x in along.items()}
            arrays = {name: _decoded(x, units[name]) for name, x in along.items()}
            # A dimension's own dates outrank any others along it.
            own = str(dimension) if "since" in units.get(str(dimension), "").lower() else None
            units |= {name: "year" for name, unit in units.items() if _MONTHS_SINCE.match(unit)}
            all_series += _split(arrays, units, options.but(time=stated or own))
    if not (all_series := [x for x in all_series if x.name in data.data_vars]):
        raise ValueError(f"None of {names} is in time alone. Average over space, or pass `time=`.")
    fields = (str(name) for name, x in data.data_vars.items() if x.ndim > 1)
    options.leave_out(name for name in fields if not re.search("_b(ou)?nds$", name))
    return all_series


def _decoded(variable: xr.DataArray, units: str) -> np.ndarray:
    """Its values, as dates or decimal years if they count from a date."""
    values = variable.to_numpy()
    unit, *since = re.split("(?i) since ", units, maxsplit=1)
    if not since:
        return values
    if not (known := np.isfinite(values)).all():
        raise ValueError(f"{variable.name!r} has no time for sample {known.argmin()}. Remove it.")
    if match := _MONTHS_SINCE.match(units):
        start = 12 * int(match[2]) + int(match[3] or 1) - 1 + (int(match[4] or 1) - 1) / 31
        return (start + values.astype(float) * (1 if match[1].lower() == "month" else 12)) / 12
    about = {**variable.attrs, "units": f"{unit.lower()} since {since[0]}"}
    return xr.coders.CFDatetimeCoder(use_cftime=True).decode(xr.Variable("t", values, about)).values


def pandas_series(frame: pd.DataFrame | pd.Series, options: Options) -> list[Series]:
    frame = frame.to_frame(frame.name or "series") if isinstance(frame, pd.Series) else frame
    headings = [name_and_unit(tidy(str(x))) for x in frame.columns]
    levels = frame.index.names
    columns = {name: _values(frame.iloc[:, i]) for i, (name, _) in enumerate(headings)}
    if len(columns) < len(headings):
        raise ValueError("Two columns have the same name. Rename one of them.")
    units = frame.attrs.get("units", {}) | {name: unit for name, unit in headings if unit}
    # Unnamed whole numbers are row labels, whatever has been filtered out or sorted.
    labels = levels == [None] and frame.index.dtype.kind in "iu"
    if labels and (all_series := _split(columns, units, options)):
        return all_series
    if labels and isinstance(frame.index, pd.RangeIndex):
        raise ValueError(f"None of {[*columns]} is plainly the time. Pass `time=`, or index by it.")
    index = [(name, _values(frame.index.get_level_values(i))) for i, name in enumerate(levels)]
    if options.time is not None:
        return _split({str(name): x for name, x in index if name} | columns, units, options)
    # The spaces keep each apart from any other of its name.
    clocks = {f"{name or 'time'} " + " " * i: x for i, (name, x) in enumerate(index)}
    return _split(clocks | columns, units, options.but(time=range(len(clocks))))


def _values(column: Any) -> np.ndarray:
    index: Any = pd.Index(column)
    index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    if index.dtype.kind in "mM":
        return np.asarray(index.tz_convert(None) if getattr(index, "tz", None) else index)
    if not any(re.fullmatch(r"\d\d\.\d{4}", x) for x in index[:1] if isinstance(x, str)):
        with contextlib.suppress(TypeError, ValueError):
            return index.to_numpy(float, na_value=np.nan)
    return np.asarray(index, object)
