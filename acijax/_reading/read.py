"""A record from a user's files."""

import os
import re
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from .._base.checks import warn_user
from .._base.names import Names, as_names
from .._inputs.record import Record
from .._storage.atomic import PathLike
from .series import Options, Series, admit

if TYPE_CHECKING:
    from .rows import Sheet

Files = PathLike | Sequence[PathLike] | Mapping[str, PathLike]
Stamp = Literal["start", "middle", "end", "instant"]

_MOST_NOTES = 20


def read_record(
    path: Files,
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
    stamps: Stamp | Mapping[str, Stamp] | None = None,
    long: str | None = None,
    member: str | None = None,
    group: str | None = None,
) -> Record:
    """Read delimited text, a NOAA year-by-month table, NetCDF, Parquet, .mat, .npz or .xlsx. The
    file may be packed in .gz or .zip.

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
    - `stamps`: where in its period each mean is stamped, which is "start", "middle" or "end"; or
      "instant" for values that are no means. A mapping gives that for each series that it names.
    - `long`: in a long table, the column that says which series each row is of.
    - `member`, `group`: which file of a .zip, and which group of a NetCDF file.
    """
    options = Options(**{key: x for key, x in locals().items() if key != "path"})
    return _from_files(path, options)[None]


def read_records(path: Any, *, by: Names, **options: Any) -> dict[Any, Record]:
    """Read a table that stacks several subjects, sites or trials, as a record for each.

    `fit`, `diagnose` and `discover` take the result as it is.

    **Arguments:**

    - `path`: as for `read_record`, or a pandas `DataFrame`.
    - `by`: the column that says whose each row is, or a dimension of a NetCDF file. The result's
      keys are its labels, as text. With several columns they are tuples.
    - `options`: those of `read_record`. With `time="rows"`, each record counts its own.
    """
    if not (by := as_names(by, "by")):
        raise ValueError("`by` must name a column. For a single record, call `read_record`.")
    if hasattr(path, "iloc"):
        return _from_memory(path, "table", _options(options, by))
    return _from_files(path, _options(options, by))


def from_memory(data: Any, kind: Literal["table", "dataset"], given: dict[str, Any]) -> Record:
    return _from_memory(data, kind, _options(given))[None]


def _options(given: dict[str, Any], by: tuple[str, ...] = ()) -> Options:
    if unknown := set(given) - set(defaults := read_record.__kwdefaults__ or {}):
        raise TypeError(f"There is no option {min(unknown)!r}. See those of `read_record`.")
    return Options(**defaults | given, by=by)


def _from_files(path: Files, options: Options) -> dict[Any, Record]:
    paths = [path] if isinstance(path, str | os.PathLike) else path
    files = list(paths.items()) if isinstance(paths, Mapping) else [(None, x) for x in paths]
    being_read = source = ", ".join(str(file) for _, file in files)
    all_series = []
    try:
        for name, being_read in files:
            all_series += (
                _series(being_read, options) if name is None else _one(name, being_read, options)
            )
        being_read = source
        return _records(all_series, options, source)
    except ValueError as error:
        raise ValueError(f"Cannot read {being_read}. {error}") from None


def _from_memory(data: Any, kind: str, options: Options) -> dict[Any, Record]:
    from .containers import pandas_series
    from .netcdf import xarray_series

    read = pandas_series if kind == "table" else xarray_series
    return _records(read(data, options), options, f"the {kind}")


def _records(all_series: list[Series], options: Options, source: str) -> dict[Any, Record]:
    """One for each group, after one warning that lists everything done to the data."""
    from .assemble import assemble  # which loads pandas, so not before it is needed

    groups: dict[Any, list[Series]] = {}
    for series in all_series:
        groups.setdefault(series.group, []).append(series)
    records = {}
    for label, own in groups.items() or [(None, [])]:
        whose = f"{', '.join(options.by)} {label!r}"
        if len(groups) > 1 and max(len(x.t) for x in own) < 2:
            options.note(f"left out {whose}, which has only one row")
            continue
        try:
            records[label] = assemble(own, options)
        except ValueError as error:
            raise ValueError(f"In {whose}: {error}" if label else str(error)) from None
    if not records:
        raise ValueError(f"Each {', '.join(options.by)} has only one row. Name another with `by=`.")
    if notes := [*dict.fromkeys(options.notes)]:
        if len(notes) > _MOST_NOTES:
            notes[_MOST_NOTES:] = [f"and {len(notes) - _MOST_NOTES} more such changes"]
        warn_user(f"Reading {source}: {'; '.join(notes)}.")
    return records


def _one(name: str, path: PathLike, options: Options) -> list[Series]:
    """The file's one series, or that of this name, in each group."""
    all_series = _series(path, options.but(columns=None))
    names = [x.name for x in all_series if x.group == all_series[0].group]
    named = names if len(names) == 1 else [x for x in names if x.lower() == name.lower()]
    if len(named) != 1:
        remedy = "Pass a list of files, and rename with `columns=`."
        raise ValueError(f"It has {names}, not the one series {name!r}. {remedy}")
    return [x._replace(name=name) for x in all_series if x.name == named[0]]


def _series(path: PathLike, options: Options) -> list[Series]:
    from .archives import unpacked
    from .tables import sheet_series

    if not (path := Path(path).expanduser()).is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the path.")
    try:
        with unpacked(path, options) as path:
            content = _content(path, options)
    except (ValueError, PermissionError):
        raise
    except Exception as error:  # each library has its own kinds for a broken file
        raise ValueError(f"It is damaged or of no known kind ({error!r}). Save it again.") from None
    return content if isinstance(content, list) else sheet_series(content, path.stem, options)


def _content(path: Path, options: Options) -> "list[Series] | Sheet":
    """By what the file is, whatever it is called. Each kind loads its own libraries."""
    from . import rows

    admit(path.stat().st_size)
    with path.open("rb") as file:
        head = file.read(8)
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("It is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    members = []
    if head.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
        admit(sum(x.file_size for x in members))
    is_npz = members and all(x.filename.endswith(".npy") for x in members)
    if is_npz or re.match(rb"MATLAB.\d", head):
        from .containers import array_file_series

        return array_file_series(path, head, options)
    if re.match(rb"\x89HDF|CDF[\x01\x02]", head):
        from .netcdf import netcdf_series

        return netcdf_series(path, options)
    if head.startswith(b"PAR1\x15"):
        from .containers import parquet_series

        return parquet_series(path, options)
    return (rows.workbook_sheet if members else rows.text_sheet)(path, options)
