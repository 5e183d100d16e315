"""The numbers that stand for a gap."""

import re

import numpy as np

from .numbers import PLAIN
from .series import Options, Series

_CODES = (-99.99, -99.9, -999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -32767, -32768)
_CODES += (-9.99e-29, 1e20, -1e20, 9.96921e36, -9.96921e36)  # Sea-Bird's, CMIP's and NetCDF's
_HUGE = 0.99e20


def with_gaps(series: Series, options: Options) -> Series:
    """With NaN for every such number."""
    x = series.values
    given = np.ravel(np.array(options.missing, object))
    stated = [float(y) for y in given if PLAIN.fullmatch(str(y)) or str(y) == "nan"]
    by_default = bool(len(given)) and not stated
    gap = ~np.isfinite(x)
    for code in filter(np.isfinite, _CODES if by_default else stated):
        gap |= (code - 1e-7 * abs(code) <= x) & (x <= code + 1e-7 * abs(code))
    if by_default:
        gap |= _fill_values(x, gap)
        gap |= _runs_of_nines(series, gap, options)
    if codes_taken := ", ".join(f"{code:g}" for code in np.unique(x[gap & ~np.isnan(x)])[:3]):
        options.note(f"took {codes_taken} for a gap (if not, pass `missing=`)")
    _note_outlier(series.name, x[~gap], options)
    return series._replace(values=np.where(gap, np.nan, x))


def _fill_values(x: np.ndarray, gap: np.ndarray) -> np.ndarray:
    """Up to three huge numbers that are a million times any other. Heat content in joules is as
    huge, but takes many values."""
    sizes = np.where(gap, 0, np.abs(x))
    if sizes.max(initial=0) < _HUGE:
        return gap
    largest = np.unique(np.append(sizes, 0))[-4:]
    jumps = (largest[1:] >= _HUGE) & (largest[1:] / 1e6 > largest[:-1])
    if (~gap).sum() <= 3 and largest[1] >= _HUGE:  # too few to tell
        return gap
    return sizes >= largest[1:][jumps].min(initial=np.inf)


def _runs_of_nines(series: Series, gap: np.ndarray, options: Options) -> np.ndarray:
    """Numbers such as 99.99 are gaps only if they lie far outside all other values."""
    x = series.values
    rest = x[~gap]
    while len(rest) and (ends := list(filter(_is_suspect, (rest.min(), rest.max())))):
        rest = rest[~np.isin(rest, ends)]
    if len(rest) > 2:
        return np.abs(x - (rest.min() + rest.max()) / 2) > np.ptp(rest)
    if not len(rest) and not gap.all():
        options.note(f"kept {series.name!r}, though {x[~gap][0]:g} may be a gap (see `missing=`)")
    return gap


def _is_suspect(value: float) -> bool:
    text = np.format_float_positional(np.float32(value), trim="-") if abs(value) < _HUGE else ""
    return bool(re.fullmatch(r"-?(9[9.]+|8{3,}|[67]999|32767|1000000+)", text))


def _note_outlier(name: str, x: np.ndarray, options: Options) -> None:
    if len(x) <= 20:
        return
    low, middle, high = np.quantile(x[:: 1 + len(x) // 10**4], [0.05, 0.5, 0.95])
    farthest = x[np.abs(x - middle).argmax()]
    if abs(farthest - middle) > 100 * (high - low) > 0:
        options.note(f"kept the outlier {farthest:g} in {name!r} (if it is a gap, pass `missing=`)")
