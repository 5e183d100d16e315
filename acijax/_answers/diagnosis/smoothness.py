"""Whether a series is too smooth to be samples of a noisy path.

The likelihood reads every parameter off the increments, so smoothing biases them all.
"""

from collections.abc import Sequence

import numpy as np

from ..._base.names import listing
from ..._inputs.model import Model
from ..._inputs.record import Record
from ..._inputs.sampled import counts_of, is_discrete
from ..._inputs.times import exact_times
from ..._problems.path.equations import USE_SAMPLED


def interpolation_remedy(*, sampled: bool) -> str:
    if sampled:
        return "Use only the original samples, with NaN wherever there was none."
    return f"{USE_SAMPLED} on the original samples."


def may_be_smoothed(model: Model, names: Sequence[str]) -> list[str]:
    """A discrete model may be as smooth as it likes, and counts repeat by nature."""
    return [] if is_discrete(model) else [x for x in names if x not in counts_of(model)]


def smoothness_doubts(
    records: Sequence[Record], names: Sequence[str], *, sampled: bool
) -> list[str]:
    """A `sampled` model can explain a smooth series, but not straight lines."""
    kinds = {name: {smoothing_of(record, name, sampled) for record in records} for name in names}
    messages = {
        "interpolated": "seems interpolated, which biases every estimate and shrinks its "
        f"error. {interpolation_remedy(sampled=sampled)}",
        "smooth": "is smoother from step to step than noise would leave it, as means over a "
        f"period, filtered or widely spaced samples are. That biases every estimate. {USE_SAMPLED} "
        "on unfiltered samples, with `averaged` for means.",
    }
    doubts = []
    for kind, message in messages.items():
        if affected := [name for name in names if kind in kinds[name]]:
            doubts.append(f"The series {listing(affected)} {message}")
    return doubts


def smoothing_of(record: Record, name: str, sampled: bool) -> str | None:
    """Noise makes successive changes of slope correlate by -1/2, a mean or filter by about
    0, and a spline by nearly 1. Straight lines between knots leave most of them zero."""
    times, x = exact_times(record.t, record._residual), np.asarray(record[name], float)
    dt = np.diff(times[~np.isnan(x)])
    slopes = np.diff(x[~np.isnan(x)]) / dt
    moving = slopes[1:] != 0
    if moving.sum() < 30:
        return None
    # In the units that noise would give them, so that closer samples do not outweigh the rest.
    unit = np.sqrt(1 / dt[1:] + 1 / dt[:-1])
    bends, steepness = np.diff(slopes) / unit, np.abs(slopes[1:]) / unit

    # A wild value makes three large bends, which must not decide for the whole series.
    cap = 3 * np.sort(np.abs(bends))[-7]
    tamed = np.clip(bends, -cap, cap)
    power = tamed @ tamed
    correlation = tamed[1:] @ tamed[:-1] / power if power else 1
    smooth = correlation >= -0.5 + max(0.3, 3 / np.sqrt(len(bends)))

    # A bend counts as none if it is small both beside the other bends and beside its own slope.
    # The first alone would hold of a quiet stretch, and the second of a smooth series.
    usual = np.sqrt(power / len(bends)) if smooth else np.quantile(np.abs(bends), 0.97) / 2
    negligible = np.maximum(0.02 * np.minimum(usual, 2 * steepness), 1e-9 * steepness)
    straight = np.mean((np.abs(bends) <= negligible)[moving])
    if straight > (0.25 if smooth else 0.5) or (correlation > 0.6 and not sampled):
        return "interpolated"
    return "smooth" if smooth and not sampled else None
