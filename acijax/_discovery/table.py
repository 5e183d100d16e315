"""A record as the search sees it: free of its units, its offsets and its columns' order."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Float

from .._base.names import listing
from .._inputs.frame import Frame
from .._inputs.record import Record
from .._inputs.times import exact_times, locator

_FAR = 20  # standard deviations from zero, past which powers of a series cancel badly


@dataclasses.dataclass(frozen=True)
class Table:
    """Series of mean 0 and variance 1, at times `t` that count the usual `step` from a new year."""

    names: tuple[str, ...]
    t: Float[np.ndarray, " time"]
    z: Float[np.ndarray, "time n"]
    mean: Float[np.ndarray, " n"]
    spread: Float[np.ndarray, " n"]
    step: float
    frame: Frame  # the model's

    @classmethod
    def of(cls, record: Record) -> "Table":
        t, frame = _clock(record)
        x = np.stack([_checked(record, name) for name in record.variables], 1)
        mean, spread = np.nanmean(x, 0), np.nanstd(x, 0)
        z = (x - mean) / spread
        order = np.argsort([_roughness(series) for series in z.T])
        step = float(np.median([_spacing(t, series) for series in z.T]))
        start = t[0] if frame.year is None else t[0] // frame.year * frame.year
        names = tuple(record.variables[i] for i in order)
        return cls(names, (t - start) / step, z[:, order], mean[order], spread[order], step, frame)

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
    def memories(self) -> Float[np.ndarray, " n"]:
        """About each series' correlation from one of its samples to the next."""
        return 1 - np.array([_roughness(series) for series in self.z.T]) / 2

    @property
    def origin(self) -> Float[np.ndarray, " n"]:
        """Zero, or for a series that is far from it, a round number near its mean."""
        power_of_ten = 10.0 ** np.floor(np.log10(self.spread))
        return np.where(
            np.abs(self.mean) > _FAR * self.spread,
            np.round(self.mean / power_of_ten) * power_of_ten,
            0,
        )

    @property
    def shift(self) -> Float[np.ndarray, " n"]:
        """What to add to `z` to measure it from the `origin`."""
        return (self.mean - self.origin) / self.spread

    @functools.cached_property
    def states(self) -> tuple[Float[np.ndarray, " some"], Float[np.ndarray, "some n"]]:
        """The years and values of some rows across the record, with the mean in any gap."""
        rows = np.unique(np.linspace(0, len(self.t) - 1, 127).astype(int))
        return self.years[rows], np.nan_to_num(self.z[rows])

    def refuse_copies(self) -> None:
        """Of one series by another, and then by a sum of others."""
        known = np.isfinite(self.z)
        pairs = [] if known.all() else zip(*np.triu_indices(len(self.names), 1), strict=True)
        for group in [*map(list, pairs), list(range(len(self.names)))]:
            z = self.z[:, group][known[:, group].all(1)]
            if len(z) < len(group) + 5 or not z.std(0).all():
                continue
            eigenvalues, eigenvectors = np.linalg.eigh(np.atleast_2d(np.corrcoef(z.T)))
            if eigenvalues[0] < 1e-7:
                names = [self.names[i] for i in np.compress(abs(eigenvectors[:, 0]) > 1e-2, group)]
                raise ValueError(
                    f"The series {listing(sorted(names))} duplicate each other: one is a copy of "
                    "the rest, or a sum of them, in other units at most. Leave one out, with "
                    "`columns`."
                )


def _spacing(t: Float[np.ndarray, " time"], x: Float[np.ndarray, " time"]) -> float:
    return float(np.median(np.diff(t[np.isfinite(x)])))


def _roughness(x: Float[np.ndarray, " time"]) -> float:
    return float(np.mean(np.diff(x[np.isfinite(x)]) ** 2))


def _clock(record: Record) -> tuple[Float[np.ndarray, " time"], Frame]:
    """The times and the frame of the model. Months are equal twelfths of a record's year, which
    makes days unequal, so days count toward a year of fixed length instead."""
    t = exact_times(record.t, record._residual)
    frame = record._frame
    if frame.origin is not None and frame.duration() == (1, "year"):
        first = int(frame.years(t[:1])[0])
        elapsed = dataclasses.replace(frame, time_unit="365.2425 days", origin=first)
        other = elapsed.times(frame.dates(t))
        if np.diff(other).min() > 0 and _unevenness(other) < _unevenness(t) - 1e-4:
            t, frame = other, elapsed
    return t, dataclasses.replace(frame, origin=None, foreign=False)


def _unevenness(t: Float[np.ndarray, " time"]) -> float:
    """How far the steps are from whole multiples of the usual one."""
    ratios = np.diff(t) / np.median(np.diff(t))
    return float(np.abs(ratios - np.round(ratios)).mean())


def _checked(record: Record, name: str) -> Float[np.ndarray, " time"]:
    x = np.asarray(record[name], np.float64)
    remedy = "Leave it out, with `columns`."
    if np.isinf(x).any():
        where = locator(record.t, record._frame)(int(np.isinf(x).argmax()))
        raise ValueError(f"The series {name!r} is infinite {where}. Mark a gap with NaN.")
    known = np.isfinite(x)
    if known.sum() < 4:
        raise ValueError(
            f"The record is too short: {name!r} has only {known.sum()} samples. Supply a longer "
            "one, or leave that series out, with `columns`."
        )
    rounding = 4 * np.finfo(record[name].dtype).eps * np.abs(x[known]).max()
    if np.ptp(x[known]) <= rounding:
        raise ValueError(f"The series {name!r} is constant, so it tells nothing. {remedy}")
    if np.abs(np.diff(x[known], 2)).max() <= rounding:
        raise ValueError(
            f"The series {name!r} changes by a constant at each row, as a counter does. {remedy}"
        )
    return x
