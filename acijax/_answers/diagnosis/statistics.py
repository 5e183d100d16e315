"""Tests that a series of innovations is independent and standard normal."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Series = Float[np.ndarray, " n"]


class Finding(NamedTuple):
    """A test's p-value, the size of what it found, and at which window, lag or index."""

    p: float
    size: float
    at: int


class Slack(NamedTuple):
    """What a Gaussian approximation may be off by without the model's being wrong."""

    spread: float = 1.0  # a factor on the innovations' size
    dof: float = np.inf  # of the Student's t that their tails are held to


def sums(e: Series, window: int) -> Series:
    """Over consecutive windows, scaled to be standard normal again."""
    return e[: len(e) // window * window].reshape(-1, window).sum(1) / np.sqrt(window)


def usual_size(e: Series) -> float:
    """A standard deviation that neither outliers nor an offset move."""
    return float(np.median(np.abs(e - np.median(e))) / 0.6745)


class _Ties(NamedTuple):
    """The innovations' absolute values, in groups of equal ones, from the smallest up."""

    sizes: np.ndarray
    counts: np.ndarray
    group: np.ndarray  # of each innovation

    @classmethod
    def of(cls, e: Series) -> "_Ties":
        """Equal steps of a rounded record differ in their last bits, by an amount that follows the
        record's level. So those bits are dropped."""
        with np.errstate(over="ignore"):
            bits = 10 if np.array_equal(e, e.astype(np.float32)) else 30
        mantissa, exponent = np.frexp(np.abs(e))
        sizes = np.ldexp(np.round(mantissa * 2**bits), exponent - bits)
        distinct, group, counts = np.unique(sizes, return_inverse=True, return_counts=True)
        return cls(distinct, counts, group)

    @property
    def ranks(self) -> Series:
        """From 1 up. Equal ones share the mean of theirs."""
        return (np.cumsum(self.counts) - (self.counts - 1) / 2)[self.group]

    @property
    def resolution(self) -> float:
        """The step to which they seem to be rounded, or next to nothing."""
        nonzero = self.sizes > 0
        if (self.counts[nonzero] == 1).all():
            return 0.0
        return float(np.diff(self.sizes[nonzero], prepend=0).min())


def level(e: Series, slack: Slack) -> Finding:
    """Whether their mean is zero, by Student's test, so that a wrong size is not blamed here."""
    from scipy.special import stdtr

    if len(e) < 2 or not e.any():
        return Finding(1.0, 0.0, len(e))
    bias = max(abs(e.mean()) - (slack.spread - 1) / 2, 0)
    if bias == 0:
        return Finding(1.0, float(e.mean()), len(e))
    with np.errstate(divide="ignore"):
        p = 2 * stdtr(len(e) - 1, -bias * np.sqrt(len(e)) / e.std(ddof=1))
    return Finding(float(p), float(e.mean()), len(e))


def variances(e: Series, slack: Slack) -> list[Finding]:
    """Their size in windows of 1, 4, 16, … steps, up to a quarter of the record.

    On a fine record single steps test only the noise. A wrong drift shows in longer sums.
    """
    from scipy.special import chdtr, chdtrc

    windows = 4 ** np.arange(max(1, int(np.log2(max(len(e), 1)) / 2)))
    findings = []
    for window in windows.tolist():
        # Long sums would repeat a failure of the level, so that is taken out of them.
        x = sums(e - e.mean() if window > 1 else e, window)
        dof = len(x) - 1 if window > 1 else len(x)
        # Heavier tails make a mean of squares less certain.
        count = dof / (1 + 3 / (slack.dof - 4) / window)
        power = x @ x / dof
        p = 2 * min(
            chdtrc(count, count * power / slack.spread**2),
            chdtr(count, count * power * slack.spread**2),
        )
        findings.append(Finding(min(1.0, float(p) * len(windows)), float(np.sqrt(power)), window))
    return findings


def steadiness(e: Series, slack: Slack) -> Finding:
    """Whether their size stays the same from one stretch to the next, by Kruskal and Wallis's
    test on its ranks. `size` is the ratio of the largest stretch's to the smallest's, which is
    infinite if a stretch is all zero."""
    from scipy.special import chdtrc

    length = max(12, len(e) // 24)
    if (count := len(e) // length) < 2 or not e.any():
        return Finding(1.0, 1.0, 0)
    e = e[: count * length]
    ranks = (_Ties.of(e).ranks - 0.5) / len(e) - 0.5
    if not ranks.any():
        return Finding(1.0, 1.0, 0)
    means = ranks.reshape(count, -1).mean(1)
    departures = np.maximum(np.abs(means) - np.log(slack.spread) / np.pi, 0)
    # Dividing by the ranks' own variance is the correction for ties.
    p = chdtrc(count - 1, length * departures @ departures / ranks.var(ddof=1))
    powers = (e.reshape(count, -1) ** 2).mean(1)
    ratio = powers.max() / powers.min() if powers.min() > 0 else np.inf
    return Finding(float(p), float(np.sqrt(ratio)), int(powers.argmax()) * length + length // 2)


def whiteness(e: Series, slack: Slack) -> Finding:
    """Whether they are uncorrelated at the first lags. Each lag is measured by its own
    products, so a size that varies in time does not count as a correlation."""
    from scipy.special import chdtrc

    lags = range(1, min(10, len(e) // 4) + 1)
    if not lags or np.ptp(e) <= 1e-9 * np.abs(e).max():
        return Finding(1.0, 0.0, 1)
    e = e - e.mean()
    power = e @ e
    if power == 0:
        return Finding(1.0, 0.0, 1)
    products = [e[lag:] * e[:-lag] for lag in lags]
    totals, spreads = np.array([(x.sum(), np.linalg.norm(x)) for x in products]).T
    # Where nearly all are equal, the products hold little but the mean that was taken out. So a
    # spread is at least half that of independent ones.
    spreads = np.maximum(spreads, power / np.sqrt(len(e)) / 2)
    scores = np.maximum(np.abs(totals) - (slack.spread - 1) / 2 * power, 0) / spreads
    worst = int(scores.argmax())
    return Finding(
        float(chdtrc(len(lags), scores @ scores)), float(totals[worst] / power), worst + 1
    )


def tails(e: Series, slack: Slack) -> Finding:
    """Whether the 1, 2, 4, … largest are too large, beside the rest or beside 1."""
    from scipy.special import bdtrc, ndtr, stdtr

    order = np.argsort(-np.abs(e))
    ranks = 2 ** np.arange(max(1, int(np.log2(max(len(e) / 25, 1)))))
    # A rounded value stands for all those from half a step below it.
    largest = np.maximum(np.abs(e[order[ranks - 1]]) - _Ties.of(e).resolution / 2, 0)
    z = largest / max(1, np.median(np.abs(e)) / 0.6745)
    each = ndtr(-z) if np.isinf(slack.dof) else stdtr(slack.dof, -z / np.sqrt(1 - 2 / slack.dof))
    p = bdtrc(ranks - 1, len(e), 2 * each).min() * len(ranks)
    return Finding(min(1.0, float(p)), float(abs(e[order[0]])), int(order[0]))
