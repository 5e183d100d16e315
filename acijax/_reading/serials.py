"""Times that are numbers: plain ones, decimal years, or dates written in digits."""

import re

import numpy as np
import pandas as pd
from jaxtyping import Float

from .dates import from_dates
from .series import Options, Times

_LAYOUTS = (("%Y%m", 1e2), ("%Y%j", 1e3), ("%Y%m%d", 1e4), ("%Y%m%d%H", 1e6), ("%Y%m%d%H%M", 1e8))
# Who counts days so, the count on 1970-01-01, its usual range, and under which headings.
_SERIALS = (
    ("Excel", 25_569, 61, 1e5, r"\bdat"),
    ("Excel", 25_569, 15_000, 6e4, r"month|period"),
    ("MATLAB", 719_529, 6.5e5, 8e5, r"\bdat|time|day"),
)


def from_numbers(t: Float[np.ndarray, " time"], heading: str, options: Options) -> Times:
    """`heading` is the column's name, followed by its unit if it has one."""
    t, heading = np.asarray(t, float), heading.strip().lower()
    if not np.isfinite(t).all():
        raise ValueError(
            f"The time of sample {np.isfinite(t).argmin()} is missing. Remove that row."
        )
    elapsed = re.search(r"\s(s|sec|seconds|min|minutes|h|hours|d|days)$", heading)
    if options.decimal_years is False or not len(t) or (elapsed and not options.decimal_years):
        return Times(t, False)
    low, high = t.min(), t.max()
    yearly = re.search(r"(year|\byr\b|jahr)(?!.*(bp|ago))", heading) and 1 <= low and high < 1e4
    if options.decimal_years or yearly or (1700 <= low and high <= 2400):
        if not (options.decimal_years or yearly or re.search("time|dat|day|month", heading)):
            options.notes.append("took the times for decimal years (else `decimal_years=False`)")
        return Times(_years(t, guess=options.decimal_years is None), True)

    for layout, unit in _LAYOUTS:
        fraction = t % 1  # of a day, as CDO writes it
        if 1700 <= low / unit and high / unit <= 2400 and (unit == 1e4 or not fraction.any()):
            dates = pd.to_datetime(t.astype(np.int64).astype(str), format=layout, errors="coerce")
            if not (bad := np.asarray(dates.isna())).any():
                return from_dates(dates.to_numpy() + _days(fraction))
            if bad.mean() < 0.1:
                raise ValueError(
                    f"The times look like dates, but {t[bad][0]:.0f} is none. Mend it, or pass "
                    "`decimal_years=False` if they are plain numbers."
                )
    for kind, epoch, least, most, names in _SERIALS:
        if re.search(names, heading) and least <= low and high < most:
            options.notes.append(f"read the numbers under {heading!r} as {kind}'s serial dates")
            return from_dates(np.datetime64("1970-01-01") + _days(t - epoch))
    if heading.startswith("dat"):
        raise ValueError(
            f"Cannot read numbers such as {t[0]:.10g} as dates. Write them as YYYY-MM-DD, or "
            "pass `decimal_years=False` if they are plain times."
        )
    return Times(t, False)


def _days(count: Float[np.ndarray, " time"]) -> np.ndarray:
    return np.rint(count * 86_400_000).astype(np.int64).astype("timedelta64[ms]")


def _years(t: Float[np.ndarray, " time"], guess: bool) -> Float[np.ndarray, " time"]:
    hundredths = np.round(100 * (t % 1), 6)
    if guess and len(set(hundredths)) > 1 and set(hundredths) <= set(range(1, 13)):
        return t // 1 + (hundredths - 1) / 12  # 1982.01 to 1982.12
    months = np.round(12 * t)
    # Monthly times are often rounded, as 1982.08 is.
    monthly = np.abs(12 * t - months).max() < 0.08 and len(set(months)) == len(set(t))
    return months / 12 if monthly else t
