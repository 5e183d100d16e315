"""Records as the search sees them: free of their units, their levels and their columns' order."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Bool, Complex, Float

from .._inputs.even_rows import row_numbers
from .._inputs.frame import Frame
from .._inputs.record import Record
from .clock import common_clock, end_to_end
from .request import Request
from .series import refuse_copies, values_in

_STEP_TOLERANCE = 0.1  # how far a record's own step may be from the table's, as a share of that
_FAR = 20  # standard deviations from zero, past which powers of a series cancel badly


@dataclasses.dataclass(frozen=True)
class Table:
    """Columns of mean 0 and variance 1: the series that have equations, and then the inputs.

    The records follow one another, at times `t` that count the usual `step` from a new year. A
    record's own column is `mean` + `spread` × `values`, plus its level and its cycles.
    """

    names: tuple[str, ...]
    inputs: tuple[str, ...]
    t: Float[np.ndarray, " time"]
    times: Float[np.ndarray, " time"]  # the same in the `frame`, each in its own record's time
    starts: Bool[np.ndarray, " time"]  # each record's first row
    values: Float[np.ndarray, "time columns"]
    mean: Float[np.ndarray, " columns"]
    spread: Float[np.ndarray, " columns"]
    step: float
    frame: Frame
    has_levels: bool
    levels: Float[np.ndarray, "records columns"]
    frequencies: Float[np.ndarray, " waves"]
    amplitudes: Complex[np.ndarray, "waves columns"]  # of exp(2πi frequency time), in its real part

    @classmethod
    def of(cls, records: list[Record], request: Request = Request()) -> "Table":
        times, frame = common_clock(records)
        each = {name: values_in(records, name, request) for name in records[0].variables}
        names = sorted(each, key=lambda x: (x in request.inputs, _roughness(np.hstack(each[x]))))
        x = np.stack([np.hstack(each[name]) for name in names], 1)
        refuse_copies(tuple(names), x)

        n, lengths = len(names) - len(request.inputs), [len(t) for t in times]
        t = np.concatenate(times)
        step = float(np.median([_spacing(t, series) for series in x.T[:n]]))
        logarithms = tuple(name for name in each if name in request.log + frame.logarithms)
        scales = tuple(pair for pair in frame.scales if pair[0] not in logarithms)
        table = cls(
            names=tuple(names[:n]),
            inputs=tuple(names[n:]),
            t=end_to_end(times, frame, step),
            times=t,
            starts=np.isin(np.arange(len(t)), np.cumsum([0, *lengths])),
            values=x,
            mean=np.zeros(len(names)),
            spread=np.ones(len(names)),
            step=step,
            frame=dataclasses.replace(frame, scales=scales, logarithms=logarithms),
            has_levels=len(records) > 1,
            levels=np.zeros((len(records), len(names))),
            frequencies=np.zeros(0),
            amplitudes=np.zeros((0, len(names)), complex),
        )
        return table.standardised(x)

    def standardised(self, values: Float[np.ndarray, "time columns"]) -> "Table":
        """With these for its values, once their means, levels and spreads are taken out."""
        mean = np.nanmean(values, 0)
        levels = self.record_means(values - mean) if self.has_levels else 0 * self.levels
        values = values - mean - levels[self.records]
        spread = np.nanstd(values, 0)
        return dataclasses.replace(
            self,
            values=values / spread,
            mean=self.mean + self.spread * mean,
            spread=self.spread * spread,
            levels=self.levels + self.spread * levels,
        )

    def pooled(self) -> "Table":
        """With one level for all the records."""
        values = self.values + (self.levels / self.spread)[self.records]
        return dataclasses.replace(self, has_levels=False, levels=0 * self.levels).standardised(
            values
        )

    def only(self, rows: Bool[np.ndarray, " time"]) -> "Table":
        """With these rows, among which is the first of any record that they are from."""
        kept = {key: getattr(self, key)[rows] for key in ("t", "times", "starts", "values")}
        return dataclasses.replace(self, **kept)

    def record_means(self, x: Float[np.ndarray, "time k"]) -> Float[np.ndarray, "records k"]:
        """Zero where a record has no sample."""
        first = np.flatnonzero(self.starts)
        counts = np.add.reduceat(np.isfinite(x), first, dtype=int)
        return np.add.reduceat(np.nan_to_num(x), first) / np.maximum(counts, 1)

    def thinned(self, stride: int) -> "Table":
        """With every so many rows of each record, and a step to match."""
        table = self.only((np.arange(len(self.t)) - self._first_rows) % stride == 0)
        return dataclasses.replace(table, t=table.t / stride, step=self.step * stride)

    def at_one_rate(self) -> "Table":
        """If most of the span is sampled coarsely, with any finer stretch thinned to match. A test
        that weighs all rows alike would otherwise see little but that stretch."""
        dt = np.nan_to_num(self.dt, posinf=0)
        ordered = np.sort(dt)
        usual = ordered[np.searchsorted(np.cumsum(ordered), self.span / 2)]
        coarse = dt > usual / 2
        if usual < 3 or (coarse[1:] & coarse[:-1]).sum() < 30:  # outages do not follow each other
            return self
        bins = np.rint(self.elapsed / usual)
        return self.only(self.starts | (np.diff(bins, prepend=0) != 0))

    @property
    def columns(self) -> tuple[str, ...]:
        return self.names + self.inputs

    @property
    def z(self) -> Float[np.ndarray, "time n"]:
        return self.values[:, : len(self.names)]

    @property
    def records(self) -> np.ndarray:
        """The record that each row is from."""
        return np.cumsum(self.starts) - 1

    @property
    def _first_rows(self) -> np.ndarray:
        return np.flatnonzero(self.starts)[self.records]

    @property
    def elapsed(self) -> Float[np.ndarray, " time"]:
        """Since the start of each row's own record."""
        return self.t - self.t[self._first_rows]

    @property
    def dt(self) -> Float[np.ndarray, " time-1"]:
        """Infinite from one record to the next."""
        return np.where(self.starts[1:], np.inf, np.diff(self.t))

    @property
    def span(self) -> float:
        return float(self.dt.sum(where=~self.starts[1:]))

    @property
    def year(self) -> float:
        """In steps."""
        return (self.frame.year or np.inf) / self.step

    @property
    def years(self) -> Float[np.ndarray, " time"]:
        return self.t / self.year

    @property
    def counts(self) -> Float[np.ndarray, " n"]:
        return np.isfinite(self.z).sum(0)

    @property
    def spacings(self) -> Float[np.ndarray, " n"]:
        return np.array([_spacing(self.t, series) for series in self.z.T])

    @property
    def usual_intervals(self) -> Float[np.ndarray, " n"]:
        """Each series' mean spacing, but for its longest few gaps."""
        each = [np.sort(np.diff(self.t[np.isfinite(series)])) for series in self.z.T]
        return np.array([x[: int(0.8 * len(x)) + 1].mean() for x in each])

    @property
    def persistences(self) -> Float[np.ndarray, " n"]:
        """About each series' correlation from one of its samples to the next."""
        return 1 - np.array([_roughness(series) for series in self.z.T]) / 2

    @property
    def origin(self) -> Float[np.ndarray, " columns"]:
        """Zero, or for a column that is far from it, a round number near its mean."""
        power_of_ten = 10.0 ** np.floor(np.log10(self.spread))
        return np.where(
            np.abs(self.mean) > _FAR * self.spread,
            np.round(self.mean / power_of_ten) * power_of_ten,
            0,
        )

    @property
    def shift(self) -> Float[np.ndarray, " columns"]:
        """What to add to `values` to measure them from the `origin`."""
        return (self.mean - self.origin) / self.spread

    @functools.cached_property
    def states(self) -> tuple[Float[np.ndarray, " some"], Float[np.ndarray, "some columns"]]:
        """The years and values of some rows across the record, with the mean in any gap."""
        rows = np.unique(np.linspace(0, len(self.t) - 1, 127).astype(int))
        return self.years[rows], np.nan_to_num(self.values[rows])

    def has_even_rows(self, step: float | None) -> bool:
        """Whether a discrete model with this `step` would take every record."""
        for t in np.split(self.times, np.flatnonzero(self.starts)[1:]):
            try:
                rows = row_numbers(t, self.frame, step, str)
            except ValueError:
                return False
            missing, own_step = rows[-1] >= len(t), np.ptp(t) / rows[-1]
            if (missing and self.inputs) or abs(own_step / self.step - 1) > _STEP_TOLERANCE:
                return False
        return True


def _spacing(t: Float[np.ndarray, " time"], x: Float[np.ndarray, " time"]) -> float:
    steps = np.diff(t[np.isfinite(x)])
    return float(np.median(steps[steps > 0]))


def _roughness(x: Float[np.ndarray, " time"]) -> float:
    return float(np.mean(np.diff(x[np.isfinite(x)]) ** 2) / np.nanvar(x))
