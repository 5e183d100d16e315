"""One series' tests, and what to tell a user of those that fail."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .statistics import Finding, Slack, level, steadiness, tails, usual_size, variances, whiteness

TESTS = "level", "variance", "steadiness", "whiteness", "tails"


class Outcomes(NamedTuple):
    usual: float  # the size of most of them
    few_are_large: bool  # whether a fiftieth of them hold most of any excess in their variance
    level: Finding
    variances: list[Finding]  # by window, from a single step up
    whiteness: Finding
    # For these two, `at` is a sample of the record.
    steadiness: Finding
    tails: Finding

    @classmethod
    def of(cls, innovations: Float[np.ndarray, " time"], slack: Slack) -> "Outcomes":
        (samples,) = np.nonzero(~np.isnan(innovations))
        e = innovations[samples]
        dated = (x._replace(at=int(samples[x.at])) for x in (steadiness(e, slack), tails(e, slack)))
        return cls(
            usual_size(e),
            _few_are_large(e),
            level(e, slack),
            variances(e, slack),
            whiteness(e, slack),
            *dated,
        )

    @property
    def variance(self) -> Finding:
        """The window that fails most."""
        return min(self.variances, key=lambda x: (x.p, -abs(np.log(x.size or 1e-99))))

    def advice(
        self, name: str, limit: float, where: Callable[[int], str], more_error: str
    ) -> list[str]:
        """The failures, the most basic first. One that follows from another is left out.
        `more_error` is the remedy for too little measurement error."""
        single = self.variances[0]
        lines = []
        whose = f"{name}'s innovations"
        # An offset or a few outliers make them too large as well, but are named below.
        outliers = self.tails.p < limit and self.few_are_large
        explained = single.size > max(1, self.usual**2) and (self.level.p < limit or outliers)
        if single.p < limit and not explained:
            lines.append(f"{whose} are {_factor(single.size)}: fit its noise.")
        longer = [x for x in self.variances[1:] if x.p < limit]
        if single.p < limit:
            longer = [x for x in longer if not 0.5 < x.size / (single.size or np.inf) < 2]
        _, correlation, lag = self.whiteness
        drivers = "fit its drift, and that of any hidden driver"
        correlated = []
        offset = []
        unsteady = []
        # On a fine record a faint correlation is a wrong drift, which the sums show better.
        if self.whiteness.p < limit and (abs(correlation) > 0.1 or not longer):
            remedy = "fit its damping, look for a missing driver, or mark a mean as `averaged`"
            if correlation < 0 and lag == 1:
                remedy = more_error
            correlated = [f"{whose} correlate by {correlation:+.2f} at lag {lag}: {remedy}."]
        elif longer:
            _, size, window = min(longer)
            correlated = [f"{whose}, summed over {window:,} steps, are {_factor(size)}: {drivers}."]
        if self.level.p < limit:
            size = f"{self.level.size:+.2g} standard deviations"
            offset = [f"{whose} average {size}, not zero: {drivers}, or subtract its mean."]
        if self.steadiness.p < limit and np.isinf(self.steadiness.size):
            unsteady = [
                f"{whose} are all zero for a time, and largest {where(self.steadiness.at)}: "
                "check the data for values that were repeated to fill a gap."
            ]
        elif self.steadiness.p < limit:
            unsteady = [
                f"{whose} vary {self.steadiness.size:,.1f}-fold in size over time, and are largest "
                f"{where(self.steadiness.at)}: change how its noise depends on the state or season."
            ]
        elif self.tails.p < limit:
            unsteady = [
                f"{whose} have too many outliers, up to {self.tails.size:.1f} standard deviations "
                f"{where(self.tails.at)}: check the data there, or let its noise vary."
            ]
        return (
            offset + unsteady + correlated if explained else lines + correlated + offset + unsteady
        )


def _few_are_large(e: Float[np.ndarray, " n"]) -> bool:
    squares = np.sort(e**2)[::-1]
    return bool(squares[: max(3, len(e) // 50)].sum() > (squares.sum() - len(e)) / 2)


def _factor(size: float) -> str:
    if size == 0:
        return "all zero"
    ratio, side = (size, "large") if size > 1 else (1 / size, "small")
    if ratio < 1.5:
        digits = ".2f"
    elif ratio < 10:
        digits = ".1f"
    else:
        digits = ",.0f"
    return f"{ratio:{digits}} times too {side}"
