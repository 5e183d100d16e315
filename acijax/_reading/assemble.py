"""Series as found, made into one record: ordered, and on one grid."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from .._base.names import listing
from .._inputs.record import Record, framed, with_spans
from .gaps import with_gaps
from .series import SHORTEST_MONTH, Options, Series, find
from .stamps import missing_ends, spans_on, with_periods

_KEEP = "`gaps='keep'` with `Sampled(model)`"


def assemble(all_series: list[Series], options: Options) -> Record:
    """Everything that is done to the data is noted in the `options`."""
    all_series = _on_one_clock(_named(all_series, options), options)
    all_series = [_ordered(with_gaps(series, options), options) for series in all_series]
    for series in (x for x in all_series if x.dated and 2 < len(x.t) < 5000):
        _note_ambiguous_months(12 * series.t, options)
    spans = {}
    if options.gaps == "keep":
        all_series = with_periods(all_series, options)
        t, values = _on_all_times(all_series)
        spans = {x.name: y for x in all_series if (y := spans_on(t, x)) is not None}
    else:
        all_series = with_periods(_with_samples(all_series, options), options)
        all_series = [_without_gaps(series, options) for series in all_series]
        t = _common_grid(all_series, options)
        values = [
            x.values if np.array_equal(x.t, t) else np.interp(t, x.t, x.values) for x in all_series
        ]
        if any(note.startswith(("interpolated", "kept a gap")) for note in options.notes):
            options.note(f"that biases results, so prefer {_KEEP}")
    record = Record(t, {x.name: y for x, y in zip(all_series, values, strict=True)})
    units = tuple((x.name, x.unit) for x in all_series if x.unit)
    frame = dataclasses.replace(all_series[0].frame, units=units, foreign=True)
    return with_spans(framed(record, frame), spans)


def _on_one_clock(all_series: list[Series], options: Options) -> list[Series]:
    if len({series.dated for series in all_series}) > 1:
        raise ValueError("Some series have dates and others plain times. Give all the same kind.")
    calendars = {x.calendar for x in all_series if x.calendar}
    # Months are alike in every calendar, so only the series with shorter steps must agree.
    real = [x for x in all_series if x.dated and not x.calendar and len(x.t) > 1] * len(calendars)
    if len(calendars) > 1 or any(np.median(np.abs(np.diff(x.t))) < SHORTEST_MONTH for x in real):
        options.note(
            "matched the series' days by their place in the month, as their calendars differ"
        )
        calendars = set()
    all_series = [x._replace(calendar=min(calendars, default=None)) for x in all_series]
    if not (elapsed := next((x for x in all_series if x.time_unit), None)):
        return all_series
    year = elapsed.frame.year or 1
    return [
        x._replace(t=x.t * (year / (x.frame.year or year)), time_unit=elapsed.time_unit)
        for x in all_series
    ]


def _with_samples(all_series: list[Series], options: Options) -> list[Series]:
    """Without those that hold nothing but gaps, unless they are all that was asked for."""
    empty = [x.name for x in all_series if np.isnan(x.values).all()]
    if len(empty) == len(all_series) or options.selects or options.by:
        return all_series
    options.leave_out(empty, "which holds nothing but gaps")
    return [x for x in all_series if x.name not in empty]


def _named(all_series: list[Series], options: Options) -> list[Series]:
    names = [series.name for series in all_series]
    new = {find(old, names, "columns"): name for old, name in options.renames.items()}
    new = new if options.selects else dict(enumerate(names)) | new
    if not new:
        why = "".join(f" The reader {x}." for x in options.notes[:5] if x.startswith("left out"))
        raise ValueError(
            f"It holds times but no series of numbers.{why} Check `time=` and `names=`."
        )
    wanted = list(filter(options.wants, names))
    if repeated := sorted(
        {x for group in (wanted, [*new.values()]) for x in group if group.count(x) > 1}
    ):
        raise ValueError(f"Two series are called {listing(repeated)}. Rename them with `names=`.")
    return [all_series[i]._replace(name=name) for i, name in new.items()]


def _ordered(series: Series, options: Options) -> Series:
    """In order of time, with one value for each."""
    if ((steps := np.diff(series.t)) > 0).all():
        return series
    forward, backward = steps > 0, steps < 0
    against = backward if forward.sum() >= backward.sum() else forward
    place = ""
    if against.any():
        row = against.argmax() + 1
        place = series.when(series.t[row]) if series.lines is None else f"line {series.lines[row]}"
        options.note(f"sorted the rows, which were not in order of time, first at {place}")
    by_time: Any = pd.Series(series.values).groupby(series.t)
    low, high = by_time.min(), by_time.max()
    if options.duplicates is None and (differ := high > low).any():
        t = differ.idxmax()
        fault = f"{series.name!r} has two values for {series.when(t)}: {low[t]:g} and {high[t]:g}."
        if place and differ.sum() > max(2, len(low) / 2):
            raise ValueError(
                f"Its times start again at {place}, and {fault} If those are other subjects, sites "
                "or trials, add a column that names them, and pass that to `read_records` as `by=`."
            )
        raise ValueError(
            f"{fault} If they repeat one measurement, choose with `duplicates='first'`, 'last' or "
            "'mean'. If not, add the column that tells them apart to `time=`, or split the file."
        )
    if repeats := len(series.t) - len(low):
        options.note(f"merged {repeats} rows that repeat a time")
    values = np.asarray(by_time.agg(options.duplicates or "first"))
    return series.rows(np.unique(series.t, return_index=True)[1])._replace(values=values)


def _note_ambiguous_months(months: np.ndarray, options: Options) -> None:
    """Quarters, as 2001-2 or 2001.2, and split years, as 2001-02, look like other times."""
    parts = set((months % 12).round(3))
    quarters = len(months) > 4 and parts in ({0, 1, 2, 3}, {1.2, 2.4, 3.6, 4.8})
    if quarters or np.allclose(np.diff(months), 13):
        what = "quarters" if quarters else "split years"
        options.note(f"read as dates what may be {what} (if so, pass `time='rows'`)")


def _on_all_times(all_series: list[Series]) -> tuple[np.ndarray, np.ndarray]:
    """The union of the series' times, and each series there, with NaN where it has no value."""
    t = np.unique(np.concatenate([x.t for x in all_series]))
    if len(t) > 1 and any(x.is_mean for x in all_series):
        t = np.unique(np.concatenate([t, *(missing_ends(x, t) for x in all_series)]))
    shortest = min(np.diff(x.t).min(initial=np.ptp(t)) for x in all_series)
    t = t[np.diff(t, prepend=-np.inf) > 1e-4 * shortest]  # two files may round a time differently
    values = np.full((len(all_series), len(t)), np.nan)
    for row, series in zip(values, all_series, strict=True):
        row[np.searchsorted(t, series.t, "right") - 1] = series.values
    return t, values


def _without_gaps(series: Series, options: Options) -> Series:
    name, x, t = series.name, series.values, series.t
    if len(known := np.flatnonzero(~np.isnan(x))) < 2:
        raise ValueError(f"{name!r} has fewer than two samples. Pick others with `columns=`.")
    gaps = np.diff(known) - 1
    inner = t[known[0] : known[-1] + 1]
    if len(known) > 3 and gaps.min() > 0 and gaps.max() + 1 <= 1.2 * (gaps.min() + 1):
        return series._replace(t=t[known], values=x[known])  # of lower frequency than its rows
    _check_gap_length(series, gaps, t[known[:-1] + 1], options)
    if gaps.any():
        run = f"at most {gaps.max()} in a row"
        options.note(f"interpolated {gaps.sum()} missing samples of {name!r}, {run}")
    if ends := len(t) - len(inner):
        options.note(f"trimmed {ends} missing samples from the ends of {name!r}")
    sampled_steps = (steps := np.diff(inner))[:: 1 + len(inner) // 10**4]
    regular = np.mean(np.abs(sampled_steps / np.median(sampled_steps) - 1) < 0.15) > 0.8
    if regular:
        longest = 1.8  # in usual steps
    elif series.dated:
        longest = 10
    else:
        longest = 20
    if steps.max() > longest * np.median(sampled_steps):
        options.note(f"kept a gap after {series.when(inner[steps.argmax()])} as one long step")
    values = np.interp(inner, t[known], x[known]) if gaps.any() else x[known]
    return series._replace(t=inner, values=values)


def _check_gap_length(
    series: Series, gaps: np.ndarray, starts: np.ndarray, options: Options
) -> None:
    if (length := int(gaps.max())) > options.max_gap:
        gap = f"a gap of {length} samples from {series.when(starts[gaps.argmax()])}"
        remedy = f"Use {_KEEP}, or to interpolate across it, pass `max_gap={length}`."
        raise ValueError(f"{series.name!r} has {gap}. {remedy}")


def _common_grid(all_series: list[Series], options: Options) -> np.ndarray:
    """The times of the most frequent series, where all the series overlap."""
    if all(np.array_equal(x.t, all_series[0].t) for x in all_series):
        return all_series[0].t
    start, end = max(x.t[0] for x in all_series), min(x.t[-1] for x in all_series)
    inside = {x.name: x.t[(start <= x.t) & (x.t <= end)] for x in all_series}
    if len(t := max(inside.values(), key=len)) < 2:
        spans = ", ".join(f"{x.name!r} {x.when(x.t[0])} to {x.when(x.t[-1])}" for x in all_series)
        raise ValueError(f"The series share fewer than two times: {spans}. Pick with `columns=`.")
    if any(len(inside[x.name]) < len(x.t) for x in all_series):
        span = " to ".join(all_series[0].when(x) for x in t[[0, -1]])
        options.note(f"kept the span that all series cover, {span}")
    for x in all_series:
        usual = np.median(steps := np.diff(x.t))
        crossed = np.searchsorted(t, x.t[1:]) > np.searchsorted(t, x.t[:-1], "right")
        _check_gap_length(x, np.where(crossed, np.rint(steps / usual) - 1, 0), x.t + usual, options)
    if coarser := [name for name, own in inside.items() if not np.array_equal(own, t)]:
        options.note(f"interpolated {listing(coarser)} onto the times of the most frequent series")
    return t
