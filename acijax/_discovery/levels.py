"""The levels of several records."""

import numpy as np

from .candidates import Candidates
from .least_squares import Sums
from .table import Table

_FEW_TIME_SCALES = 10


def with_levels_if_better(table: Table, candidates: Candidates) -> Table:
    """A linear model loses nothing by a level for each record. A product of series is changed by
    one, and a record's mean is not the system's own, so there the two ways compete."""
    if candidates.degree == 1 or not table.has_levels:
        return table
    (rows,) = np.nonzero(np.isfinite(table.values[:-1].sum(1) + table.z[1:].sum(1) + table.dt))
    if len(rows) < 2 * candidates.count:
        return table
    rows = rows[:: 1 + len(rows) // 10_000]

    def misfit(table: Table) -> float:
        """Twice the negative log-likelihood of a regression on the row before."""
        sums = Sums.of(
            candidates.at(table.years[rows], table.values[rows]), table.z[rows + 1] - table.z[rows]
        )
        return len(rows) * np.log(sums.unexplained * table.spread[: candidates.n] ** 2).sum()

    pooled = table.pooled()
    penalty = 2 * (len(table.levels) - 1) * candidates.n
    return table if misfit(table) + penalty < misfit(pooled) else pooled


def short_record_advice(table: Table) -> list[str]:
    """A record's mean takes up some of its slow changes, which is Nickell's bias."""
    if not table.has_levels:
        return []
    memory = np.clip(table.persistences.max(), 0, 0.999)
    time_scales = table.counts.min() / len(table.levels) * (1 - memory) / (1 + memory)
    if time_scales > _FEW_TIME_SCALES:
        return []
    return [
        "The records are short beside the series' memory, and each has its own level. That makes "
        "the series seem to forget faster than they do, and the ranges too short. Longer records "
        "would mend it."
    ]
