"""The search for drivers that have no series.

A driver is an Ornstein–Uhlenbeck process of unit variance. Without it, a model makes do with a
correlation between the noises of the series that it drives, and with links between them.
"""

import dataclasses

import numpy as np
from jaxtyping import Float

from .forecasts import Parts
from .regression import Regression
from .search import Fit, OutOfPatience, Search

_SUSPECT = 4.0  # the statistic of a correlation, past which it might be a driver's
_STARTS = 2  # the pairs of series on which a driver is tried
_FASTEST = 1.0  # a damping in each step, past which a driver is only a shared noise
_THINNED = 0.3  # the step at which a fine record is searched, as a share of its time scale


def with_drivers(fit: Fit, most: int, rival: float) -> Fit:
    """With up to so many, as long as each pays for itself. Another family leads `fit` by `rival`,
    and a driver is given up unless it closes its share of that."""
    tried, goal = [], fit.worth + rival
    for drivers in range(1, most + 1):
        candidates = dataclasses.replace(fit.search.candidates, drivers=drivers)
        search = dataclasses.replace(fit.search, candidates=candidates)
        to_beat = fit.worth + max(goal - fit.worth, 0) / (most - drivers + 1)
        suspects = [x for x in _suspects(fit) if x not in tried][:_STARTS]
        tried += suspects
        starts = [(*x, True) for x in suspects] + [(*x, False) for x in suspects[:1]]
        for start in starts:
            try:
                trial = search.attempt(*_start(fit, *start), to_beat, _drive_two_series)
            except OutOfPatience:
                return fit
            if trial is not None and trial.worth > fit.worth and _has_true_drivers(trial):
                fit = trial
                break
        else:
            break
    return fit


def _slopes(fit: Fit, vector: np.ndarray) -> Float[np.ndarray, "n n"]:
    n = fit.search.candidates.n
    return fit.search.parts(vector).coefficients[:n, 1 : n + 1]


def _suspects(fit: Fit) -> list[tuple[int, int, float]]:
    """Pairs of series, the likeliest first, with the sign of their loadings' product."""
    values, statistics = (fit.search.parts(x) for x in (fit.point.values, fit.statistics))
    slopes, strengths = _slopes(fit, fit.point.values), _slopes(fit, fit.statistics)
    mutual = slopes * slopes.T > 0
    signs = np.sign(np.where(statistics.root > _SUSPECT, values.root, mutual * slopes))
    alike = np.sign(slopes) == signs
    scores = (
        statistics.root + mutual * np.minimum(strengths, strengths.T) + 10 * (1 * alike + alike.T)
    )
    pairs = sorted(np.argwhere(np.triu(signs, 1)).tolist(), key=lambda x: -scores[tuple(x)])
    return [(i, j, signs[i, j]) for i, j in pairs]


def _start(fit: Fit, i: int, j: int, sign: float, afresh: bool) -> tuple[np.ndarray, np.ndarray]:
    """The values and the kept parameters, with a new driver that has half the variance of two
    series and takes the place of all that joined them. If `afresh`, those terms must earn their way
    back."""
    values, kept = fit.point.values.copy(), fit.kept.copy()
    places, pair = fit.search.parts(np.arange(len(kept))), [i, j]
    links = places.coefficients[pair, np.add(pair[::-1], 1)]
    replaced = np.append(links[values[links] * sign > 0], places.root[i, j])
    values[replaced] = 0
    if afresh:
        kept[replaced] &= ~fit.search.rules.open[replaced]

    values, kept = fit.search.parts(values), fit.search.parts(kept)
    coefficients, terms = (np.pad(x.coefficients, (0, 1)) for x in (values, kept))
    dampings = np.abs(coefficients[pair, np.add(pair, 1)]) * 1.3 + 0.01
    damping = min(dampings.mean() / 2, _FASTEST / 2)
    coefficients[pair, np.add(pair, 1)], coefficients[-1, -1] = -dampings, -damping
    coefficients[pair, -1] = [1, sign] * np.sqrt(0.4 * dampings * (dampings + damping))
    terms[: len(values.root), -1] = terms[-1, -1] = True
    return values._replace(coefficients=coefficients).vector, kept._replace(
        coefficients=terms
    ).vector


def _has_true_drivers(fit: Fit) -> bool:
    """Each must have a memory, and drive at least two series."""
    drivers = fit.search.candidates.drivers
    dampings = -np.diag(fit.search.parts(fit.point.values).coefficients[-drivers:, -drivers:])
    return bool((dampings < _FASTEST).all()) and _drive_two_series(fit.search.parts(fit.kept))


def _drive_two_series(kept: Parts) -> bool:
    n = len(kept.root)
    loadings = kept.coefficients[:n, n - len(kept.coefficients) :]
    return bool((loadings.sum(0) > 1).all())


def on_every_row(thinned: Fit, search: Search) -> Fit | None:
    """The fit of a thinned record, carried on with the whole record that `search` has."""
    stride = thinned.search.table.step / search.table.step
    coefficients, root, errors = thinned.search.parts(thinned.point.values)
    values = Parts(coefficients / stride, root / stride**0.5, errors).vector
    search = dataclasses.replace(search, candidates=thinned.search.candidates)
    fit = search.run_from(values, thinned.kept)
    return fit if fit is not None and _has_true_drivers(fit) else None


def stride_to_search(regression: Regression, share: float) -> int | None:
    """How far to thin a fine record for the likelihood, or `None` if its regression shows no sign
    of a driver. The signs are two series that seem to raise each other, or to lower each other; and
    residuals that correlate more when they are summed than they do one by one."""
    estimate, residuals = regression.estimate, regression.residuals
    n, stride = estimate.candidates.n, max(1, int(_THINNED / max(share, 1e-9)))
    if (blocks := len(residuals) // stride) < 10 * estimate.candidates.count or n < 2:
        return None
    alone = estimate.terms.firm[:, 1 : n + 1] > 0
    slopes = alone * estimate.drift.coefficients[:, 1 : n + 1]
    sums = residuals[: blocks * stride].reshape(blocks, stride, n).sum(1)
    excess = np.abs(np.corrcoef(sums.T) - np.corrcoef(residuals.T)) * blocks**0.5
    return stride if np.triu((slopes * slopes.T > 0) | (excess > 3), 1).any() else None
