"""How many lags to try, and the rows to try them on."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ..candidates import Candidates
from ..limits import SAMPLES_EACH
from ..table import Table
from .gaps import COPIES, filled
from .grid import Design, Grid

_USUAL_LAGS = 8
_FARTHEST = 50  # the longest delay that is looked for unasked
_USUAL_STATE, _LARGEST_STATE = 64, 200  # the series times the lags
_MOST_CANDIDATES = 600
_MOST_NUMBERS = 30_000_000  # in a design


def design_for(
    table: Table, grid: Grid, candidates: Candidates, most: int | None, *, may_fill: bool
) -> Design | None:
    """With up to `most` lags, or as many as seem to be needed. `None` if not even one is
    possible."""
    if (choice := _most_lags(grid, candidates, most, may_fill=may_fill)) is None:
        return None
    if choice.fills_gaps:
        return filled(grid, choice.candidates, table.persistences)
    return grid.design(choice.candidates, grid.whole(choice.candidates.lags))


class _Choice(NamedTuple):
    candidates: Candidates
    fills_gaps: bool


def _most_lags(
    grid: Grid, candidates: Candidates, most: int | None, *, may_fill: bool
) -> _Choice | None:
    """Gaps are left out where that loses few rows. Otherwise a linear model has them filled, and
    any other makes do with fewer lags."""
    spare, columns = 1, candidates.columns
    if most is None:
        usual = max(2, min(_USUAL_LAGS, _USUAL_STATE // columns))
        most, spare = max(usual, _longest_delay(grid)), 2
    present = np.isfinite(grid.values).mean(0).min()
    may_fill = may_fill and candidates.is_linear and present > 0.4
    for lags in range(min(most, max(1, _LARGEST_STATE // columns)), 0, -1):
        lagged = dataclasses.replace(candidates, lags=lags)
        old_enough, whole = (grid.ages >= lags).sum(), grid.whole(lags)
        needed = SAMPLES_EACH * lagged.count * (spare if lags > 1 else 1) - 1
        size = lagged.count * old_enough
        if lagged.count > _MOST_CANDIDATES or size > _MOST_NUMBERS:
            continue
        if old_enough < 0.7 * (grid.ages > 0).sum():
            continue
        if whole.sum() >= max(needed, (0.8 if may_fill else 0.3) * old_enough):
            return _Choice(lagged, fills_gaps=False)
        if may_fill and present * old_enough >= needed and COPIES * size <= _MOST_NUMBERS:
            return _Choice(lagged, fills_gaps=True)
    return None


def allows_lags(table: Table, candidates: Candidates, lags: int) -> bool:
    grid = Grid.of(table)
    choice = grid and _most_lags(grid, candidates, lags, may_fill=False)
    return choice is not None and choice.candidates.lags == lags


def _longest_delay(grid: Grid) -> int:
    """The farthest lag at which the innovations of two series correlate beyond all doubt, when each
    column is forecast from its own last two rows."""
    z, (j,) = grid.values, np.nonzero(grid.ages >= 2)
    innovations = np.zeros(z.shape)
    for x, e in zip(z.T, innovations.T, strict=True):
        rows = j[np.isfinite(x[j] + x[j - 1] + x[j - 2])]
        if len(rows) > 10:
            before = np.stack([x[rows - 1], x[rows - 2]], 1)
            misses = x[rows] - before @ np.linalg.lstsq(before, x[rows])[0]
            e[rows] = np.clip(misses / (misses.std() + 1e-12), -4, 4)
    innovations, farthest = innovations[:20_000], 0
    seen = 1.0 * (innovations != 0)
    for lag in range(1, min(_FARTHEST, len(innovations) // 10) + 1):
        pairs = np.maximum(seen[lag:, : grid.n].T @ seen[:-lag], 1)
        squares = (innovations[lag:, : grid.n].T @ innovations[:-lag] / pairs) ** 2
        np.fill_diagonal(squares, 0)
        if (squares > np.maximum(0.03, 25 / pairs)).any():
            farthest = lag
    return farthest
