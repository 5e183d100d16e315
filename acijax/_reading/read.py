"""A record from a user's files."""

import os
import re
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

from .._inputs.record import Record
from .._storage.atomic import PathLike
from .series import Options, Series, admit


def read_record(
    path: PathLike | Sequence[PathLike] | Mapping[str, PathLike],
    *,
    time: Any = None,
    columns: Mapping[str, str] | Sequence[str | tuple[str, str]] | None = None,
    gaps: Literal["interpolate", "keep"] = "interpolate",
    max_gap: int = 0,
    missing: Sequence[float | str] | float | str | None = None,
    duplicates: Literal["first", "last", "mean"] | None = None,
    direction: Literal["forward", "backward"] | None = None,
    dayfirst: bool | None = None,
    decimal_years: bool | None = None,
    decimal: Literal[".", ",", ".,"] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    table: int | None = None,
    first_line: int | None = None,
    names: Sequence[str] | None = None,
    skip: Sequence[int] = (),
) -> Record:
    """Read delimited text, a NOAA year-by-month table, NetCDF, .mat, .npz or .xlsx.

    Dates become decimal years and values stay in the file's units; `aci` and `fit`
    convert both to the model's. Whatever was trimmed, interpolated or left out is
    reported in one warning.

    **Arguments:**

    - `path`: a file; several, whose series are combined onto the finest grid; or a
      mapping from a name to the file that holds that one series.
    - `time`: the name or position of the time's column, or those of year, month, day and so
      on; "rows" to count rows. For .mat and .npz it may be the times themselves.
    - `columns`: the series to keep, each a name or (old, new); or a mapping that only renames.
    - `gaps`: "keep" leaves them as NaN, and puts several series on the union of their times,
      for a `Sampled` model. Otherwise the record has no gaps, and one grid.
    - `max_gap`: the most missing samples in a row to interpolate across.
    - `missing`: the numbers that stand for a gap, in place of -99.99 and its like; or words.
    - `duplicates`: which of two values for one time to keep.
    - `direction`: "backward" if larger numbers are earlier, as ages are. By default, as headed.
    - `dayfirst`: whether 01/02/1982 is in February.
    - `decimal_years`: whether numeric times are years. By default, if they look so.
    - `decimal`, `encoding`, `sheet`, `table`: for when the file does not settle them.
    - `first_line`, `names`, `skip`: the data's first line, a name for every column, and lines
      to leave out. Lines and tables count from 1.
    """
    options = Options(**{key: x for key, x in locals().items() if key != "path"})
    from .assemble import assemble  # which loads pandas, so not before it is needed

    paths = [path] if isinstance(path, str | os.PathLike) else path
    files = list(paths.items()) if isinstance(paths, Mapping) else [(None, x) for x in paths]
    source = ", ".join(str(file) for _, file in files)
    all_series = []
    try:
        for name, being_read in files:
            all_series += (
                _series(being_read, options) if name is None else [_one(name, being_read, options)]
            )
        return assemble(all_series, options, being_read := source)
    except ValueError as error:
        raise ValueError(f"Cannot read {being_read}. {error}") from None  # pyright: ignore


def from_memory(data: Any, kind: Literal["table", "dataset"], given: dict[str, Any]) -> Record:
    from . import assemble, containers

    if unknown := set(given) - set(defaults := read_record.__kwdefaults__ or {}):
        raise TypeError(f"There is no option {min(unknown)!r}. See those of `read_record`.")
    read = containers.pandas_series if kind == "table" else containers.xarray_series
    options = Options(**defaults | given)
    return assemble.assemble(read(data, options), options, f"the {kind}")


def _one(name: str, path: PathLike, options: Options) -> Series:
    all_series = _series(path, options.but(columns=None))
    named = (
        all_series
        if len(all_series) == 1
        else [x for x in all_series if x.name.lower() == name.lower()]
    )
    if len(named) != 1:
        remedy = "Pass a list of files, and rename with `columns=`."
        raise ValueError(
            f"It has {[x.name for x in all_series]}, not the one series {name!r}. {remedy}"
        )
    return named[0]._replace(name=name)


def _series(path: PathLike, options: Options) -> list[Series]:
    """By what the file is, whatever it is called."""
    from . import rows, tables

    if not (path := Path(path).expanduser()).is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the path.")
    with path.open("rb") as file:
        if (head := file.read(8)).startswith(b"\xd0\xcf\x11\xe0"):
            raise ValueError("It is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    try:
        zipped = zipfile.ZipFile(path).infolist() if head.startswith(b"PK\x03\x04") else []
        admit(max(path.stat().st_size, sum(x.file_size for x in zipped)))
        npz = zipped and all(x.filename.endswith(".npy") for x in zipped)
        if npz or re.match(rb"MATLAB.\d|\x89HDF|CDF[\x01\x02]", head):
            from .containers import file_series  # which loads xarray and h5py

            return file_series(path, head, options)
        sheet = (rows.workbook_sheet if zipped else rows.text_sheet)(path, options)
    except (ValueError, PermissionError):
        raise
    except Exception as error:  # each library has its own kinds for a broken file
        raise ValueError(f"It is damaged or of no known kind ({error!r}). Save it again.") from None
    return tables.sheet_series(sheet, path.stem, options)
