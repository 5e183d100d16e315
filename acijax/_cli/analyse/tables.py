"""The tables that are written beside the page."""

from typing import Any

import numpy as np
import pandas as pd

from ..._writing.records import as_text, time_index
from ..wording import label_text
from .clock import Clock
from .links import Link, in_other_records
from .study import Study

_OF_LINKS = (
    "cause effect sign p_value mean_aci mean_expected median_cir cir_unit delay "
    "steadiness p_constant push response response_lag"
).split()
_OF_TIMES = "cause effect aci expected cir censored chance strength strength_std".split()


def tables(study: Study, links: list[Link], clock: Clock) -> list[pd.DataFrame]:
    """The links, the terms, and every link's series one after another."""
    index = time_index(study.record.t, study.record._frame)
    series = []
    for label, link in [*((study.shown, x) for x in links), *in_other_records(study, links)]:
        record = study.records[label]
        if link.influence or link.history:
            table = pd.DataFrame(_series(link, clock), time_index(record.t, record._frame))
            series.append(table.reset_index().assign(record=label_text(label)))
    columns = (
        [index.name, *_OF_TIMES] if study.shown is None else ["record", index.name, *_OF_TIMES]
    )
    each = [
        pd.DataFrame([_row(study, x, clock) for x in links], columns=_OF_LINKS),
        study.terms,
        pd.concat(series).reindex(columns=columns) if series else pd.DataFrame(columns=columns),
    ]
    names = "cause", "effect", "term", "parameter", "record"
    return [x.assign(**{key: x[key].map(as_text) for key in names if key in x}) for x in each]


def _row(study: Study, link: Link, clock: Clock) -> dict[str, Any]:
    response = link.response
    row = {key: getattr(link, key) for key in ("cause", "effect", "sign", "p_value", "delay")} | {
        "cir_unit": clock.units if clock.unit else "",
        "push": response.push * study.scale(link.cause),
    }
    if not response.growing:
        row["response"] = response.each[:, response.peak].mean() * study.scale(link.effect)
        row["response_lag"] = response.lags[response.peak] * clock.factor
    if link.influence is not None:
        row["mean_aci"], row["mean_expected"] = link.mean_aci, link.influence.expected.mean()
        row["median_cir"] = np.median(link.influence.cir) * clock.factor
    if link.history is not None:
        row["steadiness"], row["p_constant"] = link.history.verdict, link.history.p_value
    return row


def _series(link: Link, clock: Clock) -> dict[str, Any]:
    columns: dict[str, Any] = {"cause": link.cause, "effect": link.effect}
    if (influence := link.influence) is not None:
        columns |= {
            key: getattr(influence, key) for key in ("aci", "expected", "censored", "chance")
        }
        columns["cir"] = influence.cir * clock.factor
    if link.history is not None:
        columns["strength"] = np.asarray(link.history.path.mean[:, 0])
        columns["strength_std"] = np.asarray(link.history.path.std[:, 0])
    return columns
