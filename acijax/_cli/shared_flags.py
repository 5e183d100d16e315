"""The flags that several commands share."""

from collections.abc import Callable, Sequence
from typing import Any

import click

from .options import BUILT_IN


def group(*options: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def decorate(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def names(flag: str, text: str, **settings: Any) -> Callable[[Any], Any]:
    """A flag that takes names, separated by commas or given in turn."""

    def split(context: Any, parameter: Any, values: Sequence[str]) -> list[str]:
        return [name.strip() for value in values for name in value.split(",") if name.strip()]

    return click.option(flag, multiple=True, callback=split, metavar="NAMES", help=text, **settings)


overwrite = click.option("--overwrite", is_flag=True, help="Replace files that exist.")
sampled = click.option(
    "--sampled", is_flag=True, help="Follow the model between samples, and keep gaps."
)
fill = names(
    "--fill", "The inputs whose gaps to fill: by a line, or if averaged, by the last value."
)
by = names("--by", "The column that names the subject, site or trial of each row.")
reader_flags = group(
    names(
        "--time", "The time's column, or those of year, month and day: names, or numbers from 0."
    ),
    names("--columns", "The series to keep, or OLD=NEW to rename them."),
    click.option("--only", is_flag=True, help="Keep only the series that --columns renames."),
    click.option(
        "--max-gap", default=0, help="Interpolate across up to this many missing samples."
    ),
    click.option("--missing", multiple=True, help="A number or word that stands for a gap."),
    click.option(
        "--duplicates",
        type=click.Choice(["first", "last", "mean"]),
        help="Which of two values for one time.",
    ),
    click.option(
        "--day-first/--month-first", "dayfirst", default=None, help="How to read 01/02/1982."
    ),
    click.option("--decimal-years/--plain-times", default=None, help="How to read numeric times."),
    click.option(
        "--decimal", type=click.Choice([".", ",", ".,"]), help="The decimal mark, or both."
    ),
    click.option("--encoding", help="The text's encoding."),
    click.option("--sheet", help="The workbook's sheet."),
    click.option(
        "--direction", type=click.Choice(["forward", "backward"]), help="Ages run backward."
    ),
    click.option("--table", type=int, help="Which of the file's tables, from 1."),
    click.option("--first-line", type=int, help="The line on which the data start, from 1."),
    names("--names", "A name for every column, in place of the file's."),
    names("--skip", "The numbers of lines to leave out."),
    names("--stamps", "Where means are stamped: start, middle, end or instant; or NAME=end."),
    click.option("--long", metavar="COLUMN", help="In a long table, what names each row's series."),
    click.option("--member", help="Which file of a .zip."),
    click.option("--group", help="Which group of a NetCDF file."),
)
data_flags = group(
    click.option(
        "--data",
        required=True,
        multiple=True,
        metavar="[NAME=]FILE",
        help="The record; repeat to combine files.",
    ),
    sampled,
    names("--noise", "Measurement errors, as T_E=0.1, in the file's units. Implies --sampled."),
    names("--averaged", "The series that are means up to the next row. Implies --sampled."),
    fill,
    click.option(
        "--dt",
        type=float,
        help="Interpolate onto this step of model time; with --sampled, cap the inner step.",
    ),
    reader_flags,
)
particles = click.option(
    "--particles",
    type=click.IntRange(0),
    help="How many the particle method uses. In run and analyse, also how many check a small "
    "nonlinear model's Gaussian answer, which 0 turns off. Default: 10,000.",
)
method_flags = group(
    click.option(
        "--method",
        type=click.Choice(["kalman", "kalman-bucy", "grid", "ensemble", "particles"]),
        help="Default: kalman.",
    ),
    click.option(
        "--linearize-at", type=float, help="Expand the model about this value of the unobserved."
    ),
    click.option(
        "--grid",
        type=(float, float, int),
        metavar="LOWER UPPER POINTS",
        help="For --method grid, in model units.",
    ),
    click.option("--members", type=click.IntRange(2), help="For --method ensemble. Default: 500."),
    particles,
    click.option("--seed", default=0, help="For --method ensemble or particles."),
)


def model_flags(required: bool = True) -> Callable[[Any], Any]:
    choices = f"{', '.join(BUILT_IN)}, file.py:Class, or a saved model.npz."
    return group(
        click.option("--model", required=required, metavar="NAME", help=choices),
        click.option("--fitted", metavar="FILE", help="Parameters saved by `acijax fit`."),
        click.option(
            "--param", multiple=True, metavar="NAME=VALUE", help="Set a parameter, in model units."
        ),
    )
