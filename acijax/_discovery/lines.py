"""Lines in a series' spectrum.

A cycle is one. An oscillation of the system's own is not, since its phase wanders. So a line must
stand out of what is left once the rows before have had their say.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .candidates import Candidates
from .clock import Times
from .table import Table

_NEIGHBOURS = 24  # the frequencies on each side of a line that give the level of the noise
_OWN_LAGS = 3
_LONGEST_TRANSFORM = 2**22


def waves_at(t: Times, frequencies: list[float]) -> Float[np.ndarray, "time waves"]:
    """The cosines, and then the sines."""
    angles = 2 * np.pi * (np.outer(t, frequencies) % 1)
    return np.hstack([np.cos(angles), np.sin(angles)])


def solve(design: np.ndarray, y: np.ndarray) -> np.ndarray:
    """A wave that the times cannot show, as the sine at half their rate, gets zero."""
    return np.linalg.lstsq(design.T @ design, design.T @ y, rcond=1e-11)[0]


class Forecast(NamedTuple):
    """One series' regression on what came before it, and on the cycles that are known."""

    t: Times
    design: Float[np.ndarray, "time k"]
    y: Float[np.ndarray, " time"]
    resolution: float  # in frequency
    waves: int = 0  # the last columns of the design

    def with_waves(self, frequencies: list[float]) -> "Forecast":
        design = np.hstack([self.design, waves_at(self.t, frequencies)])
        return self._replace(design=design, waves=self.waves + 2 * len(frequencies))

    def without_past(self) -> "Forecast":
        """The past forecasts a strong cycle so well that its line is gone from the residuals."""
        columns = self.design.shape[1]
        return self._replace(design=self.design[:, [0, *range(columns - self.waves, columns)]])

    def sharpened(self, frequency: float) -> float:
        """The best one near this."""
        from scipy.optimize import minimize_scalar

        width = 1 / np.ptp(self.t)
        best = minimize_scalar(
            lambda x: self.squares(frequency + x * width),
            bounds=(-0.3, 0.3),
            options={"xatol": 1e-4},
        )
        return frequency + best.x * width  # pyright: ignore[reportAttributeAccessIssue]

    def residuals(self) -> Float[np.ndarray, " time"]:
        return self.y - self.design @ solve(self.design, self.y)

    def squares(self, frequency: float) -> float:
        """That a wave would leave."""
        return float((self.with_waves([frequency]).residuals() ** 2).sum())

    def p_value(self, frequency: float) -> float:
        """Of a wave, beside the power that is left at the frequencies around it."""
        from scipy.special import fdtrc

        before, after = self.residuals(), self.with_waves([frequency]).residuals()
        turns = 2j * np.pi * (self.t - self.t[0])
        wave, further = after * np.exp(frequency * turns), np.exp(self.resolution * turns)
        powers = []
        for step in (further, further.conj()):
            shifted = wave
            for _ in range(min(_NEIGHBOURS, len(after) // 8 + 1)):
                shifted = shifted * step
                powers.append(abs(shifted.sum()) ** 2)
        spare = max(len(after) - self.design.shape[1] - 2, 1)
        level = max(np.mean(powers), after @ after / 2) / spare + 1e-300
        gain = max(before @ before - after @ after, 0) / 2
        return float(fdtrc(2, min(2 * len(powers), spare), gain / level))

    def peaks(self, step: float, lowest: float, highest: float) -> list[tuple[float, float]]:
        """The height and the frequency of the highest few in the periodogram of its residuals."""
        from scipy.fft import next_fast_len, rfft
        from scipy.signal import find_peaks

        ticks = (self.t - self.t.min()) / step
        fineness = 1 if np.abs(ticks - np.rint(ticks)).max() < 0.05 else 4
        ticks = np.rint(fineness * ticks).astype(int)
        if 4 * ticks.max() > _LONGEST_TRANSFORM:
            return []
        e, size = self.residuals(), int(next_fast_len(4 * ticks.max() + 4))  # pyright: ignore
        power = np.abs(np.asarray(rfft(np.bincount(ticks, e), size))) ** 2 / (e @ e + 1e-300)
        frequencies = np.arange(len(power)) * fineness / (size * step)
        places = find_peaks(np.append(power, 0))[0]
        places = places[(lowest < frequencies[places]) & (frequencies[places] <= highest)]
        places = places[np.argsort(-power[places])[:8]]
        return [(float(power[k]), float(frequencies[k])) for k in places]


def forecasts_of(table: Table, candidates: Candidates) -> list[Forecast]:
    """Every term of the row before has its say if there are few, with a gap held at the last value.
    So do the inputs, which may have cycles of their own."""
    rows = np.arange(len(table.t))[:, None]
    latest = np.maximum.accumulate(np.where(np.isnan(table.values), 0, rows), 0)
    held = np.nan_to_num(np.take_along_axis(table.values, latest, 0))
    few = candidates.count <= min(60, table.counts.min() / 8)
    resolution, forecasts = 1 / (table.elapsed.max() * table.step), []
    for x in table.z.T:
        (seen,) = np.nonzero(np.isfinite(x))
        if len(seen) <= _OWN_LAGS:
            continue
        windows = np.lib.stride_tricks.sliding_window_view(seen, _OWN_LAGS + 1)
        windows = windows[table.records[windows[:, 0]] == table.records[windows[:, -1]]]
        j = windows[:, -1]
        terms = candidates.at(table.years[j - 1], held[j - 1]) if few else np.ones((len(j), 1))
        design = np.hstack([terms, x[windows[:, :-1]], held[j, candidates.n :]])
        if len(j) > 2 * design.shape[1] + 10:
            forecast = Forecast(table.times[j], design, x[j], resolution)
            # A wild sample would lift the whole spectrum.
            e = forecast.residuals()
            tamed = np.clip(e, *np.array([-2, 2]) * np.quantile(np.abs(e), 0.97))
            forecasts.append(forecast._replace(y=x[j] - e + tamed))
    return forecasts
