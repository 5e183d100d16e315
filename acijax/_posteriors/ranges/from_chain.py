"""CIR from a chain: the wanted rows' ranges, their error bound, and which are censored."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._execution.compiler import tuned_jit
from ..._inputs.times import steps
from ..._numerics.linalg import SMALL
from ..chain import Chain
from .blocks import Blocks, in_blocks
from .cells import AbstractCells, cells_for
from .linear_tail import LinearTail
from .low_rank import LowRankCells
from .stopping import Tail, TailBounds, correlation_with_last_sample, error_bound
from .tiling import Tiling
from .totals import FADED, Ranges, Tolerances
from .walk import Walk


class Survey(NamedTuple):
    """All that one pass over a chain prepares for the walk. It is linear in the record."""

    tiling: Tiling
    blocks: Blocks
    cells: AbstractCells
    bounds: TailBounds
    linear: LinearTail | None
    w: Float[Array, " time"]  # t_n - t_{n-1}
    rho2: Float[Array, " rows"] | None  # with the end, where the walk cannot tell it


@tuned_jit
def survey(
    chain: Chain,
    t: Float[Array, " time"],
    residual: Float[Array, " time"] | None,
    max_lag: int | None,
    every: int,
) -> Survey:
    (samples, l), focus = chain.filter.mean.shape, chain.focus
    tiling = Tiling.choose(samples, focus.size * l, max_lag, every)
    # With many causes, factoring each cell's own matrix is the work.
    cells = (
        LowRankCells(focus)
        if chain.root is not None and focus.size <= SMALL
        else cells_for(focus, l)
    )
    w = jnp.pad(steps(t, residual), (1, 0))
    (blocks, edges, linear, kept), rho2 = in_blocks(chain, w, cells, tiling), None
    if kept is not None:
        balanced, rows = jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:samples], kept)
        rho2 = correlation_with_last_sample(lax.stop_gradient(chain), balanced, rows)[::every]
    bounds = TailBounds.of(*lax.stop_gradient((chain, blocks)), edges)
    return Survey(tiling, blocks, cells, bounds, linear, w, rho2)


def chain_ranges(found: Survey, tolerances: Tolerances, max_lag: int | None) -> Ranges:
    tiling, blocks, cells, bounds, linear, w, sampled = found
    samples, every, shortest = tiling.samples, tiling.every, w.min(where=w > 0, initial=jnp.inf)
    lone = linear is not None and tiling.slots == 1
    largest = jnp.abs(lax.stop_gradient(blocks.columns[0])).max((1, 2)) if lone else None
    walk = Walk(tiling, blocks, cells, bounds, linear, tolerances, max_lag, shortest, largest)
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
