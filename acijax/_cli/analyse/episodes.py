"""The peaks of a link's ACI: how high chance would take them, and what to beware of in each."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import brentq
from scipy.signal import find_peaks, peak_widths
from scipy.stats import norm

from ..._answers.diagnosis.statistics import usual_size
from ..._answers.results import ACIResult, CIRResult

CHANCE = 0.05  # that a record from the model rises above the level anywhere
_EPISODES = 5
_WILD = 0.01  # the chance that a right model's record has a sample that is called wild


class Wild(NamedTuple):
    """A sample of the effect that the model cannot explain, even given the other series."""

    sample: int
    innovation: float


class Episode(NamedTuple):
    """A peak of ACI, and the stretch around it in which ACI is above half of that."""

    peak: int
    start: int
    end: int
    wild: Wild | None


def chance_level(result: ACIResult) -> Float[np.ndarray, " time"]:
    """The level that ACI crosses in a share `CHANCE` of the model's own records.

    Under the model the smoother moves the cause's mean by a Gaussian amount, and ACI's signal is
    its expected value times the square of that amount in standard deviations. The rate at which a
    rough Gaussian sequence crosses a high level is Siegmund's.
    """
    filter, smoother = result.filter, result.smoother
    variances = np.asarray(filter.cov - smoother.cov)[:, 0, 0]
    moving = variances > 1e-9 * np.asarray(filter.cov)[:, 0, 0]
    z = np.asarray(smoother.mean - filter.mean)[moving, 0] / np.sqrt(variances[moving])
    roughness = min((np.diff(z) ** 2).sum() / (z @ z + 1e-300), 2)  # 2 (1 - their correlation)

    def excess_crossings(u: float) -> float:
        half = u * np.sqrt(roughness) / 2 + 1e-6
        overshoot = (norm.cdf(half) - 0.5) / half / (half * norm.cdf(half) + norm.pdf(half))
        crossings = len(z) * roughness * u * norm.pdf(u) * overshoot
        return float(crossings + 2 * norm.sf(u) + np.log1p(-CHANCE))

    level: float = brentq(excess_crossings, 1.5, 10)  # pyright: ignore[reportAssignmentType]
    dispersion = np.asarray(result.dispersion)
    return dispersion + level**2 * np.maximum(np.asarray(result.expected) - dispersion, 0)


def episodes_of(
    result: ACIResult, ranges: CIRResult, innovations: Float[np.ndarray, " time"], delay: int
) -> list[Episode]:
    """The highest first. `innovations` are the effect's, and `delay` is in rows."""
    t, value, reaches = map(np.asarray, (result.t, result.value, ranges.objective))
    # The first range's worth is the filter's spin-up from its prior.
    first = np.searchsorted(t, t[0] + reaches[0])
    peaks = first + find_peaks(value[first:], distance=max(2, len(t) // 40))[0]
    peaks = peaks[np.argsort(-value[peaks])[:_EPISODES]]
    whole = value[peaks], np.zeros_like(peaks), np.full_like(peaks, len(t) - 1)
    *_, starts, ends = peak_widths(value, peaks, prominence_data=whole)

    seen = innovations[~np.isnan(innovations)]
    limit = norm.isf(_WILD / 2 / len(seen)) * max(usual_size(seen), 1)
    sizes, episodes = np.nan_to_num(np.abs(innovations)), []
    for peak, start, end in zip(peaks.tolist(), starts, ends, strict=True):
        # These are the samples that can have made the peak.
        last = int(np.searchsorted(t, t[peak] + reaches[peak])) + max(delay, 1)
        worst = peak + int(sizes[peak : last + 1].argmax())
        wild = Wild(worst, float(innovations[worst])) if sizes[worst] > limit else None
        episodes.append(Episode(peak, int(np.ceil(start)), int(end), wild))
    return episodes
