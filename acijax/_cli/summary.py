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
from .._storage.atomic import atomic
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
    length, word = frame.duration()
    when = (
        f"t = {peak[0]:.6g}"
        if frame.origin is None
        else frame.dates(peak)[0].astype("datetime64[D]")
    )
    unit = f" {word}s" if word else ""
    click.echo(
        f"{result._about}  ({len(t) - 1:,} steps)\n"
        f"  ACI  mean {value.mean():.3g} nats (the model expects {np.mean(result.expected):.3g}), "
        f"peak {value.max():.3g} at {when}\n"
        f"  CIR  median {length * np.median(ranges.objective):.3g}{unit}, "
        f"longest {length * np.max(ranges.objective):.3g}{unit}; "
        f"{np.mean(np.asarray(ranges.censored)):.0%} of times censored"
    )
    tell(diagnose_result(model, record, result, method), "  ")
    return result, ranges


def tell(diagnosis: Diagnosis, indent: str = "") -> None:
    click.echo(f"{indent}Diagnosis: {with_flags(diagnosis._headline())}")


def draw(
    record: Record, results: list[tuple[ACIResult, CIRResult]], path: Path, *, overwrite: bool
) -> None:
    from matplotlib.figure import Figure

    from ..plot import overview

    figure = overview(record, results, figure=Figure(layout="constrained"))
    with atomic(path, overwrite=overwrite) as draft:
        figure.savefig(draft, dpi=150)
    click.echo(f"Wrote {path}")
