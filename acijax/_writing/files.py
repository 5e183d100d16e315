"""The two files that answers are saved as. Each carries a description, in JSON."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._inputs.record import Record, unchecked
from .._storage.atomic import PathLike, atomic

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_ROWS = 2**15  # written at a time


def described(header: dict[str, Any]) -> str:
    """A "#" would start a comment for some readers of CSV."""
    return json.dumps(header).replace("#", "\\u0023")


def write(
    path: PathLike,
    dataset: Callable[[], "xr.Dataset"],
    table: Callable[[], "pd.DataFrame"],
    *,
    overwrite: bool,
) -> None:
    """Whichever suits the path. Its attribute "acijax" is the description."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".nc"):
        raise ValueError(f"Results are saved as .csv or .nc, so {path} needs one of those endings.")
    with atomic(path, overwrite=overwrite) as draft:
        if suffix == ".nc":
            dataset().to_netcdf(draft, engine="h5netcdf")
        else:
            # The description rides in a last column, so that the file stays a plain table.
            rows = table()
            rows = rows.assign(acijax=[rows.attrs["acijax"]] + ["."] * (len(rows) - 1))
            for start in range(0, len(rows), _ROWS):
                part = rows.iloc[start : start + _ROWS].apply(_spelled)
                part.to_csv(draft, mode="a", header=start == 0)


def _spelled(column: "pd.Series") -> Any:
    """Floats as their shortest exact digits, which pandas would take ten times as long to find."""
    import orjson

    values = np.ascontiguousarray(column)
    if values.dtype != np.float64 or not np.isfinite(values).all():
        return column
    text = orjson.dumps(values, option=orjson.OPT_SERIALIZE_NUMPY).decode()
    return type(column)(text[1:-1].split(","), column.index, object)


def read(path: Path) -> tuple[dict[str, Any], Any, bool]:
    """The description, which is empty if there is none; the data; and whether it is NetCDF."""
    import pandas as pd
    import xarray as xr

    with path.open("rb") as file:
        netcdf = file.read(4) == b"\x89HDF"
    try:
        if netcdf:
            source: Any = xr.load_dataset(
                path, engine="h5netcdf", decode_times=False, decode_timedelta=False
            )
        else:
            source = pd.read_csv(path, dtype=str)  # so that NumPy converts each number exactly
        header = json.loads(source.attrs["acijax"] if netcdf else source["acijax"][0])
    except (KeyError, TypeError, ValueError, OSError):
        return {}, None, netcdf
    return header if isinstance(header, dict) else {}, source, netcdf


def times_of(t: np.ndarray, samples: int) -> Record:
    """Stored times, once they are seen to be all there and in order."""
    if not (np.diff(t) > 0).all():
        raise ValueError("its rows are out of order")
    if len(t) != samples:
        raise ValueError(f"it has {len(t)} of its {samples} rows")
    return unchecked(t, {})
