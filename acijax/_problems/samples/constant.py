"""The exact flow of a linear model with constant coefficients, over any length of time."""

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._base.arrays import choose
from ..._numerics.linalg import mm, mv, sandwich
from ..._numerics.slopes import fastest_rate
from .equations import Intervals, SampledEquations
from .flow import Flow, Rates

_DOUBLINGS = 40  # enough for a gap of 1e10 time scales


def constant_flows(equations: SampledEquations, intervals: Intervals) -> Flow:
    """From a state of zero: a Taylor series over a short time, doubled up to each length.

    Inputs that are interpolated change the drift along a ramp, which is one more variable.
    """
    n, averaged, dt = len(equations.variables), equations.averaged, intervals.dt
    w, zero, ramps = n + len(averaged), jnp.zeros(n), int(not equations.is_held.all())
    if intervals.u is None:
        rates = Rates.at(equations, equations.any_instant, zero)
        f, A, D = (x[None] for x in rates)
    else:
        f, A, D = jax.vmap(lambda x: Rates.at(equations, equations.start_of(x), zero))(intervals)
    needed = jnp.ceil(jnp.log2(lax.stop_gradient(32 * fastest_rate(A).max() * dt.max())))
    doublings = jnp.clip(jnp.nan_to_num(needed), 3, _DOUBLINGS)
    h = (dt * jnp.exp2(-doublings))[:, None, None]

    extra, per_time = (0, w + ramps - n), 1 / jnp.where(dt > 0, dt, 1)[:, None, None]
    sums = np.zeros((w + ramps,) * 2)
    sums[np.arange(n, w), averaged] = 1
    M, D = (jnp.pad(x, ((0, 0), extra, extra)) for x in (A, D))
    M, rate = M + sums * per_time, jnp.pad(f, ((0, 0), extra))
    if ramps:
        ends = jax.vmap(lambda x: equations.drift(equations.within(x, x.dt), zero))(intervals)
        M, rate = M.at[:, :n, w].set(ends - f), rate.at[:, w].set(per_time[:, 0, 0])
    M, f, D = M * h, rate * h[..., 0], D * h

    def horner(state: tuple[Array, ...], order: Array) -> tuple[tuple[Array, ...], None]:
        mean, E, Q = state
        spread = mm(M, Q)
        return (
            (f + mv(M, mean)) / order,
            (M + mm(M, E)) / order,
            (D + spread + spread.mT) / order,
        ), None

    # E is Φ - I, which keeps the digits that Φ would lose.
    def double(state: tuple[Array, ...]) -> tuple[Array, ...]:
        mean, E, Q = state
        return 2 * mean + mv(E, mean), 2 * E + mm(E, E), sandwich(E + jnp.eye(E.shape[-1]), Q) + Q

    def perhaps(state: tuple[Array, ...], i: Array) -> tuple[tuple[Array, ...], None]:
        def doubled() -> tuple[Array, ...]:
            return choose(i < doublings, double(state), state)

        return lax.cond(eqxi.unvmap_any(i < doublings), doubled, lambda: state), None

    state, _ = lax.scan(horner, (0 * f, 0 * M, 0 * D), jnp.arange(7, 0, -1, dtype=dt.dtype))
    (mean, E, Q), _ = lax.scan(
        jax.checkpoint(perhaps, prevent_cse=False), state, jnp.arange(_DOUBLINGS)
    )
    return Flow(mean[:, :w], (E + jnp.eye(E.shape[-1]))[:, :w, :n], Q[:, :w, :w])
