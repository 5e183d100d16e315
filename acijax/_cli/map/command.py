"""The command's flags, and the order of its work."""

from pathlib import Path
from typing import Any

import click

from ..._base.names import listing
from ..._precursors.precursor_map import precursor_map
from ..._storage.atomic import write_together
from .. import options, shared_flags
from ..options import read_plainly
from ..summary import status


@click.command(
    "map",
    epilog="""\b
Examples:
  acijax map sst.nc --box lat=-5:5,lon=190:240 --out nino34/
  acijax map sst.nc --index rainfall.csv --column Darwin --region lat=-25:25""",
)
@click.argument("file", type=Path)
@click.option("--variable", metavar="NAME", help="The field, if the file has several.")
@click.option("--box", metavar="AXIS=A:B,...", help="The index is the field's mean in this box.")
@click.option("--index", type=Path, metavar="FILE", help="The index is a series in this file.")
@click.option("--column", metavar="NAME", help="That series, if the file has several.")
@click.option("--region", metavar="AXIS=A:B,...", help="Use only this part of the field.")
@click.option("--modes", type=click.IntRange(1), help="How many to fit. Default: chosen.")
@click.option(
    "--level", type=click.FloatRange(0.001, 0.5), default=0.05, help="For chance. Default: 0.05."
)
@click.option("--out", type=Path, default="map", metavar="FOLDER", help="Default: map.")
@shared_flags.overwrite
def map_command(file: Path, index: Path | None, out: Path, overwrite: bool, **flags: Any) -> None:
    """Map where and when the precursors of an index lie in a gridded NetCDF file.

    Writes map.nc, and index.html, which stands alone.
    """
    from ..._precursors.grid import cut_to, inside  # these load xarray and Matplotlib
    from ..._precursors.times import with_time_first
    from ..._reading.gridded import read_field
    from .page import Report

    if (index is None) == (flags["box"] is None):
        raise ValueError("Give the index either as a --box of the field, or as an --index file.")
    if flags["column"] and index is None:
        raise ValueError("--column has no effect without --index. Leave it out.")
    page, data = (out.expanduser() / name for name in ("index.html", "map.nc"))
    options.claim(overwrite, page, data, inputs=[file] if index is None else [file, index])
    box, region = (_box(flags[key], key) for key in ("box", "region"))

    field = with_time_first(read_field(file.expanduser(), flags["variable"]), "field")
    if region:
        if box and (inside(field, box) & ~inside(field, region)).any():
            raise ValueError("Part of the --box is outside the --region. Widen the region.")
        field = cut_to(field, region)
    series: Any = box if index is None else _series(index, flags["column"])
    status(f"Mapping {field[0].size:,} cells over {len(field):,} times")
    level, surrogates = flags["level"], max(199, round(2 / flags["level"]) - 1)
    found = precursor_map(field, series, modes=flags["modes"], level=level, surrogates=surrogates)

    if index is None:
        name = f"the mean of {field.name} in {flags['box']} ({found['index'].cells:,} cells)"
    else:
        name = str(series.name)
    report = Report(found, name, f"{field.name} in {file.name}")
    html = report.render()
    writers = {
        page: lambda path: path.write_text(html, "utf-8"),
        data: lambda path: found.to_netcdf(path, engine="h5netcdf"),
    }
    write_together(writers, overwrite=overwrite)
    click.echo("\n".join([*report.summary(), f"Wrote {page}, and beside it map.nc"]))


def _box(text: str | None, flag: str) -> dict[str, tuple[float, float]]:
    box = {}
    for part in [] if text is None else text.split(","):
        name, _, limits = part.partition("=")
        try:
            first, second = map(float, limits.split(":"))
        except ValueError:
            raise ValueError(
                f"--{flag} takes each axis with its limits, as in lat=-5:5,lon=190:240. It has "
                f"{part!r}."
            ) from None
        box[name.strip()] = first, second
    return box


def _series(file: Path, column: str | None) -> Any:
    record = read_plainly(file, gaps="keep", columns=[column] if column else None)
    if len(record.variables) != 1:
        raise ValueError(f"{file} has {listing(record.variables)}. Name one with --column.")
    return record.to_pandas()[record.variables[0]]
