"""Converting a checkpoint of format 1 or 2, whose outputs hold whole results, to the current one.

A checkpoint has a column for each array of the outputs, in the order of their leaves. Here each
array of a result is replaced by its column's number, so that old columns can be matched to new.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from .._answers.results import AbstractResult, ACIResult, CIRResult
from .._base.trees import Layout
from .._methods.grid.posterior import GridPosterior
from .._posteriors.chain import LowRankChain
from .._posteriors.gaussian import ChainPosterior
from .batches import Rows

Columns = dict[int, np.ndarray]

_DROPPED = -1  # the number of a stored column that today's outputs lack
_PRIOR = -2  # stands for the two such columns of a prior, if one was stated


class Upgrade:
    """In format 2 a posterior kept only what its result lacked, a chain had no low-rank form, and
    `Grid` kept a prior that was stated. In format 1, besides, `Kalman`'s chain was in the gain
    form, and `Grid` kept no `expected`."""

    def __init__(self, outputs: Layout, shapes: list[tuple[int, ...]], version: int):
        self.version, self.shapes = version, shapes
        numbers = itertools.count()
        leaves = [None if kind == "fixed" else next(numbers) for kind, _ in outputs.slots]
        tree = outputs.structure.unflatten(leaves)
        nodes: list[Any] = jax.tree.leaves(tree, lambda x: isinstance(x, AbstractResult))
        self.results: list[Any] = [x for x in nodes if isinstance(x, ACIResult)]
        # Today's number for each stored column. The last is the flag of failure.
        self.stored = [*jax.tree.leaves(list(map(self._as_stored, nodes))), next(numbers)]
        # The columns that a new run need not repeat.
        self.not_compared = set(range(len(shapes))) - set(self.stored)
        if version == 1:
            chains = [getattr(x._posterior, "chain", None) for x in self.results]
            self.not_compared |= {chain.transfer for chain in chains if chain and chain.adjoint}
        # A bound depends on where a row stopped.
        bounds: list[Any] = [x.error_bound for x in nodes if isinstance(x, CIRResult)]
        self.not_compared.update(bounds)

    def _as_stored(self, node: Any) -> Any:
        if not isinstance(node, ACIResult):
            return node
        posterior, expected = node._posterior, None
        if isinstance(posterior, ChainPosterior):
            chain = posterior.chain
            adjoint = chain.adjoint if self.version > 1 else None
            lags = chain.filter, chain.smoother, chain.transfer, adjoint, chain.focus
        elif isinstance(posterior, GridPosterior):
            lags = posterior.densities, posterior.value, posterior.focus, posterior.arrays, _PRIOR
            if self.version > 1:  # it kept one for any divergence
                expected = _DROPPED if posterior.expected is None else posterior.expected
        else:
            lags = posterior
        public = node.t, node.value, node.filter, node.smoother, node.ok
        return public, node._about, lags, node._residual, node.densities, expected

    def _matches(self, old: Rows) -> Iterator[Columns]:
        """The stored columns by today's numbers, for each guess at the priors that fits them."""
        choices = [[(), (_DROPPED,) * 2] if i == _PRIOR else [(i,)] for i in self.stored]
        for choice in itertools.product(*choices):
            numbers = list(itertools.chain(*choice))
            if len(numbers) == len(old):
                columns = dict(zip(numbers, old, strict=True))
                columns.pop(_DROPPED, None)
                if all(x.shape[1:] == self.shapes[i] for i, x in columns.items()):
                    yield columns

    def rows(self, old: Rows) -> Rows | None:
        """`None` if these are not the outputs that were stored."""
        columns = next(self._matches(old), None)
        if columns is None:
            return None
        for result in self.results:
            posterior = result._posterior
            if isinstance(posterior, ChainPosterior):
                self._complete_chain(result, posterior, columns)
            elif isinstance(posterior, GridPosterior):
                _complete_grid(result, posterior, columns)
        return [columns[i] for i in range(len(self.shapes))]

    def _complete_chain(self, result: Any, posterior: Any, columns: Columns) -> None:
        chain = posterior.chain
        _copy(columns, result.value, posterior.value)
        if posterior.backward_smoother is not None:
            _copy(columns, result.smoother, posterior.backward_smoother)
        if self.version == 1 and chain.adjoint is not None:
            _to_adjoint_form(chain, columns)
        if isinstance(chain, LowRankChain):
            columns[chain.root] = _root(chain, columns, self.shapes[chain.root][1])  # pyright: ignore
        if posterior.expected is not None:
            filled = jax.tree.map(columns.get, posterior)
            expected = filled._parts(filled.chain.focus).expected
            columns[posterior.expected] = np.asarray(expected)


def _copy(columns: Columns, source: Any, target: Any) -> None:
    for i, j in zip(jax.tree.leaves(source), jax.tree.leaves(target), strict=True):
        columns[j] = columns[i]


def _complete_grid(result: Any, posterior: Any, columns: Columns) -> None:
    _copy(columns, (result.filter, result.smoother), (posterior.filter, posterior.smoother))
    if posterior.expected is not None and posterior.expected not in columns:
        from scipy.special import entr

        grid, filter, smoother = (columns[i] for i in result.densities)
        cell = grid[..., 1:2] - grid[..., :1]
        columns[posterior.expected] = cell * (entr(filter) - entr(smoother)).sum(-1)


def _ahead(x: np.ndarray) -> np.ndarray:
    return np.concatenate([x[..., 1:, :, :], x[..., -1:, :, :]], -3)


def _to_adjoint_form(chain: Any, columns: Columns) -> None:
    mu, R, m, S, E = (columns[i] for i in jax.tree.leaves(chain)[:5])
    inverse = np.linalg.inv(R)
    columns[chain.transfer] = inverse @ E @ _ahead(R)
    columns[chain.adjoint.vector] = (inverse @ (m - mu)[..., None])[..., 0]
    columns[chain.adjoint.matrix] = inverse @ (R - S) @ inverse


def _root(chain: Any, columns: Columns, rank: int) -> np.ndarray:
    """From the leading eigenvectors of Λ_j - T_j Λ_{j+1} T_jᵀ, with the units taken out."""
    T, matrix = columns[chain.transfer], columns[chain.adjoint.matrix]
    scale = np.sqrt(np.abs(np.diagonal(matrix, axis1=-2, axis2=-1)))
    scale = np.where(scale > 0, scale, 1)[..., None, :]
    change = (matrix - T @ _ahead(matrix) @ T.mT) / scale / scale.mT
    strengths, directions = np.linalg.eigh(np.nan_to_num(change))  # NaN is from a failed member
    root = directions[..., -rank:] * np.sqrt(np.maximum(strengths[..., None, -rank:], 0))
    return root.mT * scale + 0 * T[..., :rank, :]
