"""The gaps of a grid under a linear autoregression.

Given the samples, the missing values are Gaussian with a banded precision. So their mean, draws of
them and the samples' likelihood each take one banded factorisation.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..candidates import Candidates
from .grid import Design, Grid

COPIES = 16
_ROUNDS = 15  # of the EM algorithm


class Missing(NamedTuple):
    mean: Float[np.ndarray, " missing"]
    root: Float[np.ndarray, "band missing"]  # the upper Cholesky factor of the precision
    twice_log_likelihood: float  # of the samples in the rows that have all their lags

    @classmethod
    def of(
        cls,
        grid: Grid,
        lags: int,
        coefficients: Float[np.ndarray, "n terms"],
        noise: Float[np.ndarray, "n n"],
    ) -> "Missing":
        """A missing value in the rows that begin a stretch is N(0, 1) beforehand."""
        from scipy import linalg, sparse

        n, (length, width), gaps = grid.n, grid.values.shape, np.isnan(grid.values)
        whitening = np.linalg.inv(np.linalg.cholesky(noise))
        blocks = [np.eye(n, width), *-coefficients[:, 1:].reshape(n, lags, width).swapaxes(0, 1)]
        (rows,) = np.nonzero(grid.ages >= lags)
        pick = sparse.csr_array(sparse.eye_array(length))
        misses = sum(
            sparse.kron(pick[rows - k], whitening @ x, "csc") for k, x in enumerate(blocks)
        )
        assert isinstance(misses, sparse.csc_array)
        offset = np.tile(whitening @ coefficients[:, 0], len(rows))
        at_zero = misses @ np.nan_to_num(grid.values).ravel() - offset
        slopes = misses[:, np.flatnonzero(gaps)]

        first = 1.0 * (grid.ages < lags)[np.nonzero(gaps)[0]]
        precision = sparse.triu(slopes.T @ slopes + sparse.diags_array(first), format="coo")
        reach = precision.col - precision.row
        band = np.zeros((reach.max() + 1, len(first)))
        band[reach.max() - reach, precision.col] = precision.data
        root, pull = linalg.cholesky_banded(band), slopes.T @ at_zero
        mean = -linalg.cho_solve_banded((root, False), pull)
        determinants = 2 * np.log(root[-1]).sum() + len(rows) * np.linalg.slogdet(noise)[1]
        return cls(mean, root, float(-(at_zero @ at_zero + pull @ mean) - determinants))

    def copies(self, grid: Grid) -> Float[np.ndarray, "copies rows columns"]:
        """Of the grid's values, with the gaps drawn. The draws are the same at every call."""
        from scipy.linalg import solve_banded

        draws = np.random.default_rng(0).standard_normal((len(self.mean), COPIES))
        draws = solve_banded((0, len(self.root) - 1), self.root, draws)
        copies = np.repeat(grid.values[None], COPIES, 0)
        copies[:, np.isnan(grid.values)] = self.mean + draws.T
        return copies


def maximised(
    grid: Grid,
    candidates: Candidates,
    kept: Bool[np.ndarray, "n terms"],
    coefficients: Float[np.ndarray, "n terms"],
    noise: Float[np.ndarray, "n n"],
    rounds: int,
) -> tuple[Design, Float[np.ndarray, "n terms"]]:
    """The filled grid and the kept terms' coefficients, after so many rounds of stochastic EM."""
    rows, design = grid.ages >= candidates.lags, None
    for _ in range(rounds):
        copies = Missing.of(grid, candidates.lags, coefficients, noise).copies(grid)
        design = grid.design(candidates, rows, copies)
        coefficients = design.sums().solved(kept)
        residuals = design.residuals(coefficients)
        noise = residuals.T @ residuals / len(residuals) + 1e-10 * np.eye(grid.n)
    assert design is not None
    return design, coefficients


def filled(grid: Grid, candidates: Candidates, persistences: Float[np.ndarray, " n"]) -> Design:
    """With the gaps drawn under the autoregression that has every candidate."""
    persistences, everything = (
        np.clip(persistences, 0, 0.999),
        np.ones((grid.n, candidates.count), bool),
    )
    start = (
        persistences[:, None] * np.eye(grid.n, candidates.count, 1),
        np.diag(1 - persistences**2),
    )
    design, coefficients = maximised(grid, candidates, everything, *start, _ROUNDS)

    # The share of a coefficient's information that the gaps hold is its variance from copy to copy,
    # over the variance that it would have in whole series.
    each = [
        np.linalg.lstsq(x.T @ x, x.T @ y)[0].T
        for x, y in zip(design.terms, design.targets, strict=True)
    ]
    within = np.outer(
        design.residuals(coefficients).var(0), np.diag(np.linalg.pinv(design.sums().gram))
    )
    lost = (np.var(each, 0, ddof=1) / within)[:, 1:].reshape(grid.n, candidates.lags, -1).mean(1)
    return design._replace(retained=np.clip(1 - lost, 0.05, 1))
