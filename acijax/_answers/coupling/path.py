"""The strength as a random walk, smoothed from its scores and averaged over the size of its
steps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._inputs.gaussian import Gaussian
from .scores import Scores

_CELLS = 2048  # a longer record's samples are pooled into so many
# How far the strength may wander over the record, in the standard errors of a constant one.
WALKS = np.append(0, 2 * np.sqrt(2) ** np.arange(19))


class _Belief(NamedTuple):
    """The factor exp(shift c - precision c² / 2), for each size of step."""

    shift: Float[Array, "*cells walks"]
    precision: Float[Array, "*cells walks"]


def strength_path(scores: Scores, dt: Float[Array, " time"]) -> Gaussian:
    """The walk starts from no knowledge, and each of `WALKS` is as likely beforehand."""
    samples, elapsed = len(dt), (jnp.cumsum(dt) - dt) / dt.sum()
    count = min(samples, _CELLS)
    cells = np.arange(samples) * count // samples
    score, information, times = (jax.ops.segment_sum(x, cells, count) for x in (*scores, elapsed))
    times = times / np.bincount(cells)
    variances = jnp.diff(times)[:, None] * WALKS**2 / information.sum()

    no_step = jnp.zeros((1, len(WALKS)))
    before, evidence = _filtered(score, information, jnp.vstack([variances, no_step]))
    after, _ = _filtered(score, information, jnp.vstack([no_step, variances]), reverse=True)
    precisions = before.precision + information[:, None] + after.precision
    means = (before.shift + score[:, None] + after.shift) / precisions

    weights = jax.nn.softmax(evidence)
    mean = (weights * means).sum(1)
    variance = (weights * (1 / precisions + (means - mean[:, None]) ** 2)).sum(1)
    mean, variance = (jnp.interp(elapsed, times, x) for x in (mean, variance))
    return Gaussian(1 + mean[:, None], variance[:, None, None])


def _filtered(
    score: Float[Array, " cells"],
    information: Float[Array, " cells"],
    variances: Float[Array, "cells walks"],
    *,
    reverse: bool = False,
) -> tuple[_Belief, Float[Array, " walks"]]:
    """What the cells before each say of it, and the log-likelihood of them all. `variances` are
    those of the step that leaves each cell."""

    def step(belief: _Belief, cell: tuple[Array, ...]) -> tuple[_Belief, tuple[_Belief, Array]]:
        shift, precision, variance = belief.shift + cell[0], belief.precision + cell[1], cell[2]
        growth = 1 + variance * precision
        evidence = (variance * shift**2 / growth - jnp.log(growth)) / 2
        return _Belief(shift / growth, precision / growth), (belief, evidence)

    nothing = _Belief(*jnp.zeros((2, len(WALKS))))
    cells = score, information, variances
    last, (beliefs, evidence) = lax.scan(step, nothing, cells, reverse=reverse)
    return beliefs, evidence.sum(0) + (last.shift**2 / last.precision - jnp.log(last.precision)) / 2
