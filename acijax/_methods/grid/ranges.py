"""CIR from densities, where δ costs a backward pass for each column n.

One pass back through the record carries a fixed number of columns at a time. A slot
starts a column whenever the row reaches its phase, and holds it for its period.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._divergences.focus import Focus
from ..._posteriors.ranges.totals import FADED, Ranges, Tolerances, Totals
from ..._problems.path.equations import Equations, Increments
from .band import Band, Local, OnGrid, as_ratio, largest_ratio, moments, normalised
from .densities import Densities

_DENSE = 32  # lags taken one by one, after which the stride doubles with the lag


def slots(horizon: int, stride: int | None) -> tuple[Int[np.ndarray, " slots"], ...]:
    """Periods and phases that give every row its columns out to `horizon` lags."""
    if stride is not None:
        phases = stride * np.arange(horizon // stride + 1)
        return np.full_like(phases, stride * len(phases)), phases
    # A column that is an odd multiple of 2^k is kept for 32 · 2^k lags.
    top = max(0, math.ceil(math.log2((horizon + 1) / _DENSE)))
    pairs = [(_DENSE << k, i << k) for k in range(top) for i in range(1, _DENSE, 2)]
    pairs += [(_DENSE << top, i << top) for i in range(_DENSE)]
    return tuple(np.array(pairs).T)


def grid_ranges(
    equations: Equations,
    densities: Densities,
    aci: Float[Array, " time"],
    focus: Focus,
    tolerances: Tolerances,
    *,
    width: int,
    horizon: int,
    stride: int | None,
) -> Ranges:
    grid, filter, smoother = densities
    last, steps = len(filter) - 1, equations.steps
    period, phase = (jnp.asarray(x) for x in slots(horizon, stride))
    mean, variance = moments(normalised(filter[-1]), grid)

    def retreat(later: tuple[Array, ...], row: tuple[Any, ...]) -> tuple[tuple, tuple]:
        (columns, end, elapsed), (j, step, mass, best, value) = later, row
        band = Band.of(Local.of(equations, grid, step), width, step.dt > 0)
        lag = (phase - j) % period
        columns = band.backward(columns)
        columns = jnp.where(lag[:, None] > 0, as_ratio(columns, mass), 1)
        elapsed = jnp.where(lag > 0, elapsed + step.dt, 0)
        best = normalised(best)
        delta = jnp.where(j + lag < last, focus.masses(best, normalised(mass * columns)), 0)
        # `end` is the likelihood of all later data, alone and weighted by the last y.
        end = band.backward(end)
        last_mean = end[1] / jnp.maximum(end[0], 1 / largest_ratio(end))
        end = as_ratio(end[0], mass) * jnp.stack([ones, lax.stop_gradient(last_mean)])
        _, rho2 = moments(best, last_mean)
        row_totals = _row(value, delta, jnp.minimum(lag, last - j), elapsed, horizon, tolerances)
        return (columns, end, elapsed), (*row_totals, rho2)

    ones = jnp.ones_like(grid)
    start = (
        jnp.broadcast_to(ones, (len(phase), len(grid))),
        jnp.stack([ones, (grid - mean) / jnp.sqrt(variance)]),
        jnp.zeros(len(phase), grid.dtype),
    )
    rows: tuple[Array, Increments, OnGrid, OnGrid, Array]
    rows = jnp.arange(last + 1), steps, filter, smoother, aci
    _, (totals, slack, final, rho2) = lax.scan(
        jax.checkpoint(retreat, prevent_cse=False), start, rows, reverse=True
    )
    objective, approximate = totals.ranges(tolerances.floor)
    bound = totals._replace(area=slack).ranges(tolerances.floor)[1]
    cut = (jnp.arange(last + 1) + horizon < last) & (final > tolerances.rtol * totals.peak)
    censored = (cut | (rho2 > FADED)) & (aci.max() > jnp.finfo(grid.dtype).eps)
    return Ranges(objective, approximate, totals.above, totals.peak, bound, censored)


def _row(
    aci: Float[Array, ""],
    delta: Float[Array, " slots"],
    lag: Int[Array, " slots"],
    elapsed: Float[Array, " slots"],
    horizon: int,
    tolerances: Tolerances,
) -> tuple[Totals, Float[Array, ""], Float[Array, ""]]:
    """A row's totals, taking δ as linear between its columns; half of what the running
    maximum falls across their gaps, as a measure of error; and the last δ."""
    order = jnp.argsort(lag)
    lag, elapsed = (jnp.pad(x[order], (1, 0)) for x in (lag, elapsed))
    inside = lag <= horizon
    delta = jnp.where(inside, jnp.concatenate([aci[None], delta[order]]), 0)
    w, count = (jnp.where(inside[1:], jnp.diff(elapsed), 0), jnp.maximum(jnp.diff(lag), 1))
    # The weight that a gap's skipped samples give to the column before it.
    skipped = w * (count - 1) / (2 * count)
    envelope = lax.cummax(delta, reverse=True)
    slack, area_slack = (jnp.sum(skipped * -jnp.diff(x)) for x in (envelope, delta))
    above = jnp.where(envelope[1:] > tolerances.thresholds[:, None], w, 0).sum(1)
    totals = Totals(
        envelope[0], jnp.sum(w * envelope[1:]) + slack, jnp.sum(w * delta[1:]) + area_slack, above
    )
    return totals, slack, delta[inside.sum() - 1]
