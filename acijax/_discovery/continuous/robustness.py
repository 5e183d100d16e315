"""How far each term of a fit would survive a model that is somewhat wrong."""

import numpy as np

from ..estimate import Robustness
from ..selection import Mask, Vector
from .scoring import Point
from .search import Fit, Search

_AS_GOOD = 4.0  # a difference in twice the log-likelihood that decides nothing


def robustness_of(fit: Fit) -> Robustness:
    search, likelihood = fit.search, fit.search.likelihood
    point = likelihood.widened(fit.point, fit.kept | search.rules.open)
    free = fit.kept & ~likelihood.at_bound(point)
    squares = likelihood.influences(point, free) ** 2
    inflation, one_row = np.ones(len(free)), np.zeros(len(free), bool)
    inflation[free] = squares.sum(0) / np.diag(point.quadratic.covariance(free))
    one_row[free] = squares.max(0) > squares.sum(0) / 2
    inflation *= _inflation_by_errors(search, point, free)
    each = inflation, one_row, _reversible(fit, point, free)
    return Robustness(*(search.parts(x).coefficients for x in each))


def _inflation_by_errors(search: Search, point: Point, free: Mask) -> Vector:
    """Where one series has a measurement error, the others may have errors that are too small to
    show, and a link can stand in for those. This is each statistic, over what they leave of it."""
    if not search.parts(free).errors.any():
        return np.ones(len(free))
    errors = np.arange(len(free)) >= len(free) - search.candidates.n
    wider = free | (errors & point.known & ~search.likelihood.at_bound(point))
    now, then = (point.quadratic.peak(x).statistics for x in (free, wider))
    return np.maximum(now / (then + 1e-12), 1)


def _reversible(fit: Fit, point: Point, free: Mask) -> Mask:
    """The linear links whose reverse would do as well in their place."""
    search, n = fit.search, fit.search.candidates.n
    forward = search.parts(np.arange(len(free))).coefficients[:n, 1 : n + 1]
    instead = np.zeros((len(free),) * 2)
    instead[:, free] = point.quadratic.entries(free)[1]
    statistics = fit.statistics[forward]
    as_good = instead[forward.T, forward] > np.maximum(statistics - _AS_GOOD, statistics / 2)
    reversible = np.zeros(len(free), bool)
    reversible[forward] = as_good & (search.rules.open & ~free & point.known)[forward.T]
    return reversible
