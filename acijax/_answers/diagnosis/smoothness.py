"""Whether a series is too smooth to be samples of a noisy path.

The likelihood reads every parameter off the increments, so smoothing biases them all.
"""

from collections.abc import Sequence

import numpy as np

from ..._base.names import listing
from ..._inputs.record import Record
from ..._inputs.times import exact_times
from ..._problems.path.equations import USE_SAMPLED


def smoothness_doubts(
    records: Sequence[Record], names: Sequence[str], *, sampled: bool
) -> list[str]:
    """A `sampled` model can explain a smooth series, but not straight lines."""
    kinds = {name: {smoothing_of(record, name, sampled) for record in records} for name in names}
    messages = {
        "interpolated": "seems interpolated, which biases every estimate and shrinks its "
        f"error. {USE_SAMPLED} on the original samples.",
        "smooth": "is smoother from step to step than noise would leave it, as means over a "
        f"period, filtered or widely spaced samples are. That biases every estimate. {USE_SAMPLED} "
        "on unfiltered samples, with `averaged` for means.",
    }
    found = {kind: [name for name in names if kind in kinds[name]] for kind in messages}
    return [f"The series {listing(found[kind])} {messages[kind]}" for kind in found if found[kind]]


def smoothing_of(record: Record, name: str, sampled: bool) -> str | None:
    """Noise makes successive changes of slope correlate by -1/2, a mean or filter by about
    0, and a spline by nearly 1. Straight lines between knots leave most of them zero."""
    times, x = exact_times(record.t, record._residual), np.asarray(record[name], float)
    slopes = np.diff(x[~np.isnan(x)]) / np.diff(times[~np.isnan(x)])
    bends, moving = np.diff(slopes), slopes[1:] != 0
    if moving.sum() < 30:
        return None
    power = bends @ bends
    correlation = bends[1:] @ bends[:-1] / power if power else 1
    smooth = correlation >= -0.5 + max(0.3, 3 / np.sqrt(len(bends)))
    # Beside a few wild values, every other bend would look like none.
    size = np.sqrt(power / len(bends)) if smooth else np.quantile(np.abs(bends), 0.97) / 2
    straight = np.mean(np.abs(bends[moving]) <= 0.02 * size)
    if straight > (0.25 if smooth else 0.5) or (correlation > 0.6 and not sampled):
        return "interpolated"
    return "smooth" if smooth and not sampled else None
