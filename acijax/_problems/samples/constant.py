"""The exact flow of a linear model with constant coefficients, over any length of time."""

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._base.arrays import choose
from ..._numerics.linalg import mm, mv, sandwich
from ..._numerics.slopes import fastest_rate
from .equations import SampledEquations
from .flow import Flow, Rates

_DOUBLINGS = 40  # enough for a gap of 1e10 time scales


def constant_flows(equations: SampledEquations, dt: Float[Array, " time"]) -> Flow:
    """From a state of zero: a Taylor series over a short time, doubled up to each length."""
    n, averaged = len(equations.variables), equations.averaged
    f, A, D = Rates.at(equations, jnp.zeros(()), jnp.zeros(n))
    needed = jnp.ceil(jnp.log2(lax.stop_gradient(32 * fastest_rate(A) * dt.max())))
    doublings = jnp.clip(jnp.nan_to_num(needed), 3, _DOUBLINGS)
    h = (dt * jnp.exp2(-doublings))[:, None, None]

    extra, per_time = (0, len(averaged)), 1 / jnp.where(dt > 0, dt, 1)[:, None, None]
    sums = (
        jnp.zeros((n + len(averaged),) * 2)
        .at[n + jnp.arange(len(averaged)), jnp.array(averaged, int)]
        .set(1)
    )
    M, f, D = (
        (jnp.pad(A, extra) + sums * per_time) * h,
        jnp.pad(f, extra) * h[..., 0],
        jnp.pad(D, extra) * h,
    )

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
    return Flow(mean, (E + jnp.eye(E.shape[-1]))[..., :n], Q)
