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


def level(e: Series, slack: Slack) -> Finding:
    """Whether their mean is zero, by Student's test, so that a wrong size is not blamed here."""
    from scipy.special import stdtr

    if len(e) < 2 or not e.any():
        return Finding(1.0, 0.0, len(e))
    bias = max(abs(e.mean()) - (slack.spread - 1) / 2, 0)
    with np.errstate(divide="ignore"):
        p = 2 * stdtr(len(e) - 1, -bias * np.sqrt(len(e)) / e.std(ddof=1))
    return Finding(float(p), float(e.mean()), len(e))


def variances(e: Series, slack: Slack) -> list[Finding]:
    """Their size in windows of 1, 4, 16, … steps, up to a quarter of the record.

    On a fine record single steps test only the noise. A wrong drift shows in longer sums.
    """
    from scipy.special import chdtr, chdtrc

    windows, found = 4 ** np.arange(max(1, int(np.log2(max(len(e), 1)) / 2))), []
    for window in windows.tolist():
        # Long sums would repeat a failure of the level, so that is taken out of them.
        x, spent = sums(e - e.mean() * (window > 1), window), window > 1
        # Heavier tails make a mean of squares less certain.
        count = (len(x) - spent) / (1 + 3 / (slack.dof - 4) / window)
        power = x @ x / (len(x) - spent)
        p = 2 * min(
            chdtrc(count, count * power / slack.spread**2),
            chdtr(count, count * power * slack.spread**2),
        )
        found.append(Finding(min(1.0, float(p) * len(windows)), float(np.sqrt(power)), window))
    return found


def steadiness(e: Series, slack: Slack) -> Finding:
    """Whether their size stays the same from one stretch to the next, by Kruskal and Wallis's
    test on its ranks. `size` is the ratio of the largest stretch's to the smallest's."""
    from scipy.special import chdtrc

    length = max(12, len(e) // 24)
    if (count := len(e) // length) < 2 or not e.any():
        return Finding(1.0, 1.0, 0)
    sizes = np.abs(e[: count * length])
    ranks = (sizes.argsort().argsort().reshape(count, -1) + 0.5) / sizes.size - 0.5
    departures = np.maximum(np.abs(ranks.mean(1)) - np.log(slack.spread) / np.pi, 0)
    powers = (sizes.reshape(count, -1) ** 2).mean(1)
    p, ratio = (
        chdtrc(count - 1, 12 * length * departures @ departures),
        powers.max() / (powers.min() or 1e-99),
    )
    return Finding(float(p), float(np.sqrt(ratio)), int(powers.argmax()) * length + length // 2)


def whiteness(e: Series, slack: Slack) -> Finding:
    """Whether they are uncorrelated at the first lags. Each lag is measured by its own
    products, so a size that varies in time does not count as a correlation."""
    from scipy.special import chdtrc

    e = e - e.mean()
    lags, power = range(1, min(10, len(e) // 4) + 1), e @ e
    if not (lags and power):
        return Finding(1.0, 0.0, 1)
    products = [e[lag:] * e[:-lag] for lag in lags]
    totals, spreads = np.array([(x.sum(), np.linalg.norm(x)) for x in products]).T
    scores = np.maximum(np.abs(totals) - (slack.spread - 1) / 2 * power, 0) / np.where(
        spreads > 0, spreads, 1
    )
    worst = int(scores.argmax())
    return Finding(
        float(chdtrc(len(lags), scores @ scores)), float(totals[worst] / power), worst + 1
    )


def tails(e: Series, slack: Slack) -> Finding:
    """Whether the 1, 2, 4, … largest are too large, beside the rest or beside 1."""
    from scipy.special import bdtrc, ndtr, stdtr

    order = np.argsort(-np.abs(e))
    ranks = 2 ** np.arange(max(1, int(np.log2(max(len(e) / 25, 1)))))
    z = np.abs(e[order[ranks - 1]]) / max(1, np.median(np.abs(e)) / 0.6745)
    each = ndtr(-z) if np.isinf(slack.dof) else stdtr(slack.dof, -z / np.sqrt(1 - 2 / slack.dof))
    p = bdtrc(ranks - 1, len(e), 2 * each).min() * len(ranks)
    return Finding(min(1.0, float(p)), float(abs(e[order[0]])), int(order[0]))
