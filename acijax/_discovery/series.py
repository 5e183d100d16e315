"""What is wrong with a series before any search: too little in it, a copy of others, or a skew."""

import numpy as np
from jaxtyping import Float

from .._answers.trials import naming
from .._base.names import listing
from .._inputs.input_series import input_gap
from .._inputs.record import Record, logarithm
from .._inputs.times import locator
from .request import Request

Series = Float[np.ndarray, " time"]
WHEN_READ = "of the record, as with the reader's `columns`"


def values_in(records: list[Record], name: str, request: Request) -> list[Series]:
    """A series in each record, as the model is to see it."""
    each = []
    for i, record in enumerate(records):
        with naming(i, len(records)):
            each.append(_values(record, name, request))
    _check_informative(each, name, np.finfo(records[0][name].dtype).eps, name in request.inputs)
    return each


def _values(record: Record, name: str, request: Request) -> Series:
    x, frame = np.asarray(record[name], np.float64), record._frame
    where = locator(record.t, frame)
    if name in request.inputs and not np.isfinite(x).all():
        message = input_gap(name, record[name]).message
        raise ValueError(message.replace("{where}", where(int(np.isfinite(x).argmin()))))
    if np.isinf(x).any():
        raise ValueError(
            f"The series {name!r} is infinite {where(int(np.isinf(x).argmax()))}. Mark a gap with "
            "NaN."
        )
    if name in request.log and name not in frame.logarithms:
        physical = x if frame.origin is None else x * frame.scale(name)
        return np.asarray(logarithm(physical, name, where), np.float64)
    return x


def _check_informative(each: list[Series], name: str, eps: float, is_input: bool) -> None:
    remedy = f"Leave it out {WHEN_READ}."
    each = [x[np.isfinite(x)] for x in each if np.isfinite(x).any()]
    if (count := sum(map(len, each))) < 4:
        raise ValueError(
            f"The record is too short: {name!r} has only {count} samples. Supply a longer one, or "
            f"leave that series out {WHEN_READ}."
        )
    rounding = 4 * eps * max(np.abs(x).max() for x in each)
    if max(np.ptp(x) for x in each) <= rounding:
        within = " within each record" if len(each) > 1 else ""
        raise ValueError(f"The series {name!r} is constant{within}, so it tells nothing. {remedy}")
    if not is_input and max(np.abs(np.diff(x, 2)).max(initial=0) for x in each) <= rounding:
        raise ValueError(
            f"The series {name!r} changes by a constant at each row, as a counter does. {remedy}"
        )


def refuse_copies(names: tuple[str, ...], values: Float[np.ndarray, "time n"]) -> None:
    """Of one series by another, and then by a sum of others."""
    known = np.isfinite(values)
    pairs = [] if known.all() else zip(*np.triu_indices(len(names), 1), strict=True)
    for group in [*map(list, pairs), list(range(len(names)))]:
        x = values[:, group][known[:, group].all(1)]
        if len(x) < len(group) + 5 or not x.std(0).all():
            continue
        eigenvalues, eigenvectors = np.linalg.eigh(np.atleast_2d(np.corrcoef(x.T)))
        weights = eigenvectors[:, 0]
        if eigenvalues[0] < 1e-7 or (eigenvalues[0] < 0.01 and _is_jitter(x, weights / x.std(0))):
            copies = [
                names[i] for i in np.compress(abs(weights) > 0.05 * abs(weights).max(), group)
            ]
            raise ValueError(
                f"The series {listing(sorted(copies))} duplicate each other: but for its units and "
                "its last digits, one is a copy of the rest, or a sum of them. Leave one out "
                f"{WHEN_READ}."
            )


def _is_jitter(x: Float[np.ndarray, "time n"], weights: Float[np.ndarray, " n"]) -> bool:
    """Whether this sum of the series, which is nearly constant, varies only by their rounding, or
    by an error that has no memory and is slight beside their own changes."""
    rest = (x - x.mean(0)) @ weights
    quanta = np.array([np.diff(np.unique(series)).min() for series in x.T])
    if rest.var() < 1.5 * (weights**2 @ quanta**2) / 12:
        return True
    memory = rest[1:] @ rest[:-1] / (rest @ rest)
    slight = np.diff(rest).var() < 0.01 * weights**2 @ np.diff(x, axis=0).var(0)
    return bool(slight and abs(memory) < 0.1 + 2 / np.sqrt(len(rest)))


def better_as_logarithms(records: list[Record], names: tuple[str, ...]) -> list[str]:
    """The series whose own past forecasts them much better in logarithms."""
    better = []
    for name in names:
        each = [np.asarray(record[name], np.float64) for record in records]
        each = [x[np.isfinite(x)] for x in each if np.isfinite(x).sum() > 4]
        if each and min(x.min() for x in each) > 0:
            logs = [np.log(x) for x in each]
            later = np.concatenate([x[2:] for x in logs])
            # The mean of the logarithms is the Jacobian's term, which makes the densities
            # comparable.
            gain = np.log(_forecast_error(each) / _forecast_error(logs)) - later.mean()
            if gain > max(0.05, 5 / len(later)):
                better.append(name)
    return better


def _forecast_error(each: list[Series]) -> float:
    """From the two samples before, with a level for each record."""
    windows = [np.lib.stride_tricks.sliding_window_view(x - x.mean(), 3) for x in each]
    rows = np.concatenate(windows)
    misses = rows[:, 2] - rows[:, :2] @ np.linalg.lstsq(rows[:, :2], rows[:, 2])[0]
    return float(misses.std()) + 1e-300
