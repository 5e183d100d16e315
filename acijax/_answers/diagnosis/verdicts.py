"""One series' tests, and what to tell a user of those that fail."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .statistics import Finding, Slack, level, steadiness, tails, usual_size, variances, whiteness

TESTS = "level", "variance", "steadiness", "whiteness", "tails"


class Remedies(NamedTuple):
    """What to do about each kind of misfit, for a user who wrote the model. Any may be empty."""

    more_error: str
    interpolated: str
    size: str = "fit its noise"
    correlated: str = "fit its damping, look for a missing driver, or mark a mean as `averaged`"
    wandering: str = "fit its drift, and that of any hidden driver"
    offset: str = "fit its drift, and that of any hidden driver, or subtract its mean"
    unsteady: str = "change how its noise depends on the state or season"
    outliers: str = "check the data there, or let its noise vary"


def _sentence(finding: str, remedy: str) -> str:
    return f"{finding}: {remedy}." if remedy else f"{finding}."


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
        self, name: str, limit: float, where: Callable[[int], str], remedies: Remedies
    ) -> list[str]:
        """The failures, the most basic first. One that follows from another is left out."""
        single = self.variances[0]
        lines = []
        whose = f"{name}'s innovations"
        # An offset or a few outliers make them too large as well, but are named below.
        outliers = self.tails.p < limit and self.few_are_large
        explained = single.size > max(1, self.usual**2) and (self.level.p < limit or outliers)
        if single.p < limit and not explained:
            lines.append(_sentence(f"{whose} are {_factor(single.size)}", remedies.size))
        longer = [x for x in self.variances[1:] if x.p < limit]
        if single.p < limit:
            longer = [x for x in longer if not 0.5 < x.size / (single.size or np.inf) < 2]
        _, correlation, lag = self.whiteness
        correlated = []
        offset = []
        unsteady = []
        # On a fine record a faint correlation is a wrong drift, which the sums show better.
        if self.whiteness.p < limit and (abs(correlation) > 0.1 or not longer):
            remedy = remedies.more_error if correlation < 0 and lag == 1 else remedies.correlated
            finding = f"{whose} correlate by {correlation:+.2f} at lag {lag}"
            correlated = [_sentence(finding, remedy)]
        elif longer:
            _, size, window = min(longer)
            finding = f"{whose}, summed over {window:,} steps, are {_factor(size)}"
            correlated = [_sentence(finding, remedies.wandering)]
        if self.level.p < limit:
            size = f"{self.level.size:+.2g} standard deviations"
            offset = [_sentence(f"{whose} average {size}, not zero", remedies.offset)]
        if self.steadiness.p < limit and np.isinf(self.steadiness.size):
            unsteady = [
                f"{whose} are all zero for a time, and largest {where(self.steadiness.at)}: "
                "check the data for values that were repeated to fill a gap."
            ]
        elif self.steadiness.p < limit:
            finding = (
                f"{whose} vary {self.steadiness.size:,.1f}-fold in size over time, and are largest "
                f"{where(self.steadiness.at)}"
            )
            unsteady = [_sentence(finding, remedies.unsteady)]
        elif self.tails.p < limit:
            finding = (
                f"{whose} have too many outliers, up to {self.tails.size:.1f} standard deviations "
                f"{where(self.tails.at)}"
            )
            unsteady = [_sentence(finding, remedies.outliers)]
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
