"""Cycles of a fixed period: finding them, and taking them out of a table."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from .._inputs.frame import Frame
from .candidates import Candidates
from .lines import Forecast, forecasts_of, solve, waves_at
from .request import Request
from .series import WHEN_READ
from .table import Table

_CALENDAR = "day", "week", "year"
_MOST_CYCLES, _MOST_HARMONICS = 6, 12
_ALL_OF_IT = 1e-6  # a share of variance that is as good as none


class Cycle(NamedTuple):
    """In the table's frame."""

    period: float
    harmonics: int

    @property
    def frequencies(self) -> list[float]:
        return [k / self.period for k in range(1, self.harmonics + 1)]

    def words(self, frame: Frame) -> str:
        """Its period, as `cycles` takes it."""
        if frame.year is None:
            return f"{self.period:.5g}"
        units = "year", "week", "day", "hour", "minute", "second"
        counts = {word: self.period / length_of(word, frame) for word in units}
        whole = [word for word, count in counts.items() if abs(count - 1) < 1e-6]
        enough = [word for word, count in counts.items() if count > 1.5 and word != "week"]
        word = [*whole, *enough, "second"][0]
        return f"1 {word}" if whole else f"{counts[word]:.5g} {word}s"


def length_of(word: str, frame: Frame) -> float:
    return (frame.year or math.inf) / (Frame(time_unit=word).year or 1)


class Finder:
    """It keeps the `cycles` that have been added."""

    def __init__(self, table: Table, candidates: Candidates, alpha: float):
        self.table, self.seasonal = table, candidates.seasonal
        self.forecasts = forecasts_of(table, candidates)
        self.level = alpha / max(len(self.forecasts), 1)
        self.longest = table.elapsed.max() * table.step
        self.highest = 0.501 / (table.spacings.max() * table.step)
        self.cycles: list[Cycle] = []

    def _p_value(self, frequency: float) -> float:
        return min((x.p_value(frequency) for x in self.forecasts), default=1.0)

    def _is_new(self, frequency: float) -> bool:
        """Whether it can be told from the cycles so far, and from `seasonal`'s harmonics."""
        taken = [x for cycle in self.cycles for x in cycle.frequencies]
        if self.seasonal:
            year = length_of("year", self.table.frame)
            taken += [k / year for k in range(1, self.seasonal + 1)]
        return all(abs(frequency - x) * self.longest > 0.5 for x in taken)

    def add(self, period: float) -> Cycle:
        """With its harmonics, up to the last that shows before two in a row do not."""
        harmonics, self.forecasts = 1, [x.with_waves([1 / period]) for x in self.forecasts]
        for k in range(2, min(_MOST_HARMONICS, int(self.highest * period)) + 1):
            if (
                k <= harmonics + 2
                and self._is_new(k / period)
                and self._p_value(k / period) < 3 * self.level
            ):
                more = [j / period for j in range(harmonics + 1, k + 1)]
                harmonics, self.forecasts = k, [x.with_waves(more) for x in self.forecasts]
        self.cycles.append(Cycle(period, harmonics))
        return self.cycles[-1]

    def find(self) -> list[Cycle]:
        """Those of the calendar first, which need less proof since there are few to choose from."""
        before = len(self.cycles)
        for period in (length_of(word, self.table.frame) for word in _CALENDAR):
            possible = 1 / self.highest <= period <= self.table.span * self.table.step / 1.5
            if possible and self._is_new(1 / period):
                first = [k / period for k in (1, 2) if k / period <= self.highest]
                if min(map(self._p_value, first)) < self.level / 6:
                    self.add(period)
        while len(self.cycles) < _MOST_CYCLES and (frequency := self._strongest_line()):
            self.add(1 / frequency)
        return self.cycles[before:]

    def _strongest_line(self) -> float | None:
        level = self.level / (3 * self.highest * self.longest)  # since a peak may lie anywhere
        for view in (lambda x: x, Forecast.without_past):
            peaks = [(*peak, x) for x in self.forecasts for peak in self._peaks(view(x))]
            for _, frequency, forecast in sorted(peaks, key=lambda x: -x[0])[:2]:
                frequency = view(forecast).sharpened(frequency)
                if forecast.p_value(frequency) < level:
                    return self._rounded(forecast.sharpened(frequency), forecast)
        return None

    def _peaks(self, forecast: Forecast) -> list[tuple[float, float]]:
        """The two highest that could be a new cycle."""
        possible = [
            (height, frequency)
            for height, frequency in forecast.peaks(self.table.step, 3 / self.longest, self.highest)
            if self._is_new(frequency)
        ]
        return possible[:2]

    def _rounded(self, frequency: float, forecast: Forecast) -> float:
        """To a period of whole steps, if that fits about as well."""
        rounded = 1 / (self.table.step * round(1 / (frequency * self.table.step)))
        loss = len(forecast.y) * np.log(forecast.squares(rounded) / forecast.squares(frequency))
        return rounded if loss < 7 else frequency


def cycles_of(table: Table, candidates: Candidates, request: Request) -> tuple[list[Cycle], ...]:
    """Those to model, and those that show though the user's `cycles` leaves them out."""
    finder = Finder(table.at_one_rate(), candidates, request.alpha)
    stated = [finder.add(_checked(period, table)) for period in request.cycles or ()]
    if name := _all_cycle(table, stated):
        raise ValueError(
            f"The series {name!r} is nothing but the cycles in `cycles`, so its links cannot be "
            f"told from those. Leave out its period, or leave it out {WHEN_READ}."
        )
    found = finder.find()
    if _all_cycle(table, stated + found):  # that series stands for them
        found = []
    return (found, []) if request.cycles is None else (stated, found)


def cycle_in_one_record(table: Table, request: Request) -> Cycle | None:
    """One that is left in the longest of several, once those that all share are out."""
    lengths = np.bincount(table.records)
    if len(lengths) == 1:
        return None
    for record in np.argsort(-lengths)[:3]:
        alone = table.only(table.records == record)
        candidates = Candidates(len(table.names), 1, request.seasonal, len(table.inputs))
        if alone.counts.min() <= 30:
            continue
        if found := Finder(alone, candidates, request.alpha / 30).find():
            return found[0]
    return None


def _checked(period: float, table: Table) -> float:
    steps, words = period / table.step, Cycle(period, 1).words(table.frame)
    hint = " For dates, write it in words, as in '1 day'." if table.frame.year else ""
    if steps < 1.99 * table.spacings.min():
        raise ValueError(
            f"`cycles` has a period of {words}, which is under two samples, so the record cannot "
            f"show it. Leave it out.{hint}"
        )
    if steps > 1.05 * (table.span + 1):
        raise ValueError(
            f"`cycles` has a period of {words}, which is longer than the record. Leave it "
            f"out.{hint}"
        )
    return period


def _fitted(table: Table, cycles: list[Cycle]) -> tuple[np.ndarray, np.ndarray]:
    """Each column's amplitudes beside a level for each record, and what they leave of it."""
    waves = waves_at(table.times, [x for cycle in cycles for x in cycle.frequencies])
    amplitudes = []
    for x in table.values.T:
        seen = np.isfinite(x)
        centred = waves - table.record_means(np.where(seen[:, None], waves, np.nan))[table.records]
        amplitudes.append(solve(centred[seen], x[seen]))
    return np.transpose(amplitudes), table.values - waves @ np.transpose(amplitudes)


def _all_cycle(table: Table, cycles: list[Cycle]) -> str | None:
    """A column of which they leave nothing."""
    if not cycles:
        return None
    rest = _fitted(table, cycles)[1]
    left = np.nanvar(rest - table.record_means(rest)[table.records], 0)
    return table.columns[left.argmin()] if left.min() < _ALL_OF_IT else None


def without_cycles(table: Table, cycles: list[Cycle]) -> Table:
    if not cycles:
        return table
    amplitudes, rest = _fitted(table, cycles)
    cosines, sines = np.split(amplitudes * table.spread, 2)
    frequencies = np.array([x for cycle in cycles for x in cycle.frequencies])
    table = dataclasses.replace(table, frequencies=frequencies, amplitudes=cosines - 1j * sines)
    return table.standardised(rest)
