"""CIR from a chain: every row's ranges, their error bound, and which are censored."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._methods.chain import Chain
from ..._numerics.linalg import mv, sandwich
from .blocks import Blocks
from .cells import cells_for, sensitivities
from .layout import Layout
from .linear_tail import LinearTail
from .stopping import (
    Anchors,
    Tail,
    correlation_with_end,
    correlation_with_last_sample,
    error_bound,
    time_left,
)
from .totals import FADED, Ranges, Tolerances
from .walk import Walk


def chain_ranges(
    chain: Chain, w: Float[Array, " time"], tolerances: Tolerances, max_lag: int | None
) -> Ranges:
    """Memory is linear in the record, plus one group's tile."""
    (samples, l), focus, balanced = chain.filter.mean.shape, chain.focus, chain.balanced()
    layout = Layout.choose(samples, focus.size * l, max_lag)
    blocks = Blocks.of(balanced, chain.rows(balanced.row), w, layout.blocks, layout.size)
    cells, rows = cells_for(focus, l), blocks.rows.times(blocks.suffix)
    columns = cells.columns(mv(blocks.prefix, blocks.mean), sandwich(blocks.prefix, blocks.cov))
    H, anchors = sensitivities(rows), Anchors.of(*lax.stop_gradient((chain, balanced, blocks)))
    linear = None
    if l == 1 and max_lag is None and focus.is_entropy:
        linear = LinearTail.of(balanced, w, layout.blocks, layout.size)
    totals, tail = Walk(
        layout,
        blocks,
        cells,
        cells.rows(rows),
        columns,
        H,
        anchors,
        linear,
        tolerances,
        max_lag,
        w[1:].min(),
    ).run()

    objective, approximate = totals.ranges(tolerances.floor)
    # Without a proved ceiling, the relative entropy's tail still tells whether δ has faded.
    ceiling = focus.ceiling
    tail = Tail(*((ceiling or 1) * x for x in tail))
    bound = error_bound(*lax.stop_gradient((totals, objective, w)), tail, tolerances.floor)
    if focus.given:
        censored = correlation_with_last_sample(*lax.stop_gradient((chain, balanced))) > FADED
    else:
        rho2 = correlation_with_end(anchors, lax.stop_gradient(H)).reshape(-1)[:samples]
        censored = (rho2 > FADED) & (anchors.peak.max() > 0)
    if max_lag is not None:
        # Rows that `max_lag` does not cut either met the rule or ran to the end.
        cut, allowed = jnp.arange(samples) < samples - 1 - max_lag, tolerances.rtol * approximate
        lowest = tolerances.thresholds.min(initial=jnp.inf)
        censored |= cut & ((bound > allowed) | (tail.peak > lowest))
        bound = jnp.where(cut, bound if ceiling else time_left(w), jnp.minimum(bound, allowed))
    return Ranges(
        objective, approximate, totals.above, totals.peak, lax.stop_gradient(bound), censored
    )
