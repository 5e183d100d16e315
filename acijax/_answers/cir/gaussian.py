"""CIR from a chain: the wanted rows' ranges, their error bound, and which are censored."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._methods.chain import Chain
from .blocks import Blocks
from .cells import cells_for
from .layout import Layout
from .linear_tail import LinearTail
from .stopping import Anchors, Tail, correlation_with_last_sample, error_bound
from .totals import FADED, Ranges, Tolerances
from .walk import Walk


def chain_ranges(
    chain: Chain, w: Float[Array, " time"], tolerances: Tolerances, max_lag: int | None, every: int
) -> Ranges:
    """Memory is linear in the record, plus one group's tile."""
    (samples, l), focus = chain.filter.mean.shape, chain.focus
    layout, cells = Layout.choose(samples, focus.size * l, max_lag, every), cells_for(focus, l)
    blocks, linear = Blocks.of(chain, w, cells, layout), None
    anchors, shortest = Anchors.of(lax.stop_gradient(blocks)), w.min(where=w > 0, initial=jnp.inf)
    if l == 1 and max_lag is None and focus.is_entropy:
        linear = LinearTail.of(chain.balanced(), w, layout)
    walk = Walk(layout, blocks, cells, anchors, linear, tolerances, max_lag, shortest)
    totals, tail, rho2 = walk.run()

    objective, approximate = totals.ranges(tolerances.floor)
    # Without a proved ceiling, the relative entropy's tail still tells whether δ has faded.
    ceiling = focus.ceiling
    tail = Tail(*((ceiling or 1) * x for x in tail))
    left = lax.cumsum(jnp.pad(w[1:], (0, 1)), reverse=True)[::every]
    bound = error_bound(*lax.stop_gradient((totals, objective, left)), tail, tolerances.floor)
    if blocks.samples is None:
        censored = (rho2 > FADED) & (anchors.peak.max() > 0)
    else:
        balanced, rows = jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:samples], blocks.samples)
        rho2 = correlation_with_last_sample(lax.stop_gradient(chain), balanced, rows)
        censored = rho2[::every] > FADED
    if max_lag is not None:
        # Rows that `max_lag` does not cut either met the rule or ran to the end.
        cut = jnp.arange(0, samples, every) < (w > 0).sum() - max_lag
        allowed, lowest = tolerances.rtol * approximate, tolerances.thresholds.min(initial=jnp.inf)
        censored |= cut & ((bound > allowed) | (tail.peak > lowest))
        bound = jnp.where(cut, bound if ceiling else left, jnp.minimum(bound, allowed))
    return Ranges(
        objective, approximate, totals.above, totals.peak, lax.stop_gradient(bound), censored
    )
