"""Records as pandas and xarray objects and as CSV, in calendar time if they have dates."""

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array, Float

from .._inputs.frame import Frame
from .._inputs.record import Record
from .._storage.atomic import PathLike, atomic
from .units import spelled


def time_index(t: Float[Array, " time"], frame: Frame) -> pd.Index:
    times = np.asarray(t, float)
    if times.ndim != 1:
        raise ValueError(
            f"This is a batch (times of shape {times.shape}). Take one member first, as with "
            "`jax.tree.map(lambda x: x[0], batch)`."
        )
    if frame.origin is None:
        return pd.Index(times, name="t")
    return pd.DatetimeIndex(frame.dates(times), name="date")


def record_to_pandas(record: Record) -> pd.DataFrame:
    frame = record._frame
    index = time_index(record.t, record._frame)
    physical = frame.origin is not None or not frame.scales
    columns = {}
    for name, x in record.values.items():
        x = np.exp(x) if name in frame.logarithms else np.asarray(x)
        columns[name] = x * (frame.scale(name) if physical else 1)
    table = pd.DataFrame(columns, index)
    table.attrs["units"] = dict(frame.units) if physical else {}
    return table


def record_to_xarray(record: Record) -> xr.Dataset:
    table = record_to_pandas(record)
    units = table.attrs["units"]
    series = {
        name: (
            "time",
            table[name].to_numpy(),
            {"units": spelled(units[name])} if name in units else {},
        )
        for name in record.variables
    }
    return xr.Dataset(series, {"time": table.index.to_numpy()})


def as_text(name: str) -> str:
    """Marked so, if a spreadsheet would run it as a formula."""
    return f"'{name}" if name[:1] in "=+-@\t\r" else name


def write_record(record: Record, path: PathLike, *, overwrite: bool) -> None:
    """As CSV."""
    table = record_to_pandas(record).rename(columns=as_text)
    with atomic(path, overwrite=overwrite) as draft:
        table.to_csv(draft)
