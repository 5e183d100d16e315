"""CIR from a chain: the wanted rows' ranges, their error bound, and which are censored."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._divergences.focus import Focus
from ..._execution.plan import ChainPlan
from ..._inputs.times import steps
from ..chain import Chain
from .blocks import Blocks, in_blocks
from .cells import AbstractCells, GeneralCells, InvariantCells
from .linear_tail import LinearTail
from .low_rank import LowRankCells
from .stopping import Tail, TailBounds, correlation_with_last_sample, error_bound
from .tiling import Tiling
from .totals import FADED, Ranges, Tolerances
from .walk import Walk


class Survey(NamedTuple):
    """All that one pass over a chain prepares for the walk. It is linear in the record."""

    plan: ChainPlan
    blocks: Blocks
    cells: AbstractCells
    bounds: TailBounds
    linear: LinearTail | None
    w: Float[Array, " time"]  # t_n - t_{n-1}
    rho2: Float[Array, " rows"] | None  # with the end, where the walk cannot tell it


def survey(
    chain: Chain, t: Float[Array, " time"], residual: Float[Array, " time"] | None, plan: ChainPlan
) -> Survey:
    cells, w = _cells(chain.focus, plan), jnp.pad(steps(t, residual), (1, 0))
    blocks, edges, linear, each_sample = in_blocks(chain, w, cells, plan)
    rho2 = None
    if each_sample is not None:
        balanced, rows = jax.tree.map(lambda x: lax.collapse(x, 0, 2)[: len(t)], each_sample)
        rho2 = correlation_with_last_sample(lax.stop_gradient(chain), balanced, rows)[:: plan.every]
    bounds = TailBounds.of(*lax.stop_gradient((chain, blocks)), edges)
    return Survey(plan, blocks, cells, bounds, linear, w, rho2)


def _cells(focus: Focus, plan: ChainPlan) -> AbstractCells:
    if plan.cells == "invariant":
        return InvariantCells(focus)
    return LowRankCells(focus) if plan.cells == "low-rank" else GeneralCells(focus)


def chain_ranges(surveyed: Survey, tolerances: Tolerances) -> Ranges:
    plan, blocks, cells, bounds, linear, w, sampled = surveyed
    tiling, max_lag = Tiling.of(plan), plan.max_lag
    samples, every, shortest = tiling.samples, tiling.every, w.min(where=w > 0, initial=jnp.inf)
    walk = Walk(tiling, blocks, cells, bounds, linear, tolerances, max_lag, shortest)
    totals, tail, rho2 = walk.run()

    objective, approximate = totals.ranges(tolerances.floor)
    # Without a proved ceiling, the relative entropy's tail still tells whether δ has faded.
    ceiling = cells.focus.ceiling
    tail = Tail(*((ceiling or 1) * x for x in tail))
    left = lax.cumsum(jnp.pad(w[1:], (0, 1)), reverse=True)[::every]
    bound = error_bound(*lax.stop_gradient((totals, objective, left)), tail, tolerances.floor)
    censored = (rho2 > FADED) & (bounds.peak.max() > 0) if sampled is None else sampled > FADED
    if max_lag is not None:
        # Rows that `max_lag` does not cut either met the rule or ran to the end.
        cut = jnp.arange(0, samples, every) < (w > 0).sum() - max_lag
        allowed, lowest = tolerances.rtol * approximate, tolerances.thresholds.min(initial=jnp.inf)
        censored |= cut & ((bound > allowed) | (tail.peak > lowest))
        bound = jnp.where(cut, bound if ceiling else left, jnp.minimum(bound, allowed))
    return Ranges(
        objective, approximate, totals.above, totals.peak, lax.stop_gradient(bound), censored
    )
