"""The fixed-lag smoother, for many rows at once: each follows its own later steps."""

from typing import Any, NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._divergences.focus import Focus
from ..._inputs.gaussian import Gaussian
from ..._numerics.filter_step import FilterElement, advance, mirrored, two_filter
from ..._numerics.indexing import window
from ..._numerics.linalg import (
    Matrix,
    Vector,
    cholesky,
    clipped,
    diagonal,
    identity,
    mm,
    mv,
    outer,
    sandwich,
    sum_last,
)
from ..._numerics.smoother_step import SmootherElement
from ..._posteriors.ranges.totals import FADED, Totals


class Steps(NamedTuple):
    """Consecutive steps: `Kalman`'s own, or smoother elements in the gain form; their lengths;
    and the filter at the end of each."""

    moves: FilterElement | SmootherElement
    dt: Float[Array, " steps"]
    filter: Gaussian


class Lagged(eqx.Module):
    """Results at the times `t`, each given the record up to `lag` samples later.

    `value` is ACI, `objective` and `approximate` are the CIR, and `censored` marks the
    times whose influence had not faded within the lag.
    """

    t: Float[Array, " time"]
    smoother: Gaussian
    value: Float[Array, " time"]
    objective: Float[Array, " time"]
    approximate: Float[Array, " time"]
    censored: Bool[Array, " time"]


class _RootElement(NamedTuple):
    """A smoother element in the adjoint form, with B = root rootᵀ. Under a vague prior D B Dᵀ
    cancels, and D root does not."""

    transfer: Matrix
    a: Vector
    root: Matrix


def _loss(D: Matrix, element: SmootherElement | _RootElement) -> Matrix:
    """What a step takes off the covariance of a row that has reached it as D."""
    if isinstance(element, SmootherElement):
        return sandwich(D, element.B)
    return mm(mm(D, element.root), mm(D, element.root).mT)


def lagged_rows(steps: Steps, rows: int, focus: Focus, floor: Float[Array, ""]) -> Lagged:
    """For each of the last `rows` steps, the results `lag` samples before its end."""
    lag, by_gains = len(steps.dt) - rows - 1, isinstance(steps.moves, SmootherElement)
    start, end = window(steps.filter, 1, rows), window(steps.filter, lag + 1, rows)
    # From here on, each step is numbered by the filter at its start.
    moves, dt = jax.tree.map(lambda x: jnp.roll(x, -1, 0), (steps.moves, steps.dt))
    if by_gains:
        elements, D = moves, jnp.broadcast_to(identity(start.cov), start.cov.shape)
    else:
        transfer, a, B = advance((steps.filter.mean, steps.filter.cov), moves)[1]
        elements, D = _RootElement(transfer, a, cholesky(B).root), start.cov

    def look_ahead(state: tuple[Matrix, Vector, Matrix], k: Array) -> tuple[Any, Matrix]:
        (D, gain, loss), element = state, window(elements, k + 1, rows)
        state = mm(D, element.transfer), gain + mv(D, element.a), loss + _loss(D, element)
        return state, D[:, : focus.size]

    nothing = jnp.zeros_like(start.mean), jnp.zeros_like(start.cov)
    (D, gain, loss), reached = lax.scan(look_ahead, (D, *nothing), jnp.arange(lag))
    smoother = Gaussian(start.mean + gain, start.cov - loss)
    if not by_gains:
        smoother = _sharpened(smoother, start, moves, lag)
    whiten, skewed = focus.whitening(smoother.cov, definite=by_gains)
    none = jnp.zeros(0, dt.dtype)

    def look_back(state: tuple[Totals, Vector, Matrix, Array], now: tuple[Array, Matrix]) -> Any:
        """δ(j, j + k), from what the steps after that have yet to say."""
        (totals, shift, excess, _), (k, D) = state, now
        element, Z = window(elements, k + 1, rows), mm(whiten, D)
        shift, excess = shift + mv(Z, element.a), excess + _loss(Z, element)
        delta, w = focus.standard(shift, excess, skewed), jnp.where(k > 0, window(dt, k, rows), 0)
        return (totals.absorb(delta[None], w[None], none), shift, excess, delta), None

    zero = jnp.zeros_like(whiten)
    state = Totals.empty(zero[:, 0, 0], none), zero[:, 0], zero, zero[:, 0, 0]
    (totals, _, _, value), _ = lax.scan(look_back, state, (jnp.arange(lag), reached), reverse=True)
    last = cholesky(end.cov)
    correlation = mm(
        mm(whiten[:, focus.given :], D[:, : focus.size]), last.root if by_gains else last.whiten.mT
    )
    censored = sum_last(sum_last(correlation**2)) > FADED
    return Lagged(None, smoother, value, *totals.ranges(floor), censored)  # pyright: ignore


def _sharpened(smoother: Gaussian, filter: Gaussian, moves: FilterElement, lag: int) -> Gaussian:
    """Where a vague filter less its losses has cancelled, the two-filter form instead."""
    rows, eps = len(filter.mean), jnp.finfo(filter.cov.dtype).eps
    safe = ~(diagonal(smoother.cov) < eps**0.25 * diagonal(filter.cov))

    def exactly() -> Gaussian:
        later, _ = lax.scan(
            lambda later, k: (advance(later, mirrored(window(moves, k + 1, rows)))[0], None),
            (jnp.zeros_like(filter.mean), jnp.zeros_like(filter.cov)),
            jnp.arange(lag),
            reverse=True,
        )
        (mean, cov), _, _ = two_filter((filter.mean, filter.cov), later)
        return Gaussian(
            jnp.where(safe, smoother.mean, mean), jnp.where(outer(safe, safe), smoother.cov, cov)
        )

    sharp = lax.cond(eqxi.unvmap_all(safe.all()), lambda: smoother, exactly)
    return Gaussian(sharp.mean, clipped(sharp.cov))
