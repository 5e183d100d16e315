"""The search on a path that has no noise, as a solver of differential equations gives.

No test of significance holds there, since all that a model leaves is the error of its own steps.
So the terms are integrated by Simpson's rule, and one stays if the path is not reproduced without
it.
"""

import numpy as np

from ..candidates import Candidates, Known
from ..estimate import Estimate, Tests
from ..least_squares import Sums, choose_terms
from ..table import Table
from .regression import Steps, estimate_of

_SMOOTH = 0.5  # of a rate's variance, the most that is in its changes. Noise would put 2 there.
_REPRODUCED = 1e-3  # of a rate's variance, the most that the terms may leave
_LEAST_SHARE = 1e-6  # of it, the least that a term must explain


def is_smooth(steps: Steps) -> bool:
    """Whether every series changes too steadily to have noise."""
    changes = np.diff(steps.rates, axis=0)[np.diff(steps.rows) == 1]
    return len(changes) > 10 and bool((changes.var(0) < _SMOOTH * steps.rates.var(0)).all())


def reproduced(
    table: Table, steps: Steps, candidates: Candidates, known: Known, alpha: float
) -> Estimate | None:
    """`None` if the path has noise, or no sum of the candidates gives the path."""
    from scipy.integrate import simpson

    def integrated(piece: Steps) -> tuple[np.ndarray, np.ndarray]:
        """The means of the terms and of the rates, over each two steps."""
        rows = piece.rows[:-1][np.diff(piece.rows) == 1, None] + np.arange(3)
        t, terms = table.t[rows, None], candidates.at(table.years[rows], table.values[rows])
        lengths, changes = t[:, 2] - t[:, 0], table.z[rows[:, 2]] - table.z[rows[:, 0]]
        return simpson(
            terms, x=np.broadcast_to(t, terms.shape), axis=1
        ) / lengths, changes / lengths

    if not is_smooth(steps):
        return None
    sums = Sums.over(map(integrated, steps.pieces()))
    count = round(sums.gram[0, 0])
    variation = sums.squares - sums.moments[:, 0] ** 2 / count
    if count <= 2 * candidates.count or (sums.unexplained > _REPRODUCED * variation).any():
        return None

    # What is left may be as smooth as the path, so it counts as a single error.
    variances = np.maximum(sums.unexplained, _LEAST_SHARE * variation)
    terms, _ = choose_terms(
        sums, variances, np.ones((1, 1)), candidates, known, table.shift, keep_own=False
    )
    tests = Tests(np.full(candidates.n, count), np.full(candidates.n, count - candidates.count))
    terms = terms._replace(statistics=count * terms.statistics, firm=count * terms.firm)
    terms = terms._replace(errors=terms.errors / count**0.5)
    estimate, _ = estimate_of(table, steps, candidates, terms, tests, alpha)
    return estimate._replace(shared=np.zeros_like(estimate.shared))
