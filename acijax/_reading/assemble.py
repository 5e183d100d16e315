"""Series as found, made into one record: ordered, and on one grid."""

import dataclasses
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from .._base.names import listing
from .._inputs.frame import DECIMAL_YEARS, Frame
from .._inputs.record import Record, framed
from .series import Options, Series, Times, find

_CODES = (-99.99, -99.9, -999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -32767, -32768)
# Codes that could also be measurements: gaps only if far outside all the other values.
_SUSPECT = re.compile(r"-?(9[9.]+|8{3,}|32767|1000000+)")
_KEEP = "`gaps='keep'` with `Sampled(model)`"


def assemble(found: list[Series], options: Options, source: str) -> Record:
    """The record, after one warning that lists everything done to the data."""
    found = _named(found, options)
    if len({series.times.dated for series in found}) > 1:
        raise ValueError("Some series have dates and others plain times. Give all the same kind.")
    found = [_ordered(_masked(series, options), options) for series in found]
    if options.gaps == "keep":
        times, values = _on_all_times(found, options)
    else:
        found = [_without_gaps(series, options) for series in found]
        times = _common_grid(found, options)
        values = {x.name: _at(times.t, x) for x in found}
        if any(note.startswith(("interpolated", "kept a gap")) for note in options.notes):
            options.notes.append(f"that biases results, so prefer {_KEEP}")
    frame = dataclasses.replace(
        DECIMAL_YEARS if times.dated else Frame(),
        units=tuple((x.name, x.unit) for x in found if x.unit),
        foreign=True,
    )
    if options.notes:
        warnings.warn(f"Reading {source}: {'; '.join(dict.fromkeys(options.notes))}.", stacklevel=3)
    return framed(Record(times.t, values), frame)


def _at(t: Float[np.ndarray, " time"], x: Series) -> Float[np.ndarray, " time"]:
    return x.values if np.array_equal(t, x.times.t) else np.interp(t, x.times.t, x.values)


def _when(times: Times, t: Any) -> str:
    if not times.dated:
        return f"t = {t:.10g}"
    return str(DECIMAL_YEARS.dates(np.array([t]))[0])[:-4].removesuffix("T00:00:00")


def _named(found: list[Series], options: Options) -> list[Series]:
    names = [series.name for series in found]
    new = {find(old, names, "columns"): name for old, name in options.renames.items()}
    every = options.columns is None or isinstance(options.columns, Mapping)
    found = [
        found[i]._replace(name=new.get(i, names[i])) for i in (range(len(names)) if every else new)
    ]
    if not found:
        raise ValueError("It holds times but no series of numbers. Check `time=` and `names=`.")
    for each in (names, [series.name for series in found]):
        if twice := sorted({name for name in each if each.count(name) > 1}):
            raise ValueError(f"Two series are called {listing(twice)}. Rename them with `names=`.")
    return found


def _masked(series: Series, options: Options) -> Series:
    """With NaN for every code that stands for a gap."""

    def among(codes: Sequence[float]) -> Bool[np.ndarray, " time"]:
        possible = [
            code for code in codes if least - abs(code) / 1e6 <= code <= most + abs(code) / 1e6
        ]
        return np.any([gap, *(np.abs(x - code) <= 1e-7 * abs(code) for code in possible)], 0) & ~gap

    x, given = series.values, np.ravel(np.array(options.missing, object))
    gap = ~(np.abs(x) < 0.99e20)
    least, most = x.min(where=~gap, initial=np.inf), x.max(where=~gap, initial=-np.inf)
    codes = [
        float(y)
        for y in given
        if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|-?inf", str(y))
    ]
    if codes or not len(given):
        gap |= among(codes)
    else:
        gap |= among(_CODES)
        ends = np.unique(x[~gap])
        texts = {
            y: np.format_float_positional(np.float32(y), trim="-") for y in (*ends[:3], *ends[-3:])
        }
        suspect = among([y for y in texts if _SUSPECT.fullmatch(texts[y])])
        if suspect.any() and len(rest := x[~gap & ~suspect]) > 2:
            low, high = rest.min(), rest.max()
            gap |= suspect & ((x < low - (high - low) / 2) | (x > high + (high - low) / 2))
    if len(codes := np.unique(x[gap & ~np.isnan(x)])):
        shown = ", ".join(f"{code:g}" for code in codes[:3])
        options.notes.append(f"took {shown} for a gap (else pass `missing=`)")
    if len(rest := x[~gap]) > 20:
        low, middle, high = np.quantile(rest[:: 1 + len(rest) // 10**4], [0.05, 0.5, 0.95])
        if np.abs(rest - middle).max() > 100 * (high - low) > 0:
            wild = rest[np.abs(rest - middle).argmax()]
            options.notes.append(
                f"kept the outlier {wild:g} in {series.name!r} (else pass `missing=`)"
            )
    return series._replace(values=np.where(gap, np.nan, x))


def _ordered(series: Series, options: Options) -> Series:
    """In order of time, with one value for each."""
    t, x = series.times.t, series.values
    if (np.diff(t) > 0).all():
        return series
    if not ((np.diff(t) >= 0).all() or (np.diff(t) <= 0).all()):
        options.notes.append("sorted the rows, which were not in order of time")
    import pandas as pd

    rivals: Any = pd.Series(x).groupby(t)
    low, high = rivals.min(), rivals.max()
    if options.duplicates is None and (high > low).any():
        when = (high > low).idxmax()
        raise ValueError(
            f"{series.name!r} has two values for {_when(series.times, when)}: {low[when]:g} and "
            f"{high[when]:g}. If they repeat one measurement, choose with `duplicates='first'`, "
            "'last' or 'mean'. If not, add the column that tells them apart to `time=`, or split "
            "the file."
        )
    if len(low) < len(t):
        options.notes.append(f"merged {len(t) - len(low)} rows that repeat a time")
    values = np.asarray(rivals.agg(options.duplicates or "first"))
    return series._replace(times=series.times._replace(t=np.asarray(low.index)), values=values)


def _on_all_times(found: list[Series], options: Options) -> tuple[Times, dict[str, np.ndarray]]:
    """The union of the series' times, and each series there, with NaN where it has no value."""
    every = np.unique(np.concatenate([x.times.t for x in found]))
    shortest = min(np.diff(x.times.t).min(initial=np.inf) for x in found)
    # Two files may round one time differently.
    apart = np.diff(every, prepend=-np.inf) > 1e-4 * min(shortest, np.ptp(every))
    times = Times(every[apart], found[0].times.dated)
    values = {x.name: np.full(len(times.t), np.nan) for x in found}
    for series in found:
        values[series.name][np.searchsorted(times.t, series.times.t, "right") - 1] = series.values
    return times, values


def _without_gaps(series: Series, options: Options) -> Series:
    name, (t, dated), x = series.name, series.times, series.values
    known = np.flatnonzero(~np.isnan(x))
    if len(known) < 2:
        raise ValueError(
            f"{name!r} has fewer than two samples. Supply more, or pick others with `columns=`."
        )
    lengths = np.diff(known) - 1
    if len(known) > 3 and lengths.min() > 0 and lengths.max() + 1 <= 1.2 * (lengths.min() + 1):
        # Evenly spaced among finer rows, it is a series of lower frequency.
        return series._replace(times=Times(t[known], dated), values=x[known])
    if lengths.max() > options.max_gap:
        raise _gap(series, int(lengths.max()), t[known[lengths.argmax()] + 1])
    if lengths.any():
        options.notes.append(
            f"interpolated {lengths.sum()} missing samples of {name!r}, "
            f"at most {lengths.max()} in a row"
        )
    if ends := len(x) - (known[-1] + 1 - known[0]):
        options.notes.append(f"trimmed {ends} missing samples from the ends of {name!r}")
    t = t[known[0] : known[-1] + 1]
    some = (steps := np.diff(t))[:: 1 + len(t) // 10**4]
    regular = np.mean(np.abs(some / np.median(some) - 1) < 0.15) > 0.8
    if steps.max() > (1.8 if regular else 20 - 10 * dated) * np.median(some):
        options.notes.append(
            f"kept a gap in the times after {_when(series.times, t[steps.argmax()])} "
            "as one long step"
        )
    values = np.interp(t, series.times.t[known], x[known]) if lengths.any() else x[known]
    return series._replace(times=Times(t, dated), values=values)


def _gap(series: Series, length: int, start: Any) -> ValueError:
    return ValueError(
        f"{series.name!r} has a gap of {length} samples from {_when(series.times, start)}. Use "
        f"{_KEEP}, or to interpolate across it, pass `max_gap={length}`."
    )


def _common_grid(found: list[Series], options: Options) -> Times:
    """The times of the most frequent series, where all the series overlap."""
    if all(np.array_equal(x.times.t, found[0].times.t) for x in found):
        return found[0].times
    start, end = max(x.times.t[0] for x in found), min(x.times.t[-1] for x in found)

    def inside(series: Series) -> Float[np.ndarray, " time"]:
        return series.times.t[(series.times.t >= start) & (series.times.t <= end)]

    times = Times(max(map(inside, found), key=len), found[0].times.dated)
    if len(times.t) < 2:
        spans = (
            f"{x.name!r} from {_when(times, x.times.t[0])} to {_when(times, x.times.t[-1])}"
            for x in found
        )
        raise ValueError(
            f"The series share fewer than two times: {', '.join(spans)}. Pick with `columns=`."
        )
    if any(len(inside(x)) < len(x.times.t) for x in found):
        options.notes.append(
            f"kept the span that all series cover, "
            f"{_when(times, times.t[0])} to {_when(times, times.t[-1])}"
        )
    for series in found:
        steps, usual = np.diff(t := series.times.t), np.median(np.diff(series.times.t))
        crossed = np.searchsorted(times.t, t[1:]) > np.searchsorted(times.t, t[:-1], "right")
        if (absent := np.where(crossed, np.rint(steps / usual) - 1, 0)).max() > options.max_gap:
            raise _gap(series, int(absent.max()), t[absent.argmax()] + usual)
    if coarser := [x.name for x in found if not np.array_equal(inside(x), times.t)]:
        options.notes.append(
            f"interpolated {listing(coarser)} onto the times of the most frequent series"
        )
    return times
