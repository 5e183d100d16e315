"""The report as one page, and its files on disk."""

import importlib.metadata
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from ..._inputs.record import Record
from ..._storage.atomic import atomic
from ..._writing.records import as_text
from .. import options
from ..wording import call, with_flags
from . import figures
from .links import Link, shown_names
from .study import Study


def render(study: Study, links: list[Link], notes: list[str], flags: dict[str, Any]) -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {
        "number": lambda x: f"{x:,.0f}" if 1e3 <= abs(x) < 1e7 else f"{x:.3g}",
        "chance": lambda p: f"{p:.1g}" if p > 1e-12 else "< 1e-12",
        "point": lambda z: f"{z.real:.1f},{z.imag:.1f}",
    }
    text = Path(__file__).with_name("page.html").read_text("utf-8")
    strengths = [(x.cause, x.effect, x.summary.get("mean_aci", 0)) for x in links]
    nodes, arrows = figures.ring(shown_names(study), strengths)
    advice = *study.advice, *study.diagnosis._advice, *study.diagnosis._bands
    return environment.from_string(text).render(
        title=", ".join(Path(x).name for x in flags["data"]),
        study=study,
        when=_stamps(study.record),
        advice=[with_flags(line) for line in advice],
        misfit=figures.misfit(study.diagnosis),
        notes=notes,
        links=links,
        nodes=nodes,
        arrows=arrows,
        code=_code(study, links, flags),
        version=importlib.metadata.version("acijax"),
    )


def _stamps(record: Record) -> Any:
    """A function that names a sample by its date, no more finely than the record needs."""
    t = np.asarray(record.t)
    frame = record._frame
    if frame.origin is None:
        return lambda j: f"t = {t[j]:.8g}"
    dates = frame.dates(t)
    days = np.diff(dates).min() / np.timedelta64(1, "D")
    resolutions = {"Y": 360, "M": 27, "D": 0.9, "m": 0.9 / 1440, "ms": 0}
    resolution = next(unit for unit, least in resolutions.items() if days >= least)
    return lambda j: str(dates[j].astype(f"datetime64[{resolution}]")).replace("T", " ")


def _code(study: Study, links: list[Link], flags: dict[str, Any]) -> str:
    path, settings = options.reading(flags, "keep")
    path = path[0] if isinstance(path, list) and len(path) == 1 else path
    settings = {
        key: x for key, x in settings.items() if x is not None and (key, x) != ("max_gap", 0)
    }
    lines = [
        f"import {', '.join([*study.imports, 'jax'])}, acijax as aj\n",
        'jax.config.update("jax_enable_x64", True)',
        f"record = {call('aj.read_record', repr(path), settings)}",
        *study.code,
    ]
    hidden = f", hidden=[x for x in {list(study.hidden)} if x != cause]" if study.hidden else ""
    for approximate, model in ((False, "model"), (True, "aj.Sampled(model)")):
        pairs = [
            (x.cause, x.effect)
            for x in links
            if x.series is not None and x.approximate == approximate
        ]
        if pairs:
            every = study.p_values is not None and len(pairs) == len(links)
            lines += [
                f"for cause, effect in {'found.links' if every else pairs}:",
                f"    result = aj.aci({model}, record, cause=cause, effect=effect{hidden})",
                "    print(result, aj.cir(result))",
            ]
    return "\n".join(lines)


def write(html: str, tables: list[pd.DataFrame], paths: list[Path], *, overwrite: bool) -> None:
    for table, path in zip(tables, paths[1:], strict=True):
        names = [key for key in ("cause", "effect", "term", "parameter") if key in table]
        with atomic(path, overwrite=overwrite) as draft:
            table.assign(**{x: table[x].map(as_text) for x in names}).to_csv(draft, index=False)
    with atomic(paths[0], overwrite=overwrite) as draft:
        draft.write_text(html, "utf-8")
