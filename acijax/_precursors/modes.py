"""A linear model of an index and of the leading modes of a field, and its ACI for each cell."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._answers.aci import aci
from .._execution.execute import execute
from .._inputs.gaussian import Gaussian
from .._inputs.record import Record
from .._numerics.linalg import mm
from .._posteriors.marginals import Revision
from ..models._var import VAR

Rows = Float[np.ndarray, " rows"]

_SPARE = 4  # times the modes, which are kept until an index has been regressed out of them

_TOGETHER = 20  # fits, whose maps are made in one call


class Reduced(NamedTuple):
    """A field's anomalies, with zero for a gap in a row that has others."""

    values: Float[np.ndarray, "rows cells"]
    components: Float[np.ndarray, "rows spare"]  # the leading ones, by area
    seen: Bool[np.ndarray, " rows"]  # the rows that have any cell

    @classmethod
    def of(cls, anomalies: np.ndarray, areas: np.ndarray, modes: int) -> "Reduced":
        values = np.nan_to_num(anomalies)
        left, singular, _ = np.linalg.svd(values * np.sqrt(areas), full_matrices=False)
        count = min(_SPARE * modes, int((singular > 1e-8 * singular[0]).sum()))
        return cls(values, (left * singular)[:, :count], np.isfinite(anomalies).sum(1) > 0)


class Fitted(NamedTuple):
    """The state is the index and then the modes, each of unit variance. Beside its part in the
    index, a cell of unit variance is `patterns` times the modes, plus a rest of variance
    `unresolved`."""

    series: Rows
    transition: Float[np.ndarray, "state state"]
    noise: Float[np.ndarray, "state state"]
    patterns: Float[np.ndarray, "modes cells"]
    unresolved: Float[np.ndarray, " cells"]

    @classmethod
    def of(cls, field: Reduced, index: Rows, modes: int) -> "Fitted":
        seen = field.seen & np.isfinite(index)
        index = (index - index[seen].mean()) / index[seen].std()
        x, components, values = index[seen], field.components[seen], field.values[seen]
        rest = components - np.outer(x, x @ components) / len(x)
        state = np.zeros((len(index), 1 + modes))
        leading = np.linalg.svd(rest, full_matrices=False)[0][:, :modes] * len(x) ** 0.5
        state[seen] = np.column_stack([x, leading])

        pairs = seen[:-1] & seen[1:]
        before, after = state[:-1][pairs], state[1:][pairs]
        transition = np.linalg.lstsq(before, after, None)[0].T
        residuals = after - before @ transition.T
        cov = residuals.T @ residuals / (len(residuals) - 1 - modes) + 1e-10 * np.eye(1 + modes)
        loadings = state[seen].T @ values / len(x) / (np.sqrt((values**2).mean(0)) + 1e-300)
        unresolved = np.maximum(1 - (loadings**2).sum(0), 1e-6)
        return cls(index, transition, np.linalg.cholesky(cov), loadings[1:], unresolved)


def cell_aci(fitted: Fitted) -> Float[Array, "rows cells"]:
    """It is NaN if the model fails."""
    size = len(fitted.transition)
    names = [f"z{i}" for i in range(size)]
    result = aci(
        VAR(fitted.transition[None], fitted.noise, names),
        Record(np.arange(len(fitted.series)), {names[0]: fitted.series}),
        cause=names[1],
        effect=names[0],
        hidden=names[2:],
        prior=Gaussian(jnp.zeros(size), 1.0),
        throw=False,
    )
    before, after, patterns = result.filter, result.smoother, jnp.asarray(fitted.patterns)
    pairs = (patterns[:, None] * patterns).reshape(-1, patterns.shape[1])

    def variances(cov: Float[Array, "rows modes modes"]) -> Float[Array, "rows cells"]:
        return mm(cov.reshape(len(cov), -1), pairs)

    shift = mm(after.mean - before.mean, patterns)
    left = variances(after.cov) + fitted.unresolved
    return Revision(shift, variances(before.cov - after.cov), left).entropy


def maps_of(fits: list[Fitted]) -> tuple[np.ndarray, np.ndarray]:
    """The first one's ACI in each row and cell, and each one's mean over the rows."""
    firsts, means = [], []
    for start in range(0, len(fits), _TOGETHER):
        group = fits[start : start + _TOGETHER]
        group += group[-1:] * (_TOGETHER - len(group))
        first, mean = execute(_maps, None, jax.tree.map(lambda *x: np.stack(x), *group))
        firsts, means = firsts or [np.asarray(first)], [*means, np.asarray(mean)]
    return firsts[0], np.concatenate(means)[: len(fits)]


def _maps(fits: Fitted) -> tuple[Float[Array, "rows cells"], Float[Array, "fits cells"]]:
    def one(_: Array, fitted: Fitted) -> tuple[Array, Array]:
        values = cell_aci(fitted)
        return values, values.mean(0)

    blank = jnp.zeros((fits.series.shape[1], fits.unresolved.shape[1]))
    return lax.scan(one, blank, fits, reverse=True)
