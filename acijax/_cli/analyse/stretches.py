"""Whether a link was steady, and if it was not, the stretches in which it was strong and weak."""

import itertools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..._answers.coupling.scores import Scores
from ..._answers.coupling.strength import Strength
from ..._inputs.gaussian import Gaussian

LEVEL = 0.01  # of the test that a link's strength is constant


class Stretch(NamedTuple):
    first: int
    last: int
    strength: float  # from its own samples alone
    error: float
    state: str = "on"  # or "weaker", "faint", "off" or "reversed"

    @classmethod
    def of(cls, scores: Scores, first: int, end: int) -> "Stretch":
        known = max(float(np.sum(scores.information[first:end])), 1e-12)
        return cls(first, end - 1, 1 + float(np.sum(scores.score[first:end])) / known, known**-0.5)

    def below(self, high: float) -> "Stretch":
        """With the state that suits one that is known to be under that strength."""
        if self.strength > high / 2:
            return self._replace(state="weaker")
        if abs(self.strength) < max(2 * self.error, high / 10):
            return self._replace(state="off")
        return self._replace(state="faint" if self.strength > 0 else "reversed")

    @property
    def has_faded(self) -> bool:
        return self.state in ("faint", "off")


class Change(NamedTuple):
    """Between two stretches. It lies between the samples `earliest` and `latest`."""

    sample: int
    earliest: int
    latest: int
    verb: str


class History(NamedTuple):
    """A link whose strength is constant has one stretch."""

    path: Gaussian
    p_value: float
    stretches: list[Stretch]
    changes: list[Change]

    @classmethod
    def of(cls, strength: Strength) -> "History":
        path, p_value = strength.path, float(strength.p_value)
        mean, scores = np.asarray(path.mean[:, 0]), jax.device_get(strength.scores)
        if p_value >= LEVEL:
            whole = Stretch.of(scores, 0, len(mean))
            is_low = whole.strength + 3 * whole.error < 1
            return cls(path, p_value, [whole.below(1) if is_low else whole], [])
        low, high = _two_levels(mean)
        middle, margin = (low + high) / 2, (high - low) / 4

        # Only a swing from near one level to near the other counts as a change.
        (clear,) = np.nonzero(np.abs(mean - middle) >= margin)
        swings = np.flatnonzero(np.diff(mean[clear] > middle))
        windows = list(zip(clear[swings].tolist(), clear[swings + 1].tolist(), strict=True))
        cuts = [a + 1 + _best_cut(mean[a:b] - middle) for a, b in windows]

        stretches = []
        for first, end in itertools.pairwise([0, *cuts, len(mean)]):
            stretch = Stretch.of(scores, first, end)
            stretches.append(stretch if mean[first:end].mean() > middle else stretch.below(high))
        changes = [
            Change(cut, *window, _verb(*pair))
            for cut, window, pair in zip(cuts, windows, itertools.pairwise(stretches), strict=True)
        ]
        return cls(path, p_value, stretches, changes)

    @property
    def verdict(self) -> str:
        states = {stretch.state for stretch in self.stretches}
        if self.is_constant:
            return "steady" if states <= {"on", "weaker"} else f"{states.pop()} throughout"
        if "reversed" in states:
            return "changed sign"
        return "came and went" if any(x.has_faded for x in self.stretches) else "varied"

    @property
    def is_constant(self) -> bool:
        return self.p_value >= LEVEL

    def state_at(self, sample: int) -> str:
        return next(x.state for x in self.stretches if sample <= x.last)


def _two_levels(path: Float[np.ndarray, " time"]) -> tuple[float, float]:
    """Each is the mean of the values that are nearer to it than to the other."""
    low, high = float(path.min()), float(path.max())
    for _ in range(20 if low < high else 0):
        above = path > (low + high) / 2
        low, high = float(path[~above].mean()), float(path[above].mean())
    return low, high


def _best_cut(swing: Float[np.ndarray, " some"]) -> int:
    """The last place on the side of zero on which it starts, allowing for wiggles."""
    return int(np.argmax(np.cumsum(swing * np.sign(swing[0]))))


def _verb(before: Stretch, after: Stretch) -> str:
    if after.state != "on":
        return {"weaker": "weakens", "reversed": "changes sign"}.get(after.state, "fades")
    return {"weaker": "strengthens", "reversed": "changes sign"}.get(before.state, "sets in")
