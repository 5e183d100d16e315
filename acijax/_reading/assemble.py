"""Series as found, made into one record: ordered, and on one grid."""

import dataclasses
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from .._base.names import listing
from .._inputs.frame import DECIMAL_YEARS, Frame
from .._inputs.record import Record, framed
from .numbers import PLAIN
from .series import Options, Series, find

_CODES = (-99.99, -99.9, -999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -32767, -32768)
_CODES += (-9.99e-29,)  # Sea-Bird's
_KEEP = "`gaps='keep'` with `Sampled(model)`"


def assemble(all_series: list[Series], options: Options, source: str) -> Record:
    """The record, after one warning that lists everything done to the data."""
    all_series = _named(all_series, options)
    if len({series.dated for series in all_series}) > 1:
        raise ValueError("Some series have dates and others plain times. Give all the same kind.")
    all_series = [_ordered(x._replace(values=_masked(x, options)), options) for x in all_series]
    for series in (x for x in all_series if x.dated and 2 < len(x.t) < 5000):
        _note_ambiguous_months(12 * series.t, options)
    if options.gaps == "keep":
        t, values = _on_all_times(all_series)
    else:
        all_series = [_without_gaps(series, options) for series in all_series]
        t = _common_grid(all_series, options)
        values = [
            y if np.array_equal(own, t) else np.interp(t, own, y) for *_, y, own, _ in all_series
        ]
        if any(note.startswith(("interpolated", "kept a gap")) for note in options.notes):
            options.note(f"that biases results, so prefer {_KEEP}")
    if options.notes:
        warnings.warn(f"Reading {source}: {'; '.join(dict.fromkeys(options.notes))}.", stacklevel=3)
    record = Record(t, {x.name: y for x, y in zip(all_series, values, strict=True)})
    frame = DECIMAL_YEARS if all_series[0].dated else Frame()
    units = [x[:2] for x in all_series if x.unit]
    return framed(record, dataclasses.replace(frame, units=tuple(units), foreign=True))


def _when(series: Series, t: Any) -> str:
    date = str(DECIMAL_YEARS.dates(np.array([t]))[0])[:-4] if series.dated else ""
    return date.removesuffix("T00:00:00") or f"t = {t:.10g}"


def _named(all_series: list[Series], options: Options) -> list[Series]:
    names = [series.name for series in all_series]
    new = {find(old, names, "columns"): name for old, name in options.renames.items()}
    new = new if options.selects else dict(enumerate(names)) | new
    if not new:
        raise ValueError("It holds times but no series of numbers. Check `time=` and `names=`.")
    wanted = list(filter(options.wants, names))
    if repeated := sorted(
        {x for group in (wanted, [*new.values()]) for x in group if group.count(x) > 1}
    ):
        raise ValueError(f"Two series are called {listing(repeated)}. Rename them with `names=`.")
    return [all_series[i]._replace(name=name) for i, name in new.items()]


def _is_suspect(value: float) -> bool:
    """Whether it is a gap if it lies far outside all other values."""
    text = np.format_float_positional(np.float32(value), trim="-")
    return bool(re.fullmatch(r"-?(9[9.]+|8{3,}|[67]999|32767|1000000+)", text))


def _masked(series: Series, options: Options) -> np.ndarray:
    """Its values, with NaN for every code that stands for a gap."""
    x = series.values
    given = np.ravel(np.array(options.missing, object))
    stated = [float(y) for y in given if PLAIN.fullmatch(str(y)) or str(y) == "nan"]
    gap = ~(np.abs(x) < 0.99e20)
    default_codes = len(given) and not stated
    for code in filter(np.isfinite, _CODES if default_codes else stated):
        gap |= (code - 1e-7 * abs(code) <= x) & (x <= code + 1e-7 * abs(code))
    rest = x[~gap] if default_codes else x[:0]
    while len(rest) and (ends := list(filter(_is_suspect, (rest.min(), rest.max())))):
        rest = rest[~np.isin(rest, ends)]
    if len(rest) > 2:
        gap |= np.abs(x - (rest.min() + rest.max()) / 2) > np.ptp(rest)
    elif default_codes and not len(rest) and not gap.all():
        options.note(f"kept {series.name!r}, though {x[~gap][0]:g} may be a gap (see `missing=`)")
    if codes_taken := ", ".join(f"{code:g}" for code in np.unique(x[gap & ~np.isnan(x)])[:3]):
        options.note(f"took {codes_taken} for a gap (else pass `missing=`)")
    if len(rest := x[~gap]) > 20:
        low, middle, high = np.quantile(rest[:: 1 + len(rest) // 10**4], [0.05, 0.5, 0.95])
        if (
            abs((farthest := rest[np.abs(rest - middle).argmax()]) - middle)
            > 100 * (high - low)
            > 0
        ):
            options.note(f"kept the outlier {farthest:g} in {series.name!r} (else pass `missing=`)")
    return np.where(gap, np.nan, x)


def _ordered(series: Series, options: Options) -> Series:
    """In order of time, with one value for each."""
    if ((steps := np.diff(series.t)) > 0).all():
        return series
    if (steps > 0).any() and (steps < 0).any():
        options.note("sorted the rows, which were not in order of time")
    by_time: Any = pd.Series(series.values).groupby(series.t)
    low, high = by_time.min(), by_time.max()
    if options.duplicates is None and (high > low).any():
        t = (high > low).idxmax()
        raise ValueError(
            f"{series.name!r} has two values for {_when(series, t)}: {low[t]:g} and {high[t]:g}. "
            "If they repeat one measurement, choose with `duplicates='first'`, 'last' or 'mean'. "
            "If not, add the column that tells them apart to `time=`, or split the file."
        )
    if repeats := len(series.t) - len(low):
        options.note(f"merged {repeats} rows that repeat a time")
    values = np.asarray(by_time.agg(options.duplicates or "first"))
    return series._replace(t=np.asarray(low.index), values=values)


def _note_ambiguous_months(months: np.ndarray, options: Options) -> None:
    """Quarters, as 2001-2 or 2001.2, and split years, as 2001-02, look like other times."""
    parts = set((months % 12).round(3))
    quarters = len(months) > 4 and parts in ({0, 1, 2, 3}, {1.2, 2.4, 3.6, 4.8})
    if quarters or np.allclose(np.diff(months), 13):
        what = "quarters" if quarters else "split years"
        options.note(f"read as dates what may be {what} (else pass `time='rows'`)")


def _on_all_times(all_series: list[Series]) -> tuple[np.ndarray, np.ndarray]:
    """The union of the series' times, and each series there, with NaN where it has no value."""
    t = np.unique(np.concatenate([x.t for x in all_series]))
    shortest = min(np.diff(x.t).min(initial=np.ptp(t)) for x in all_series)
    t = t[np.diff(t, prepend=-np.inf) > 1e-4 * shortest]  # two files may round a time differently
    values = np.full((len(all_series), len(t)), np.nan)
    for row, series in zip(values, all_series, strict=True):
        row[np.searchsorted(t, series.t, "right") - 1] = series.values
    return t, values


def _without_gaps(series: Series, options: Options) -> Series:
    name, _, x, t, dated = series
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
    elif dated:
        longest = 10
    else:
        longest = 20
    if steps.max() > longest * np.median(sampled_steps):
        options.note(f"kept a gap after {_when(series, inner[steps.argmax()])} as one long step")
    values = np.interp(inner, t[known], x[known]) if gaps.any() else x[known]
    return series._replace(t=inner, values=values)


def _check_gap_length(
    series: Series, gaps: np.ndarray, starts: np.ndarray, options: Options
) -> None:
    if (length := int(gaps.max())) > options.max_gap:
        gap = f"a gap of {length} samples from {_when(series, starts[gaps.argmax()])}"
        remedy = f"Use {_KEEP}, or to interpolate across it, pass `max_gap={length}`."
        raise ValueError(f"{series.name!r} has {gap}. {remedy}")


def _common_grid(all_series: list[Series], options: Options) -> np.ndarray:
    """The times of the most frequent series, where all the series overlap."""
    if all(np.array_equal(x.t, all_series[0].t) for x in all_series):
        return all_series[0].t
    start, end = max(x.t[0] for x in all_series), min(x.t[-1] for x in all_series)
    inside = {x.name: x.t[(start <= x.t) & (x.t <= end)] for x in all_series}
    if len(t := max(inside.values(), key=len)) < 2:
        spans = ", ".join(
            f"{x.name!r} {_when(x, x.t[0])} to {_when(x, x.t[-1])}" for x in all_series
        )
        raise ValueError(f"The series share fewer than two times: {spans}. Pick with `columns=`.")
    if any(len(inside[x.name]) < len(x.t) for x in all_series):
        span = " to ".join(_when(all_series[0], x) for x in t[[0, -1]])
        options.note(f"kept the span that all series cover, {span}")
    for x in all_series:
        usual = np.median(steps := np.diff(x.t))
        crossed = np.searchsorted(t, x.t[1:]) > np.searchsorted(t, x.t[:-1], "right")
        _check_gap_length(x, np.where(crossed, np.rint(steps / usual) - 1, 0), x.t + usual, options)
    if coarser := [name for name, own in inside.items() if not np.array_equal(own, t)]:
        options.note(f"interpolated {listing(coarser)} onto the times of the most frequent series")
    return t
