"""A checkpoint of format 1 whose outputs hold whole results, as today's."""

import itertools
from typing import Any

import jax
import numpy as np

from .._answers.results import AbstractResult, ACIResult, CIRResult
from .._base.trees import Layout
from .batches import Rows


class Upgrade:
    """Then `Kalman`'s chain was in the gain form, and `Grid` kept no `expected`.

    Here a result holds, in place of each array, the number of its column.
    """

    def __init__(self, outputs: Layout):
        numbers = itertools.count()
        leaves = [None if kind == "fixed" else next(numbers) for kind, _ in outputs.slots]
        tree = outputs.structure.unflatten(leaves)
        nodes: list[Any] = jax.tree.leaves(tree, lambda x: isinstance(x, AbstractResult))
        results: list[Any] = [x for x in nodes if isinstance(x, ACIResult)]
        self.chains = [x._lags for x in results if getattr(x._lags, "adjoint", None)]
        self.grids = [x for x in results if x._expected is not None]
        self.added = [i for x in self.chains for i in x.adjoint] + [x._expected for x in self.grids]
        # The columns that a new run need not repeat. A bound depends on where a row stopped.
        self.unlike = self.added + [x.transfer for x in self.chains]
        self.unlike += [x.error_bound for x in nodes if isinstance(x, CIRResult)]

    def rows(self, old: Rows) -> Rows:
        new: list[Any] = list(old)
        for i in sorted(self.added):
            new.insert(i, None)
        for chain in self.chains:
            mu, R, m, S, E = (new[i] for i in jax.tree.leaves(chain)[:5])
            inverse, ahead = (
                np.linalg.inv(R),
                np.concatenate([R[..., 1:, :, :], R[..., -1:, :, :]], -3),
            )
            new[chain.transfer] = inverse @ E @ ahead
            new[chain.adjoint.mean] = (inverse @ (m - mu)[..., None])[..., 0]
            new[chain.adjoint.cov] = inverse @ (R - S) @ inverse
        for result in self.grids:
            from scipy.special import entr

            grid, filter, smoother = (new[i] for i in result.densities)
            cell = grid[..., 1:2] - grid[..., :1]
            new[result._expected] = cell * (entr(filter) - entr(smoother)).sum(-1)
        return new
