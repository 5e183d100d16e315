"""The fixed-lag smoother over a window of recent steps."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._base.checks import Check, Verdict
from ..._divergences.relative_entropy import relative_entropy
from ..._inputs.gaussian import Gaussian
from ..._methods.chain import Link, smoother_cov
from ..._methods.closed_form import AbstractClosedForm
from ..._methods.question import Question
from ..._numerics.chunks import window
from ..._numerics.linalg import (
    Matrix,
    diagonal,
    factor,
    identity,
    mm,
    mv,
    sandwich,
    sum_last,
    total,
)
from ..cir.totals import FADED, Totals
from ..lags import BREAKDOWN


class Steps(NamedTuple):
    """Consecutive steps: each one's link and length, the covariance of its start given
    its end (if the method knows it), and the filter at its end."""

    links: Link
    dt: Float[Array, " steps"]
    unexplained: Float[Array, "steps l l"] | None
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


@eqx.filter_jit
def advance(
    question: Question,
    method: AbstractClosedForm,
    held: Steps,
    count: Int[Array | np.ndarray, ""],
    floor: Array,
) -> tuple[Steps, Gaussian, Lagged, Verdict]:
    """Take the steps of a block, of which the first `count` are real.

    `held` is the last lag + 1 steps. Returns those after the block, the filter at each
    new sample, and the results for the sample `lag` before each.
    """
    filter, links, unexplained, findings = method.links(question)
    links, dt, unexplained = jax.tree.map(
        lambda x: x[:-1], (links, question.increments.dt, unexplained)
    )
    new = Steps(links, dt, unexplained, jax.tree.map(lambda x: x[1:], filter))
    steps = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), held, new)
    lagged = _rows(steps, len(dt), len(question.roles.cause), method.symmetric, floor)
    # Samples past `count` are copies that fill the block, and their faults do not count.
    real = jnp.arange(len(dt) + 1) <= count
    findings = eqx.tree_at(lambda x: x.first, findings, jnp.where(real, findings.first, -1))
    broken = jnp.pad(~jnp.isfinite(lagged.value + lagged.objective), (1, 0)) & real
    checks = [*question.setting_checks(), findings, Check(broken, BREAKDOWN)]
    return (window(steps, count, len(held.dt)), new.filter, lagged, Verdict(checks, len(real)))


def _rows(steps: Steps, rows: int, causes: int, symmetric: bool, floor: Array) -> Lagged:
    """For each of the last `rows` steps, the results `lag` samples before its end."""
    lag, c = len(steps.dt) - rows - 1, slice(causes)
    start, end = window(steps.filter, 1, rows), window(steps.filter, lag + 1, rows)

    def look_ahead(state: tuple[Matrix, ...], k: Array) -> tuple[tuple, Any]:
        (D, g, G, known), (link, dt, unexplained, _) = state, window(steps, k + 2, rows)
        if unexplained is not None:
            known = known + sandwich(D, unexplained)
        state = mm(D, link.E), g + mv(D, link.a), G + sandwich(D, link.B), known
        return state, (state[1][:, c], covariance(state, k + 1)[:, c, c], dt)

    def covariance(state: tuple[Matrix, ...], k: Array | int) -> Matrix:
        D, _, G, known = state
        if steps.unexplained is None:
            return start.cov + G
        return smoother_cov(
            start.cov, G, lambda: known + sandwich(D, window(steps.filter.cov, k + 1, rows))
        )

    zero = jnp.zeros_like(start.cov)
    state, (shifts, covs, w) = lax.scan(
        look_ahead, (zero + identity(zero), zero[..., 0], zero, zero), jnp.arange(lag)
    )
    D, g, cov = *state[:2], covariance(state, lag)
    own, none = cov[:, c, c], jnp.zeros(0, g.dtype)

    def delta(shift: Array, lagged: Array) -> Array:
        return total(relative_entropy(g[:, c] - shift, own, lagged, symmetric=symmetric))

    def absorb(totals: Totals, column: tuple[Array, Array, Array]) -> tuple[Totals, None]:
        return totals.absorb(delta(*column[:2])[None], column[2][None], none), None

    value = delta(zero[:, 0, c], start.cov[:, c, c])
    totals, _ = lax.scan(absorb, Totals.empty(value, none), (shifts, covs, w), reverse=True)
    objective, approximate = totals.absorb(value[None], 0 * value[None], none).ranges(floor)
    rho2 = sum_last(diagonal(factor(own).solve(sandwich(D[:, c], end.cov))))
    smoother = Gaussian(start.mean + g, cov)
    return Lagged(None, smoother, value, objective, approximate, rho2 > FADED)  # pyright: ignore
