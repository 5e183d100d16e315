"""The backward causal influence range (Andreou and Chen, arXiv:2510.21889)."""

import math
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._divergences.focus import Focus, Rows
from .._divergences.relative_entropy import entropy
from .._inputs.times import steps
from .._numerics.linalg import Matrix, Vector, identity, mm, mv, sandwich
from .chain import Chain
from .ranges.totals import Totals

_GROUP = 500  # anchors taken side by side


class Revision(NamedTuple):
    """What sample n added to the chain's column at j, and what is still to come after n."""

    shift: Vector
    change: Matrix
    remainder: Matrix

    def carried(self, T: Matrix) -> "Revision":
        return Revision(mv(T, self.shift), sandwich(T, self.change), sandwich(T, self.remainder))

    def entropy(self, rows: Rows, focus: Focus) -> Float[Array, "..."]:
        """P_j."""
        shift, change, remainder = self.carried(rows.Z)
        after = remainder + (identity(remainder) if rows.skewed is None else rows.skewed)
        return entropy(shift, after, after + change, focus.given, symmetric=focus.symmetric).total


def backward_ranges(
    chain: Chain,
    t: Float[Array, " time"],
    residual: Float[Array, " time"] | None,
    rtol: Float[Array, ""],
    floor: Float[Array, ""],
) -> tuple[Float[Array, " time"], ...]:
    """The objective and approximate ranges, and the peak."""
    T, mean, cov, *_ = balanced = chain.balanced()
    dt, T, focus, whole = steps(t, residual), T[:-1], chain.focus, chain.focus.on_all(len(mean[0]))
    count, own, every = len(dt), chain.rows(balanced), chain.rows(balanced, whole)

    def rows_at(rows: Rows, j: Any) -> Rows:
        return jax.tree.map(lambda x: x[j], rows)

    # Step n - 1 → n, as it revises y_{n-1}.
    remainder = sandwich(T, cov[1:])
    latest = Revision(mean[:-1] - mv(T, mean[1:]), cov[:-1] - remainder, remainder)
    _, from_start = lax.scan(lambda D, T: (mm(D, T), D), identity(T), T)
    baseline = latest.carried(from_start).entropy(rows_at(own, 0), focus)
    before = jnp.cumsum(dt)

    def group(step: Int[Array, " group"]) -> tuple[Array, ...]:
        def back(state: tuple) -> tuple:
            j, revision, _, peak, least, envelope, area = state
            at, live = jnp.maximum(j, 0), j >= 0
            P = revision.entropy(rows_at(own, at), focus)
            c = jnp.where(j > 0, jnp.abs(P - baseline[step]), 0)
            least, w = jnp.minimum(least, c), jnp.where(live, dt[at], 0)
            # By data processing, no earlier P exceeds this one of all unobserved variables.
            ceiling = (
                P if focus.causes == whole.causes else revision.entropy(rows_at(every, at), whole)
            )
            peak, envelope = jnp.maximum(peak, c), envelope + w * least
            area = area + w * c
            unfinished = (j > 1) & ((ceiling * before[at] > rtol * area) | (ceiling > peak))
            earlier = revision.carried(T[jnp.maximum(j - 1, 0)])
            return j - 1, earlier, unfinished, peak, least, envelope, area

        zero = jnp.zeros(len(step), dt.dtype)
        revision = jax.tree.map(lambda x: x[step], latest)
        state = step, revision, step >= 0, zero, zero + jnp.inf, zero, zero
        *_, peak, _, envelope, area = lax.while_loop(lambda s: s[2].any(), back, state)
        return *Totals(peak, envelope, area, zero).ranges(floor * dt[step]), peak

    groups = math.ceil(count / _GROUP)
    anchors = jnp.minimum(jnp.arange(groups * math.ceil(count / groups)), count - 1)
    ranges = lax.map(group, anchors.reshape(groups, -1))
    ranges = tuple(jnp.pad(x.reshape(-1)[:count], (1, 0)) for x in ranges)
    return eqxi.nondifferentiable_backward(
        ranges, msg="`backward_cir` has only forward-mode derivatives: use `jax.jacfwd`."
    )
