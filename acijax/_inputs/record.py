"""Time series on one grid of times."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._base.arrays import as_float, is_traced, replaced
from .._base.checks import warn_user
from .._base.names import Names, as_names, match_name, suggest
from .._base.printing import prints_anywhere
from .frame import Frame, same_unit
from .model import Model, variables_of
from .sampled import name_of_model, names_of
from .times import checked_times, even_times, exact_times, locator, span, split_times

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


class AbsentSeries(KeyError, ValueError):
    """A record was asked for a series that it does not hold."""

    __str__ = ValueError.__str__


class Record(eqx.Module):
    """Series sampled at common, increasing times: `Record(t, {"x": x, "y": y})`.

    `record["x"]` is one series, and `variables` are the names of all. For a record with dates, use
    `read_record` or `Record.from_pandas`.

    **Arguments:**

    - `t`: the times, whose steps may be uneven. Without `jax_enable_x64` they stay a float64 NumPy
      array, so that late times keep their steps.
    - `values`: a mapping from each name to its series, with one value for each time. NaN is a gap,
      which only a `Sampled` or a discrete model can take.
    """

    t: Float[Array, " time"]
    _series: tuple[Float[Array, " time"], ...]
    # What rounding `t` to float32 loses, as happens on entering `jit`.
    _residual: Float[Array, " time"] | None
    variables: tuple[str, ...] = eqx.field(static=True)
    _frame: Frame = eqx.field(static=True)
    # For each series that has periods of its own: how many rows each value is for, if it is a mean.
    _spans: dict[str, Float[Array, " time"]] | None = None

    def __init__(self, t: Any, values: Mapping[str, Any]):
        if not hasattr(values, "keys"):
            raise ValueError(
                "A record's values must map names to series, as in {'x': x}, not be a "
                f"{type(values).__name__}."
            )
        self.variables = as_names(list(values.keys()), "values")
        self._series = tuple(
            as_float(values[name], f"The series {name!r}") for name in self.variables
        )
        self.t, self._residual = checked_times(t)
        self._frame, self._spans = Frame(), None
        for name, series in zip(self.variables, self._series, strict=True):
            if series.shape != self.t.shape:
                raise ValueError(
                    f"The series {name!r} has shape {series.shape}, but there are "
                    f"{len(self.t)} times. Give each series one value for each time, "
                    "so that the lengths are equal."
                )

    def __getitem__(self, name: str) -> Float[Array, " time"]:
        if self._frame.foreign:
            name = match_name(name, self.variables) or name
        if name not in self.variables:
            raise AbsentSeries(
                f"The record has no series {name!r}. {suggest(name, self.variables)}"
            )
        return self._series[self.variables.index(name)]

    def __contains__(self, name: object) -> bool:
        return name in self.variables

    @prints_anywhere
    def __repr__(self) -> str:
        return f"Record({', '.join(self.variables)}; {span(self.t, self._frame)})"

    @property
    def values(self) -> dict[str, Float[Array, " time"]]:
        """Every series, by name."""
        return dict(zip(self.variables, self._series, strict=True))

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether every value is finite: false for a simulation that diverged."""
        return jnp.isfinite(jnp.stack(self._series)).all(axis=(0, -1))

    def resample(self, dt: float) -> "Record":
        """Interpolate linearly onto steps of `dt`, from the first time to the last.

        That makes up the path between samples, which biases ACI and every fitted parameter:
        `Sampled` does without. The times must be concrete, since they fix the length of the result.
        """
        if is_traced((self.t, dt)):
            raise ValueError("Resample outside `jit` and `vmap`: it changes shapes.")
        old = exact_times(self.t, self._residual)
        new = even_times(old[0], old[-1], dt)
        left = np.clip(np.searchsorted(old, new, "right") - 1, 0, len(old) - 2)
        weight = np.clip((new - old[left]) / (old[left + 1] - old[left]), 0, 1)
        # A time that falls on a sample takes nothing from its neighbour, which may be a gap.
        left, right = left + (weight > 1 - 1e-9), left + (weight > 1e-9)
        values = {
            name: (1 - weight) * series[left] + weight * series[right]
            for name, series in self.values.items()
        }
        return framed(Record(new, values), self._frame)

    def replace(self, values: Mapping[str, Any]) -> "Record":
        """With other values for some series, in the units of `record[name]`. It keeps the dates and
        units, which a new `Record(t, values)` would not have."""
        series = list(self._series)
        for name, x in values.items():
            old, x = self[name], as_float(x, f"The series {name!r}")
            if x.shape != old.shape:
                raise ValueError(
                    f"The new series {name!r} has shape {x.shape}, and not {old.shape}. Give one "
                    "value for each time."
                )
            series[self.variables.index(match_name(name, self.variables))] = x
        return replaced(self, _series=tuple(series))

    def fill_gaps(self, names: Names, *, hold: bool = False) -> "Record":
        """With the gaps in these series filled, as an input's must be.

        A gap is bridged by a straight line, or with `hold` by the value before it. Before the first
        sample and after the last, a series stays as it is there.
        """
        if is_traced(self):
            raise ValueError("Fill gaps outside `jit` and `vmap`.")
        t, filled = exact_times(self.t, self._residual), {}
        for name in as_names(names, "names"):
            x = np.asarray(self[name])
            (seen,) = np.nonzero(~np.isnan(x))
            if not seen.size:
                raise ValueError(f"The series {name!r} has no samples to fill its gaps from.")
            if hold:
                filled[name] = x[seen][np.maximum(np.searchsorted(t[seen], t, "right") - 1, 0)]
            else:
                filled[name] = np.interp(t, t[seen], x[seen])
        return self.replace(filled)

    def to_model_units(self, model: Model) -> "Record":
        """This record in the model's own time and scales.

        A dated record holds physical values: they are divided by `model.scales`, and
        its times count `model.time_unit` from 1 January of its first year. An undated
        record is taken to be in model units already. A model that `discover` learned with `log`
        takes the logarithms of either kind. `aci` and `fit` call this.
        """
        variables_of(model)
        old = self._frame
        if old.foreign:
            return _adopted(self, model).to_model_units(model)
        new = Frame.of(model, old.origin)
        if old.origin is None:
            return _converted(self, new)
        units = tuple((dict(old.units) | dict(new.units)).items())
        time_unit = new.time_unit or old.time_unit
        new = dataclasses.replace(new, time_unit=time_unit, units=units, calendar=old.calendar)
        if new.duration() != old.duration() and model._conventions.epoch is None:
            year = int(_dates(self)[0].astype("datetime64[Y]").astype(np.int64)) + 1970
            new = dataclasses.replace(new, origin=year)
        return _converted(self, new)

    @staticmethod
    def from_pandas(table: "pd.DataFrame | pd.Series", **options: Any) -> "Record":
        """From a table with times as its index or in a column. `options` are those of
        `read_record`."""
        from .._reading.read import from_memory

        return from_memory(table, "table", options)

    @staticmethod
    def from_xarray(data: "xr.Dataset | xr.DataArray", **options: Any) -> "Record":
        """From the variables that depend on time alone. `options` are those of
        `read_record`."""
        from .._reading.read import from_memory

        return from_memory(data, "dataset", options)

    def to_pandas(self) -> "pd.DataFrame":
        """A column for each series. A dated record gives dates and physical units."""
        from .._writing.records import record_to_pandas

        return record_to_pandas(self)

    def to_xarray(self) -> "xr.Dataset":
        """As `to_pandas`, along a dimension "time"."""
        from .._writing.records import record_to_xarray

        return record_to_xarray(self)


def _dates(record: Record) -> np.ndarray:
    if is_traced(record.t):
        raise ValueError(
            "Dates cannot be converted under `jit` or `vmap`. Call "
            "`record.to_model_units(model)` first."
        )
    return record._frame.dates(exact_times(record.t, record._residual))


def _converted(record: Record, new: Frame) -> Record:
    """With the times and the values that it has in another frame. Only a dated record has physical
    times and scales to convert."""
    old, dated = record._frame, new.origin is not None
    if new == old:
        return record
    series = []
    for name, x in record.values.items():
        if name in old.logarithms and name not in new.logarithms:
            x = jnp.exp(x)
        if dated:
            x = x * (old.scale(name) / new.scale(name))
        if name in new.logarithms and name not in old.logarithms:
            x = logarithm(x, name, locator(record.t, old))
        series.append(x)
    if dated and (new.duration(), new.origin) != (old.duration(), old.origin):
        record = with_spans(Record(new.times(_dates(record)), record.values), record._spans)
    return replaced(record, _series=tuple(series), _frame=new)


def logarithm(
    x: Float[ArrayLike, " time"], name: str, where: Callable[[int], str]
) -> Float[Array, " time"]:
    """Of a series that must be positive. A traced one gets an infinity where it is not, which is
    refused later, since NaN would pass for a gap."""
    if is_traced(x):
        return jnp.log(jnp.maximum(x, 0))
    x = np.asarray(x)
    if (x <= 0).any():
        j = int(np.argmax(x.ravel() <= 0))
        raise ValueError(
            f"The series {name!r} is {x.flat[j]:g} {where(j % np.atleast_1d(x).shape[-1])}, so it "
            "has no logarithm. Mark such values as gaps, or add a constant to the series, or leave "
            "it out of `log`."
        )
    return as_float(np.log(x))


def _adopted(record: Record, model: Model) -> Record:
    """A foreign record with the model's spelling of names, and its units checked."""
    known = names_of(model)
    spare = [name for name in known if name not in record.variables]
    spelled = {match_name(name, record.variables): name for name in spare}
    new = {x: x if x in known else spelled.get(x, x) for x in record.variables}
    units = tuple((new[name], unit) for name, unit in record._frame.units)
    for name, unit in units:
        if not same_unit(unit, expected := model.units.get(name, unit)):
            warn_user(
                f"The series {name!r} is labelled {unit!r}, but the model takes it to be in "
                f"{expected!r}. Convert it first, if those differ."
            )
    elapsed = record._frame.origin is None and record._frame.year and Frame.of(model).year
    if elapsed:
        t = exact_times(record.t, record._residual) * (elapsed / (record._frame.year or 1))
        record = replaced(record, **dict(zip(("t", "_residual"), checked_times(t), strict=True)))
    if record._frame.origin is None and (model.scales or (model.time_unit and not elapsed)):
        warn_user(
            f"The record has no dates, so it is taken to be in {name_of_model(model)}'s own "
            "time and scales already. If it is in physical units, give it dates or decimal years."
        )
    frame = dataclasses.replace(record._frame, units=units, foreign=False)
    return framed(renamed(record, tuple(new.values())), frame)


def check_record(record: Record) -> None:
    if not isinstance(record, Record):
        raise ValueError(
            f"Expected an `acijax.Record`, not a {type(record).__name__}. Build one "
            "with `Record(t, values)` or `Record.from_pandas`."
        )


def in_model_units(record: Record, model: Model) -> Record:
    """`record.to_model_units(model)`, for an argument that may not be a record."""
    check_record(record)
    return record.to_model_units(model)


def framed(record: Record, frame: Frame) -> Record:
    """The same numbers, read in another frame."""
    return record if frame == record._frame else replaced(record, _frame=frame)


def unchecked(t: Float[np.ndarray, " time"], values: Mapping[str, np.ndarray]) -> Record:
    """A record whose times may repeat, so that some steps have zero length."""
    times, residual = split_times(t)
    series = tuple(x.astype(jnp.result_type(float)) for x in values.values())
    fields = {"_residual": residual, "_series": series, "_frame": Frame(), "_spans": None}
    return replaced(object.__new__(Record), t=times, variables=tuple(values), **fields)


def with_spans(record: Record, spans: Mapping[str, Any] | None) -> Record:
    return replaced(record, _spans=dict(spans or {}) or None)


def spans_of(record: Record, averaged: Sequence[str]) -> dict[str, Float[Array, " time"]]:
    """For those of these series whose means are over periods of their own, and not to the next
    row."""
    return {name: x for name, x in (record._spans or {}).items() if name in averaged}


def only(record: Record, names: tuple[str, ...], averaged: Sequence[str]) -> Record:
    """Just these series and no frame: all that compiled code should depend on."""
    series = tuple(record[name] for name in names)
    spans = spans_of(record, [name for name in averaged if name in names]) or None
    return replaced(record, _series=series, variables=names, _frame=Frame(), _spans=spans)


def renamed(record: Record, names: tuple[str, ...]) -> Record:
    new = dict(zip(record.variables, names, strict=True))
    spans = record._spans and {new[name]: x for name, x in record._spans.items()}
    return replaced(record, variables=names, _spans=spans)
