"""A record for a discrete model, which has a row for every step."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._base.arrays import is_traced
from .frame import Frame
from .model import DiscreteModel, Model, inputs_of
from .record import Record, framed, in_model_units
from .sampled import name_of_model, plain
from .times import exact_times, locator

UNEVEN = 0.02  # of a step. Decimal years with three digits are this far from even months.
CALENDAR = 0.15  # the most by which even dates can be uneven in a model's time
_MOST_MISSING = 10**6


def record_for(model: Model, record: Record, *, filling_inputs: bool = False) -> Record:
    """In the model's units. For a discrete model, each missing row is put back as a gap. That
    leaves one in any input too, so it is refused unless the caller is `filling_inputs`."""
    record, equations = in_model_units(record, model), plain(model)
    if not isinstance(equations, DiscreteModel) or record.t.ndim != 1:
        return record
    if not is_traced(record.t):
        t = exact_times(record.t, record._residual)
        where = locator(t, record._frame)
        rows = row_numbers(t, record._frame, equations.step, where)
        if rows[-1] >= len(t) and inputs_of(model) and not filling_inputs:
            raise ValueError(
                f"A row is missing before the one {where(int(np.argmax(np.diff(rows) > 1)) + 1)}, "
                f"which is a gap in the input {inputs_of(model)[0]!r}. Put the row back as NaN, "
                f"and then fill the input's gap with `record.fill_gaps({inputs_of(model)[0]!r})`."
            )
        if rows[-1] >= len(t):
            values = {name: spread_over(rows, x) for name, x in record.values.items()}
            record = framed(Record(times_of_all(rows, t), values), record._frame)
    if len(record.t) <= equations.lags:
        raise ValueError(
            f"The record has only {len(record.t)} rows, and {name_of_model(model)} needs "
            f"{equations.lags} for its lags before it can explain any. Supply more rows, or use "
            "fewer lags."
        )
    return record


def row_numbers(
    t: Float[np.ndarray, " time"],
    frame: Frame,
    step: float | None,
    where: Callable[[int], str],
    *,
    like_first: bool = False,
) -> Int[np.ndarray, " time"]:
    """The place of each time on an even grid, whose `step` is stated, or else is the usual one or
    the first.

    Dates may be even in elapsed time or in months.
    """
    clocks = [t]
    if step is None and frame.origin is not None:
        dates = frame.dates(t)
        months = dates.astype("datetime64[M]")
        clocks += [dates.astype(np.int64), frame.years(t)]
        # Monthly stamps may be on any day, and mid-month or month-end ones vary by a few.
        if np.ptp(dates - months) <= np.timedelta64(3, "D") and (months[1:] > months[:-1]).all():
            clocks.append(months.astype(np.int64))
    multiples = [np.diff(x) / (step or _usual(np.diff(x), like_first)) for x in clocks]
    misfits = [np.abs(x - np.maximum(np.rint(x), 1)) for x in multiples]
    best = int(np.argmin([x.max() for x in misfits]))
    if misfits[best].max() > UNEVEN:
        j = int(np.argmax(misfits[best] > UNEVEN))
        raise ValueError(
            f"A discrete model needs evenly spaced rows, but these are uneven: the row "
            f"{where(j + 1)} comes {multiples[best][j]:.3g} steps after the one before. Correct "
            "its time, or use a model in continuous time. If the step itself is wrong, put the "
            "missing rows in as NaN, or give the model a `step`, and for dates a `time_unit`."
        )
    counts = np.rint(multiples[best])
    if counts.sum() > len(t) + _MOST_MISSING:
        raise ValueError(
            f"{counts.max() - 1:,.0f} rows are missing before the one "
            f"{where(int(counts.argmax()) + 1)}. Check the unit of time, or cut the record there."
        )
    return np.append(0, np.cumsum(counts)).astype(int)


def _usual(spacings: Float[np.ndarray, " steps"], like_first: bool) -> float:
    """The mean of those that are nearly the median, in which the rounding of times cancels."""
    middle = spacings[0] if like_first else np.quantile(spacings, 0.5, method="lower")
    return float(spacings.mean(where=np.abs(spacings / middle - 1) <= UNEVEN))


def times_of_all(rows: Int[np.ndarray, " time"], t: Float[np.ndarray, " time"]) -> np.ndarray:
    return np.interp(np.arange(rows[-1] + 1), rows, t)


def spread_over(rows: Int[np.ndarray, " time"], x: Float[Array | np.ndarray, "time ..."]) -> Any:
    """With NaN in every other row."""
    shape = (rows[-1] + 1, *x.shape[1:])
    if is_traced(x):
        return jnp.full(shape, jnp.nan).at[rows].set(x)
    filled = np.full(shape, np.nan)
    filled[rows] = x
    return filled
