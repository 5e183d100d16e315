"""The warning that ACI is far above what the model expects.

Under a right model their means are equal. This must cost `aci` next to nothing, so it
looks at a thousand samples, and goes further only if their mean is doubled.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from .._divergences.relative_entropy import RelativeEntropy
from .._numerics.indexing import gather
from .._posteriors.base import AbstractPosterior, moment_parts
from .._problems.base import AbstractProblem

_FAR = 2.0  # times the expected value
_NEGLIGIBLE = 0.005  # nats
_CHANCE = 1e-3


class MisfitSummary(NamedTuple):
    """Evenly spaced samples of the relative entropy, its expected value, and how far the
    smoother has moved each cause, in the filter's standard deviations."""

    entropy: Float[Array, " some"]
    expected: Float[Array, " some"]
    shifts: Float[Array, "some causes"]
    samples: Int[Array, " some"]  # which repeat in a short record

    @classmethod
    def of(cls, posterior: AbstractPosterior, problem: AbstractProblem) -> "MisfitSummary":
        some, focus, expected = problem.some_steps(1021), problem.focus, posterior._expected()
        filter, smoother = gather((posterior.filter, posterior.smoother), some)
        shifts = ((smoother.mean - filter.mean) / filter.std)[:, focus.cause]
        if expected is not None:
            return cls(posterior.value[some], expected[some], shifts, some)
        parts = moment_parts(replace(focus, divergence=RelativeEntropy()), smoother, filter)
        return cls(parts.total, parts.expected, shifts, some)

    def excess(self) -> tuple[float, float] | None:
        """The two means past the spin-up, if the first is far above by more than chance allows."""
        distinct = np.diff(self.samples, prepend=-1) > 0
        entropy, expected, shifts, _ = (np.asarray(x)[distinct] for x in self)
        if not entropy.sum() > _FAR * expected.sum():
            return None
        from scipy.special import chdtri

        shifts = np.nan_to_num(shifts.astype(float), posinf=0, neginf=0)
        # A wrong prior is forgotten within a few correlation times.
        late = slice(int(len(shifts) * np.clip(3 / _independent(shifts), 0.1, 0.5)), None)
        mean_entropy, mean_expected = (
            float(entropy[late].mean()),
            float(np.abs(expected[late]).mean()),
        )
        # At each time ACI is at most its expected value times a χ² with one degree of freedom.
        evenness = mean_expected**2 / np.mean(expected[late] ** 2) if mean_expected else 1
        count = max(1, _independent(shifts[late]) * evenness)
        limit = mean_expected * max(_FAR, chdtri(count, _CHANCE) / count) + _NEGLIGIBLE
        return (mean_entropy, mean_expected) if mean_entropy > limit else None


def _independent(shifts: Float[np.ndarray, "some causes"]) -> float:
    """How many independent values these amount to, in a mean of their squares. Their true
    mean is zero, so one that persists counts as a single value."""
    spectrum = np.abs(np.fft.rfft(shifts, 2 * len(shifts), axis=0)) ** 2
    covariance = np.fft.irfft(spectrum.sum(1))
    return len(shifts) * covariance[0] ** 2 / (covariance @ covariance) if covariance[0] else 1.0
