"""Times that are numbers: plain ones, decimal years, or dates written in digits."""

import re

import numpy as np
import pandas as pd
from jaxtyping import Float

from .clocks import is_age, is_depth
from .dates import after, from_dates
from .numbers import refusal
from .series import Options, Times

_LAYOUTS = (("%Y%m", 1e2), ("%Y%j", 1e3), ("%Y%m%d", 1e4), ("%Y%m%d%H", 1e6), ("%Y%m%d%H%M", 1e8))
# Who counts days so, the count on 1970-01-01, its usual range, and under which headings.
_SERIALS = (
    ("Excel", 25_569, 61, 1e5, r"\bdat"),
    ("Excel", 25_569, 15_000, 6e4, r"month|period"),
    ("MATLAB", 719_529, 6.5e5, 8e5, r"\bdat|time|day"),
)


def from_numbers(t: np.ndarray, heading: str, options: Options, lines: np.ndarray) -> Times:
    """`heading` is the column's name, followed by its unit if it has one."""
    name, heading = heading.strip(), heading.strip().lower()
    # Thousands of years that are all negative, as in an orbital solution, already run forward.
    age = is_age(name) and (t.max() > 0 or bool(re.search("age|bp|b2k|before", heading)))
    if options.direction is None and age:
        options.notes.append(
            f"took {name!r} for ages, so the record runs from the past to the present, at "
            "t = -age (else pass `direction='forward'`)"
        )
    elif options.direction is None and is_depth(name):
        options.notes.append(f"took the depth {name!r} to grow with time (else `direction=`)")
    if options.direction == "backward" or (options.direction is None and age):
        return Times(0 - t, False)
    if (is_age(name) or is_depth(name)) and not options.decimal_years:
        return Times(t, False)
    elapsed = re.search(r"\s(s|sec|seconds|min|minutes|h|hours|d|days)$", heading)
    if options.decimal_years is False or (elapsed and not options.decimal_years):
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
                return from_dates(dates.to_numpy() + after(86400 * fraction))
            if bad.mean() < 0.1:
                other = "pass `decimal_years=False` if the times are plain numbers, "
                raise refusal(f"{t[bad][0]:.0f}", lines[bad.argmax()], "a date", other)
    for kind, epoch, least, most, names in _SERIALS:
        if re.search(names, heading) and least <= low and high < most:
            options.notes.append(f"read the numbers under {heading!r} as {kind}'s serial dates")
            return from_dates(np.datetime64("1970-01-01") + after(86400 * (t - epoch)))
    if heading.startswith("dat"):
        raise ValueError(
            f"Cannot read numbers such as {t[0]:.10g} as dates. Write them as YYYY-MM-DD, or "
            "pass `decimal_years=False` if they are plain times."
        )
    return Times(t, False)


def _years(t: Float[np.ndarray, " time"], guess: bool) -> Float[np.ndarray, " time"]:
    hundredths = np.round(100 * (t % 1), 6)
    if guess and len(set(hundredths)) > 1 and set(hundredths) <= set(range(1, 13)):
        return t // 1 + (hundredths - 1) / 12  # 1982.01 to 1982.12
    months = np.round(12 * t)
    # Monthly times are often rounded, as 1982.08 is.
    monthly = np.abs(12 * t - months).max() < 0.08 and len(set(months)) == len(set(t))
    return months / 12 if monthly else t
