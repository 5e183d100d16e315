"""From a record alone to a model and its links."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from .._answers.diagnosis.diagnose import diagnose
from .._answers.diagnosis.smoothness import smoothness_doubts
from .._base.arrays import as_chance, as_count, is_traced
from .._base.names import Names, as_names, listing, match_name, suggest
from .._base.progress import progress_bar
from .._inputs.record import Record, check_record
from .assembly import Assembly
from .candidates import Candidates
from .doubts import doubts
from .estimate import Estimate
from .regression import Fineness, Steps, regress
from .result import Discovery
from .search import parameters, search
from .table import Table

_SAMPLES_EACH = 5  # for each candidate of an equation
_MOST_CANDIDATES = 2_000  # in an equation
_MOST_PARAMETERS = 700  # in a likelihood
_MOST_DERIVATIVES = 30_000_000  # its parameters times the record's values
_MOST_OUTAGE = 50  # usual steps for each row


def discover(
    record: Record,
    *,
    degree: int = 1,
    seasonal: int = 0,
    noise: Names = (),
    averaged: Names = (),
    alpha: float = 0.01,
    progress: bool = True,
) -> Discovery:
    """Learn a sparse stochastic model from a record, and with it which series drive which.

    A fine, exact record is searched by regression and causation entropy, and any other with
    the `Sampled` likelihood, which follows the model between samples and takes NaN as a gap.
    Noises may be correlated: a shared shock is not a link. But a driver that is not in the
    record can make a false one, and p-values after selection are optimistic.

    **Arguments:**

    - `degree`: the candidates are a constant and all products of up to this many series.
    - `seasonal`: the number of annual harmonics of the constant and the linear terms.
    - `noise`: the series whose measurement error is to be estimated. Any other gets one only
      if the record clearly shows it.
    - `averaged`: the series whose values are means, each from its own time to the next row's.
    - `alpha`: the chance that each absent link is reported.
    """
    check_record(record)
    if is_traced((record, alpha)) or record.t.ndim != 1:
        raise ValueError("`discover` takes one record, and runs outside `jit`, `vmap` and `sweep`.")
    alpha = as_chance(alpha, "alpha", 0.01)
    noise, averaged = _series(record, noise, "noise"), _series(record, averaged, "averaged")
    degree = as_count(degree, "degree", least=1)
    seasonal = as_count(seasonal, "seasonal")
    table = Table.of(record)
    candidates = Candidates(len(record.variables), degree, seasonal)
    _check_size(table, candidates)
    table.refuse_copies()

    with progress_bar("discover", "pass", None, progress) as bar:
        outcome = _run_search(table, candidates, noise, averaged, alpha, bar.update)
    assembly = Assembly(table, outcome.estimate, record.variables)
    instrument = averaged if outcome.sampled else None
    diagnosis = diagnose(assembly.model(instrument, padded=outcome.sampled), record, hidden=())
    smooth = smoothness_doubts([record], record.variables, sampled=outcome.sampled)
    for message in [*outcome.doubts, *smooth, *doubts(table, outcome.estimate, diagnosis, alpha)]:
        warnings.warn(message, stacklevel=2)
    return assembly.result(assembly.model(instrument), diagnosis, outcome.reason)


class _SearchResult(NamedTuple):
    estimate: Estimate
    sampled: bool
    reason: str
    doubts: list[str]


def _run_search(
    table: Table,
    candidates: Candidates,
    noise: tuple[str, ...],
    averaged: tuple[str, ...],
    alpha: float,
    tick: Callable[[], object],
) -> _SearchResult:
    """By regression if its own result bears that out, and otherwise by the likelihood."""
    steps = Steps.of(table)
    size = parameters(candidates)
    affordable = size <= _MOST_PARAMETERS and size * table.z.size <= _MOST_DERIVATIVES
    whole = len(steps.dt) / (len(table.t) - 1)
    needed = _SAMPLES_EACH * candidates.count - 1
    if noise or averaged:
        why = "some series are means" if averaged else "the samples have errors"
    elif whole < 0.5 or len(steps.dt) < needed:
        why = "the record has many gaps"
    else:
        estimate, fineness = regress(table, steps, candidates, alpha, tick)
        how = "by regression and causation entropy"
        if (why := _fault(fineness)) is None:
            gaps = " between its gaps" if whole < 1 else ""
            return _SearchResult(
                estimate, whole < 1, f"{how}, as the record is fine and exact{gaps}.", []
            )
        if not (affordable or fineness.jittery) and fineness.share < 0.2:
            doubt = (
                f"This search is too large for anything but regression, though {why}. Weak links "
                "may be false. Use more frequent samples, or fewer series."
            )
            return _SearchResult(estimate, whole < 1, f"{how}, as the search is large.", [doubt])
    if not affordable:
        raise ValueError(
            f"This search is too large. It needs the `Sampled` likelihood, as {why}, and has "
            f"{size:,} parameters for {table.z.size:,} values. The limits are {_MOST_PARAMETERS} "
            f"parameters, and {_MOST_DERIVATIVES:,} for the product. Use fewer series or rows, "
            "or a lower `degree` or `seasonal`."
        )
    if not candidates.linear.all() and np.ptp(table.t) > _MOST_OUTAGE * len(table.t):
        raise ValueError(
            f"The record spans {np.ptp(table.t):,.0f} of its usual steps, but has {len(table.t):,} "
            "rows, and this search would follow the model across all. Cut the record at its "
            "longest gaps, or leave out `degree` and `seasonal`."
        )
    with jax.enable_x64(True):
        estimate, converged = search(table, candidates, noise, averaged, alpha, tick)
    reason = f"by the Sampled likelihood, as {why}."
    if shown := sorted({table.names[i] for i in estimate.measurement} - {*noise}):
        reason += f" It found measurement error in {listing(shown)}."
    doubt = (
        "The last fit did not converge, so the coefficients and the links are uncertain. Try a "
        "lower `degree`, or fewer series."
    )
    return _SearchResult(estimate, True, reason, [] if converged else [doubt])


def _fault(fineness: Fineness) -> str | None:
    """Why a regression would mislead."""
    if fineness.share > 0.05:
        return "the samples are far apart for how fast they change"
    if fineness.jittery:
        return f"the samples of {listing(sorted(fineness.jittery))} seem to have errors"
    return "the record is long enough for its step to show" if fineness.bias > 0.4 else None


def _series(record: Record, names: Names, role: str) -> tuple[str, ...]:
    if hasattr(names, "keys"):
        raise ValueError(f"`{role}` takes just the names of series here, as in {list(names)}.")
    matches = {name: match_name(name, record.variables) for name in as_names(names, role)}
    if unknown := [name for name, match in matches.items() if match is None]:
        raise ValueError(
            f"`{role}` names {unknown[0]!r}, which is not in the record. "
            f"{suggest(unknown[0], record.variables)}"
        )
    return tuple(name for name in record.variables if name in matches.values())


def _check_size(table: Table, candidates: Candidates) -> None:
    count = candidates.count
    fewer = "fewer series"
    if not candidates.linear.all():
        fewer += ", or a lower `degree` or `seasonal`"
    if candidates.seasonal and table.frame.year is None:
        raise ValueError(
            "`seasonal` needs a record with dates or decimal years, but this one has plain times. "
            "Give it dates, or leave that out."
        )
    if (
        candidates.seasonal
        and not 2 * candidates.seasonal * table.spacings.max() < table.year - 0.01
    ):
        raise ValueError(
            f"`seasonal={candidates.seasonal}` needs more than {2 * candidates.seasonal} samples "
            f"a year, but a series has {table.year / table.spacings.max():.3g}. Lower it."
        )
    if candidates.seasonal and np.ptp(table.years) < 1.9:
        raise ValueError(
            "The record is too short for `seasonal`, which needs two years. Leave that out."
        )
    if count > _MOST_CANDIDATES or candidates.degree > 7:
        raise ValueError(
            f"This search is too large: each equation has {count:,} candidates. The limits are "
            f"{_MOST_CANDIDATES:,}, and a degree of 7. Use {fewer}."
        )
    if table.counts.min() < _SAMPLES_EACH * count:
        raise ValueError(
            f"The record is too short for {count} candidates in each equation: "
            f"{table.names[table.counts.argmin()]!r} has {table.counts.min()} samples, and needs "
            f"{_SAMPLES_EACH * count}. Supply a longer record, or use {fewer}."
        )
