"""The report as one page."""

import importlib.metadata
from pathlib import Path
from typing import Any

import numpy as np

from .. import options
from ..pages import templates
from ..wording import call, label_text, number, with_flags
from .clock import Clock
from .figures import Painter
from .links import Link
from .network import ring
from .sentences import Writer, chance
from .study import Study


def render(
    study: Study, links: list[Link], clock: Clock, notes: list[str], flags: dict[str, Any]
) -> str:
    environment = templates(Path(__file__).with_name("templates"))
    environment.filters |= {
        "number": number,
        "chance": chance,
        "median": np.median,
        "point": lambda z: f"{z.real:.1f},{z.imag:.1f}",
    }
    nodes, arrows = ring(study, links, clock)
    advice = *study.advice, *study.diagnosis._advice, *study.diagnosis._bands
    environment.globals |= {
        "study": study,
        "links": links,
        "clock": clock,
        "say": Writer(study, clock),
        "paint": Painter(study, clock),
    }
    return environment.get_template("page.html").render(
        title=", ".join(Path(x).name for x in flags["data"]),
        advice=[with_flags(line) for line in advice],
        notes=notes,
        shown=f"{', '.join(flags['by'])} {label_text(study.shown)}",
        nodes=nodes,
        arrows=arrows,
        code=_code(study, links, flags),
        version=importlib.metadata.version("acijax"),
    )


def _code(study: Study, links: list[Link], flags: dict[str, Any]) -> str:
    path, settings = options.reading(flags, "keep")
    path = path[0] if isinstance(path, list) and len(path) == 1 else path
    settings = {
        key: x for key, x in settings.items() if x is not None and (key, x) != ("max_gap", 0)
    }
    lines = [
        f"import {', '.join([*study.imports, 'jax'])}, acijax as aj\n",
        'jax.config.update("jax_enable_x64", True)',
    ]
    if flags["by"]:
        reading = call("aj.read_records", repr(path), {"by": flags["by"]} | settings)
        lines += [f"records = {reading}", *study.code, f"record = records[{study.shown!r}]"]
    else:
        lines += [f"record = {call('aj.read_record', repr(path), settings)}", *study.code]
    hidden = f", hidden=[x for x in {list(study.hidden)} if x != cause]" if study.hidden else ""
    given = f", given={list(study.given)}" if study.given else ""
    for approximate, model in ((False, "model"), (True, "aj.Sampled(model)")):
        own = [x for x in links if bool(x.influence and x.influence.approximate) == approximate]
        question = f"{model}, record, cause=cause, effect=effect{hidden}"
        if pairs := [(x.cause, x.series) for x in own if x.influence]:
            lines += [
                f"for cause, effect in {pairs}:",
                f"    result = aj.aci({question})",
                "    print(result, aj.cir(result))",
            ]
        if pairs := [(x.cause, x.series) for x in own if x.history]:
            lines += [
                f"for cause, effect in {pairs}:",
                f"    print(aj.coupling({question}{given}))",
            ]
    return "\n".join(lines)
