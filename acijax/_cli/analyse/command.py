"""The command's flags, and the order of its work."""

import functools
import re
from pathlib import Path
from typing import Any

import click

from ..._base.names import suggest
from ..._inputs.record import Record
from ..._storage.atomic import write_together
from ..._writing.models import save_model
from .. import options, shared_flags
from ..wording import label_text
from .clock import Clock
from .notes import noted

_FILES = "index.html", "links.csv", "terms.csv", "aci.csv", "model.npz"
_NUMBERS = "degree", "seasonal", "lags", "drivers", "alpha"
_SEARCH = *_NUMBERS, "cycles", "log", "inputs", "forbid", "require"
_ALL = "*"


@click.command(
    epilog="""\b
Examples:
  acijax analyse indices.csv --out report/
  acijax analyse indices.nc --columns Nino34,WWV,IOB --averaged Nino34,WWV,IOB --seasonal 1
  acijax analyse rivers.csv --log --inputs rain --forbid 'mouth>source'
  acijax analyse diary.csv --by subject --time rows
  acijax analyse path.csv --model dyad --fit gamma,sigma_x --hidden y"""
)
@click.argument("data", nargs=-1, required=True, metavar="[NAME=]FILE...")
@click.option("--out", type=Path, default="report", metavar="FOLDER", help="Default: report.")
@shared_flags.overwrite
@click.option(
    "--degree", type=click.IntRange(1), help="Try products of this many series. Default: 1."
)
@click.option(
    "--seasonal", type=click.IntRange(0), help="Try this many annual harmonics. Default: 0."
)
@click.option("--lags", type=click.IntRange(0), help="Try up to this many. Default: chosen.")
@click.option(
    "--drivers", type=click.IntRange(0), help="The most hidden drivers to try. Default: up to 2."
)
@shared_flags.names(
    "--cycles", "The cycles' periods, as 24, day or '12.42 hours'; or none. Default: searched for."
)
@shared_flags.names(
    "--log",
    "The series to take logarithms of. Alone, it means all.",
    is_flag=False,
    flag_value=_ALL,
)
@shared_flags.names("--inputs", "The series that nothing drives.")
@shared_flags.names("--forbid", "The links that cannot be, as 'CAUSE>EFFECT'.")
@shared_flags.names("--require", "The links that are known, as 'CAUSE>EFFECT'.")
@click.option("--alpha", type=float, help="The chance of each false link. Default: 0.01.")
@shared_flags.names(
    "--noise", "The series whose errors to estimate. With --model, T_E=0.1 fixes one."
)
@shared_flags.names("--averaged", "The series that are means up to the next row.")
@shared_flags.model_flags(required=False)
@shared_flags.names("--fit", "With --model, the parameters to estimate. Default: all.")
@shared_flags.names(
    "--hidden", "With --model, series not to use. Those that the file lacks are hidden."
)
@shared_flags.names("--given", "With --model, the series that act as forcing only.")
@shared_flags.by
@click.option(
    "--show", metavar="LABEL", help="With --by, whose record to draw. Default: the longest."
)
@shared_flags.particles
@shared_flags.sampled
@shared_flags.fill
@shared_flags.reader_flags
def analyse(out: Path, overwrite: bool, **flags: Any) -> None:
    """Learn a model from a file, or fit yours, test it, and report on each link.

    Writes index.html, which stands alone, beside the tables and the model.
    """
    from . import links, page, study, tables  # these load pandas and Matplotlib

    paths = [out.expanduser() / name for name in _FILES]
    models = [flags[key] for key in ("model", "fitted") if flags[key]]
    options.claim(overwrite, *paths, inputs=[*options.data_files(flags), *models])
    inapplicable = (
        [*_SEARCH] if flags["model"] else ["fitted", "param", "fit", "hidden", "given", "sampled"]
    )
    if unused := [key for key in inapplicable if _is_given(flags[key])]:
        way = "with" if flags["model"] else "without"
        raise ValueError(f"--{unused[0]} has no effect {way} --model. Leave it out.")

    particles = options.particle_count(flags)
    with noted() as notes:
        records = options.read(flags, "keep")
        shown = _shown(records, flags)
        others = f", and {len(records) - 1} more" if len(records) > 1 else ""
        click.echo(f"Read {records[shown]}{others}")
        if flags["model"]:
            analysis = study.fitted(records, shown, flags, paths[-1])
        else:
            analysis = study.discovered(records, shown, flags, _search_settings(flags))
    all_links, clock = links.follow(analysis, particles), Clock(analysis.record)
    html = page.render(analysis, all_links, clock, notes, flags)
    writers = [
        lambda path: path.write_text(html, "utf-8"),
        *(
            functools.partial(x.to_csv, index=False)
            for x in tables.tables(analysis, all_links, clock)
        ),
        lambda path: save_model(path, analysis.model),
    ]
    write_together(dict(zip(paths, writers, strict=True)), overwrite=overwrite)
    click.echo(f"Wrote {paths[0]}, and beside it {', '.join(_FILES[1:])}")


def _shown(records: dict[Any, Record], flags: dict[str, Any]) -> Any:
    if flags["show"] is None:
        return max(records, key=lambda label: len(records[label].t))
    if not flags["by"]:
        raise ValueError("--show has no effect without --by. Leave it out.")
    labels = {label_text(label): label for label in records}
    if flags["show"] not in labels:
        raise ValueError(f"--show names no record. {suggest(flags['show'], list(labels))}")
    return labels[flags["show"]]


def _is_given(value: Any) -> bool:
    return value is not None and value is not False and value not in ((), [])


def _search_settings(flags: dict[str, Any]) -> dict[str, Any]:
    """The arguments for `discover`."""
    settings = {key: flags[key] for key in (*_SEARCH, "noise", "averaged") if _is_given(flags[key])}
    if settings.get("log") == [_ALL]:
        settings["log"] = True
    if "cycles" in settings:
        settings["cycles"] = [_period(x) for x in settings["cycles"] if x.lower() != "none"]
    for key in ("forbid", "require"):
        if key in settings:
            settings[key] = [_link(x, key) for x in settings[key]]
    return settings


def _period(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _link(text: str, flag: str) -> tuple[str, str]:
    names = [name.strip() for name in re.split("->|>|→", text)]
    if len(names) != 2:
        names = text.split(":")
    if len(names) != 2:
        raise ValueError(
            f"--{flag} takes links as 'CAUSE>EFFECT', in quotes, or as CAUSE:EFFECT. It has "
            f"{text!r}."
        )
    return names[0], names[1]
