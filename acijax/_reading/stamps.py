"""Where in its period a mean is stamped. A record has each mean at the start of its period.

Series that are stamped in different ways would otherwise be shifted against each other, and a shift
looks like a cause.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._inputs.frame import Frame
from .series import Options, Series, find

Numbers = Float[np.ndarray, " time"]


class _Rhythm(NamedTuple):
    """The regular step of a series: in months, or else in days or in its plain times."""

    step: float
    in_months: bool
    stamp: str  # where in their months the times lie, if that is plain

    @classmethod
    def of(cls, series: Series, is_stated: bool) -> "_Rhythm | None":
        """Two values make a rhythm only if the user has said that they are means."""
        if len(series.t) < (2 if is_stated else 3):
            return None
        if series.dated and np.diff(series.t).min() > 0.85 / 12:
            months, within = np.divmod(12 * series.t + 1e-6, 1)
            if step := _usual(np.diff(months), 0):
                return cls(step, True, _stamp_in_months(within, step))
        step = _usual(np.diff(_elapsed(series)), 0.15)
        return cls(step, False, "") if step else None

    def periods(self, series: Series, stamp: str) -> tuple[Numbers, Numbers]:
        """The start and the end of each."""
        before = {"start": 0, "middle": self.step / 2, "end": self.step}[stamp]
        if not self.in_months:
            starts = _elapsed(series) - before
            return _from_elapsed(series, starts), _from_elapsed(series, starts + self.step)
        if stamp == "start":
            return series.t, series.t + self.step / 12
        starts = 12 * series.t - before
        if np.abs(starts - starts.round()).max() < 0.2:  # as on the 15th, or the last working day
            starts = starts.round()
        return starts / 12, (starts + self.step) / 12


def _usual(steps: Numbers, tolerance: float) -> float:
    """The step that none falls short of, if most are that or else a multiple of it; or zero."""
    step = float(np.median(steps[steps <= steps.min() * (1 + 2.5 * tolerance)]))
    shares = steps / (step or np.nan)
    single = np.mean(np.abs(shares - 1) <= tolerance)
    multiple = np.mean(np.abs(shares - shares.round()) <= tolerance / 3)
    return step if single >= 0.8 or (single >= 0.4 and multiple >= 0.9) else 0.0


def _stamp_in_months(within: Numbers, step: float) -> str:
    if within.min() > 0.87 and within.max() > 0.96:  # the last day, or the last working day
        return "end"
    if 0.41 < within.min() and within.max() < 0.56 and step % 2:
        return "middle"
    return ""


def _elapsed(series: Series) -> Numbers:
    if not series.dated:
        return series.t
    return Frame("day", 2000, calendar=series.calendar).times(series.frame.dates(series.t))


def _from_elapsed(series: Series, elapsed: Numbers) -> Numbers:
    if not series.dated:
        return elapsed
    return series.frame.times(Frame("day", 2000, calendar=series.calendar).dates(elapsed))


def _is_sparse(series: Series, is_stated: bool) -> bool:
    """Whether it is of lower frequency than its rows."""
    known = ~np.isnan(series.values)
    return known.sum() > (1 if is_stated else 2) and not (known[1:] & known[:-1]).any()


def with_periods(all_series: list[Series], options: Options) -> list[Series]:
    """Each mean at the start of its period, and each regular series with the `ends` of those."""
    stated = _stated(all_series, options)
    are_means = [x not in (None, "instant") for x in stated]
    sparse = list(map(_is_sparse, all_series, are_means))
    own_rows = [not np.array_equal(x.t, all_series[0].t) for x in all_series]
    if not any(stated + sparse + own_rows + [x.is_mean for x in all_series]):
        return all_series
    samples = [
        x.rows(~np.isnan(x.values)) if y else x for x, y in zip(all_series, sparse, strict=True)
    ]
    rhythms = list(map(_Rhythm.of, samples, are_means))
    # Series that are all stamped alike are not shifted against each other, and stay as written.
    styles = {(x.stamp, x.step if options.gaps == "keep" else 0) if x else ("", 0) for x in rhythms}
    finest = min(np.median(np.diff(x.t)) if len(x.t) > 1 else np.inf for x in samples)

    results = []
    for whole, series, rhythm, stamp in zip(all_series, samples, rhythms, stated, strict=True):
        if stamp == "instant" or (series.is_mean is False and not stamp):
            results.append(whole)
            continue
        is_coarser = len(series.t) > 1 and np.median(np.diff(series.t)) > 1.5 * finest
        if not stamp and series.ends is None and rhythm and rhythm.stamp:
            # In the middle of a month, a sample among others is as likely to be of that day.
            stays = rhythm.stamp == "middle" and (
                series is not whole or (is_coarser and options.gaps != "keep")
            )
            if stays and not series.is_mean:
                results.append(whole)
                continue
            if series.is_mean or len(styles) > 1:
                stamp = rhythm.stamp
                options.note(
                    f"took {series.name!r} for means stamped at the {stamp} of their periods, and "
                    "moved them to the start (if not, pass `stamps='instant'`)"
                )
        if stamp:
            results.append(_moved(series, rhythm, stamp))
        elif series.ends is None and rhythm and not rhythm.stamp:
            results.append(whole._replace(ends=rhythm.periods(whole, "start")[1]))
        else:
            results.append(whole)
    return results if options.gaps == "keep" else _centred(results, finest)


def _stated(all_series: list[Series], options: Options) -> list[str | None]:
    if not isinstance(options.stamps, Mapping):
        return [options.stamps] * len(all_series)
    names = [x.name for x in all_series]
    stamps = {find(name, names, "stamps"): stamp for name, stamp in options.stamps.items()}
    return [stamps.get(i) for i in range(len(names))]


def _moved(series: Series, rhythm: _Rhythm | None, stamp: str) -> Series:
    if series.ends is not None:  # the file has said so itself
        return series
    if rhythm is not None:
        starts, ends = rhythm.periods(series, stamp)
    elif stamp == "end" and len(series.t) > 1:
        return series.rows(slice(1, None))._replace(
            t=series.t[:-1], ends=series.t[1:], is_mean=True
        )
    elif stamp == "start":
        return series
    else:
        raise ValueError(
            f"The steps of {series.name!r} are uneven, so the middles of its periods do not tell "
            "where those start. Stamp each value with the start or the end of its period."
        )
    return series._replace(t=starts, ends=ends, is_mean=True)


def _centred(all_series: list[Series], finest: float) -> list[Series]:
    """To be interpolated, a mean must stand in the middle of its period. If the most frequent
    series is of means too, its own times are half a step early, and so are the others'."""

    def is_coarser(x: Series) -> bool:
        return x.ends is not None and bool(np.median(x.ends - x.t) > 1.5 * finest)

    early = finest / 2 * any(x.is_mean and not is_coarser(x) for x in all_series)
    return [
        x._replace(t=(x.t + x.ends) / 2 - early) if x.is_mean and is_coarser(x) else x  # pyright: ignore[reportOptionalOperand]
        for x in all_series
    ]


def missing_ends(series: Series, t: Numbers) -> Numbers:
    """The ends of a mean's periods that lie among the times `t`, but on none of them."""
    if not series.is_mean or series.ends is None:
        return np.zeros(0)
    lengths = series.ends - series.t
    off = np.abs(t[_nearest(t, series.ends)] - series.ends) > 0.04 * lengths
    return series.ends[off & (series.ends < t[-1]) & ~np.isnan(series.values)]


def spans_on(t: Numbers, series: Series) -> Numbers | None:
    """For how many of the rows `t` each value would be a mean, unless that is always one."""
    if series.ends is None:
        return None
    known = series.rows(~np.isnan(series.values))
    assert known.ends is not None
    starts, ends = _nearest(t, known.t), _nearest(t, known.ends)
    # Some files end a period on its last day, and not on the first of the next.
    following = np.append(starts[1:], len(t))
    meets = np.append(known.t[1:], np.inf) - known.ends < 0.04 * (known.ends - known.t)
    past_the_end = known.ends - t[-1] > 1e-3 * (known.ends - known.t)
    spans = np.zeros(len(t))  # so that a value which is put in later is seen to have no period
    spans[starts] = np.maximum(np.where(meets, following, ends + past_the_end) - starts, 1)
    return spans if (spans > 1).any() else None


def _nearest(t: Numbers, times: Numbers) -> np.ndarray:
    return np.searchsorted((t[1:] + t[:-1]) / 2, times)
