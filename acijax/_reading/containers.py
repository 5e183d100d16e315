"""Series from named arrays: .npz, MATLAB, Parquet and pandas."""

import contextlib
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd

from .._base.names import match_name
from .clocks import clock_columns, time_column
from .numbers import tidy
from .series import Column, Options, Series, admit, find, name_and_unit
from .stacked import Stack

Arrays = dict[str, np.ndarray]


def vector_series(arrays: Arrays, units: Mapping[str, str], options: Options) -> list[Series]:
    """The series among vectors of one length. Empty if none of them is the time."""
    lines = 1 + np.arange(max(map(len, arrays.values()), default=0))
    kept = ~np.isin(lines, options.skip)
    columns = [Column(str(k), units.get(k, ""), x[kept], lines[kept]) for k, x in arrays.items()]
    stack = Stack(columns, lambda columns: clock_columns(columns, options), options)
    if stack.clock is None:
        return []
    rest = [(i, x) for i, x in enumerate(columns) if i not in stack.used]
    options.leave_out(x.name for _, x in rest if x.values.dtype.kind not in "fiub")
    rest = [(i, x) for i, x in rest if x.values.dtype.kind in "fiub"]
    return stack.series([(i, x._replace(values=x.values.astype(float))) for i, x in rest])


def stated_times(names: list[str], options: Options) -> list[str]:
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
    for length in dict.fromkeys(map(lengths.get, stated_times([*lengths], options) or lengths)):
        alike = [name for name in lengths if lengths[name] == length]
        for clock, names in _by_clock(alike) if options.time is None else [(options.time, alike)]:
            if series := vector_series({x: arrays[x] for x in names}, {}, options.but(time=clock)):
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
    raise ValueError(
        "It is damaged, or holds pickled objects, which could run code. Save it again, with only "
        "arrays of numbers."
    )


def admit_hdf5(path: Path) -> list[str]:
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
            for name in (x for x in admit_hdf5(path) if x[0] != "#"):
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


def array_file_series(path: Path, head: bytes, options: Options) -> list[Series]:
    return _array_series((_read_npz if head[:2] == b"PK" else read_mat)(path), options)


def parquet_series(path: Path, options: Options) -> list[Series]:
    try:
        import pyarrow.parquet  # pyright: ignore[reportMissingImports]
    except ImportError:
        raise ValueError('It is Parquet, which needs `pip install "acijax[parquet]"`.') from None
    about = pyarrow.parquet.read_metadata(path)
    groups = (about.row_group(i).total_byte_size for i in range(about.num_row_groups))
    admit(max(8.0 * about.num_rows * about.num_columns, sum(groups)))
    return pandas_series(pd.read_parquet(path, engine="pyarrow"), options)


def pandas_series(frame: pd.DataFrame | pd.Series, options: Options) -> list[Series]:
    frame = frame.to_frame(frame.name or "series") if isinstance(frame, pd.Series) else frame
    headings = [name_and_unit(tidy(str(x))) for x in frame.columns]
    levels = frame.index.names
    keys = [*options.by, *filter(None, [options.long])]

    def values(name: Any, column: Any) -> np.ndarray:
        """Labels stay as they are, since 1.1 and 1.10 may be different subjects."""
        return np.asarray(column, object) if match_name(str(name), keys) else _values(column)

    columns = {name: values(name, frame.iloc[:, i]) for i, (name, _) in enumerate(headings)}
    if len(columns) < len(headings):
        raise ValueError("Two columns have the same name. Rename one of them.")
    units = frame.attrs.get("units", {}) | {name: unit for name, unit in headings if unit}
    # Unnamed whole numbers are row labels, whatever has been filtered out or sorted.
    labels = levels == [None] and frame.index.dtype.kind in "iu"
    if labels and (all_series := vector_series(columns, units, options)):
        return all_series
    if labels and isinstance(frame.index, pd.RangeIndex):
        raise ValueError(f"None of {[*columns]} is plainly the time. Pass `time=`, or index by it.")
    index = [(name, values(name, frame.index.get_level_values(i))) for i, name in enumerate(levels)]
    labelled = {*options.by, options.long} & {*levels} - {None}
    if options.time is not None or labelled:
        arrays = {str(name or "time"): x for name, x in index if name or labelled}
        return vector_series(arrays | columns, units, options)
    # The spaces keep each apart from any other of its name.
    clocks = {f"{name or 'time'} " + " " * i: x for i, (name, x) in enumerate(index)}
    return vector_series(clocks | columns, units, options.but(time=range(len(clocks))))


def _values(column: Any) -> np.ndarray:
    index: Any = pd.Index(column)
    index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    if index.dtype.kind in "mM":
        return np.asarray(index.tz_convert(None) if getattr(index, "tz", None) else index)
    if not any(re.fullmatch(r"\d\d\.\d{4}", x) for x in index[:1] if isinstance(x, str)):
        with contextlib.suppress(TypeError, ValueError):
            return index.to_numpy(float, na_value=np.nan)
    return np.asarray(index, object)
