"""Running a question for the command line, and telling what came of it."""

import sys
from pathlib import Path
from typing import Any

import click
import numpy as np

from .._answers.aci import aci
from .._answers.cir import cir
from .._answers.diagnosis.diagnose import Diagnosis, diagnose_result
from .._answers.results import ACIResult, CIRResult
from .._inputs.model import Model
from .._inputs.record import Record
from .._methods.base import AbstractMethod
from .._methods.kalman.method import Kalman
from .wording import with_flags


def status(text: str) -> None:
    """Progress, for a person at a terminal only, so that an error stays the one line."""
    if sys.stderr.isatty():
        click.echo(f"{text} ...", err=True)


def analyse(
    model: Model,
    record: Record,
    max_lag: int | None = None,
    method: AbstractMethod = Kalman(),
    **question: Any,
) -> tuple[ACIResult, CIRResult]:
    status(f"Assimilating {len(record.t):,} samples")
    result = aci(model, record, method=method, **question)
    status("Finding the influence ranges")
    ranges = cir(result, max_lag=max_lag)

    frame = result._about.frame
    value = np.asarray(result.value)
    t = np.asarray(result.t)
    peak = t[[value.argmax()]]
    spacing = float(np.median(np.diff(t)))
    length, word = frame.duration_for(spacing)
    if frame.origin is None:
        when = f"t = {peak[0]:.6g}"
    else:
        is_daily = np.median(np.diff(frame.dates(t[:100]))) >= np.timedelta64(23, "h")
        is_daily |= word in ("month", "year")
        when = str(frame.dates(peak)[0].astype("datetime64[D]" if is_daily else "datetime64[s]"))

    def reach(duration: float) -> str:
        if duration < spacing:
            return "under one sample"
        return f"{length * duration:.3g} {word}s" if word else f"{length * duration:.3g}"

    click.echo(
        f"{result._about}  ({len(t) - 1:,} steps)\n"
        f"  ACI  mean {value.mean():.3g} nats (the model expects {np.mean(result.expected):.3g}), "
        f"peak {value.max():.3g} at {when}\n"
        f"  CIR  median {reach(float(np.median(ranges.objective)))}, "
        f"longest {reach(float(np.max(ranges.objective)))}; "
        f"{np.mean(np.asarray(ranges.censored)):.0%} of times censored"
    )
    tell(diagnose_result(model, record, result, method), "  ")
    return result, ranges


def tell(diagnosis: Diagnosis, indent: str = "") -> None:
    click.echo(f"{indent}Diagnosis: {with_flags(diagnosis._headline())}")


def draw(record: Record, results: list[tuple[ACIResult, CIRResult]], path: Path) -> None:
    from matplotlib.figure import Figure

    from ..plot import overview

    overview(record, results, figure=Figure(layout="constrained")).savefig(path, dpi=150)
