"""Whether a link was steady, and if it was not, the stretches in which it was strong and weak."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._answers.coupling.strength import Strength
from ..._inputs.gaussian import Gaussian

LEVEL = 0.01  # of the test that a link's strength is constant


class Stretch(NamedTuple):
    first: int
    last: int
    strength: float  # from its own samples alone
    error: float
    state: str  # "on", "weaker", "faint", "off" or "reversed"

    @property
    def has_faded(self) -> bool:
        return self.state in ("faint", "off", "reversed")


class Change(NamedTuple):
    """Between two stretches. It lies between the samples `earliest` and `latest`."""

    sample: int
    earliest: int
    latest: int
    verb: str


class History(NamedTuple):
    """A steady link has no stretches and no changes."""

    path: Gaussian
    p_value: float
    stretches: list[Stretch]
    changes: list[Change]

    @classmethod
    def of(cls, strength: Strength) -> "History":
        path, p_value = strength.path, float(strength.p_value)
        if p_value >= LEVEL:
            return cls(path, p_value, [], [])
        mean, (score, information) = np.asarray(path.mean[:, 0]), map(np.asarray, strength.scores)
        low, high = _two_levels(mean)
        middle, margin = (low + high) / 2, (high - low) / 4

        # Only a swing from near one level to near the other counts as a change.
        (clear,) = np.nonzero(np.abs(mean - middle) >= margin)
        swings = np.flatnonzero(np.diff(mean[clear] > middle))
        windows = list(zip(clear[swings].tolist(), clear[swings + 1].tolist(), strict=True))
        cuts = [a + 1 + _best_cut(mean[a:b] - middle) for a, b in windows]

        stretches = []
        for first, end in itertools.pairwise([0, *cuts, len(mean)]):
            known = max(information[first:end].sum(), 1e-12)
            own, error = 1 + score[first:end].sum() / known, known**-0.5
            state = "on" if mean[first:end].mean() > middle else _low_state(own, error, high)
            stretches.append(Stretch(first, end - 1, own, error, state))
        changes = [
            Change(cut, *window, _verb(*pair))
            for cut, window, pair in zip(cuts, windows, itertools.pairwise(stretches), strict=True)
        ]
        return cls(path, p_value, stretches, changes)

    @property
    def verdict(self) -> str:
        if self.p_value >= LEVEL:
            return "steady"
        return "came and went" if any(x.has_faded for x in self.stretches) else "varied"

    def had_faded_at(self, sample: int) -> bool:
        return any(x.has_faded and x.first <= sample <= x.last for x in self.stretches)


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


def _low_state(strength: float, error: float, high: float) -> str:
    if strength > high / 2:
        return "weaker"
    if abs(strength) < max(2 * error, high / 10):
        return "off"
    return "faint" if strength > 0 else "reversed"


def _verb(before: Stretch, after: Stretch) -> str:
    if after.state != "on":
        return {"weaker": "weakens", "reversed": "changes sign"}.get(after.state, "fades")
    return {"weaker": "strengthens", "reversed": "changes sign"}.get(before.state, "sets in")
