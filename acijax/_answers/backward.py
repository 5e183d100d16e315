"""The backward causal influence range (Andreou and Chen, arXiv:2510.21889)."""

import math
from typing import NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import non_negative
from .._base.checks import Check, Verdict
from .._divergences.relative_entropy import relative_entropy
from .._inputs.times import steps
from .._methods.chain import Chain
from .._numerics.linalg import Matrix, Vector, identity, mm, mv, sandwich, total
from .lags import BREAKDOWN, chain_of, enforced
from .results import ACIResult, BackwardCIRResult

_GROUP = 500  # anchors taken side by side


def backward_cir(
    result: ACIResult, *, rtol: float = 1e-9, floor: float = 1e-9
) -> BackwardCIRResult:
    """For the effect at each time, how far back its causes lie.

    Sample n revises the cause at each earlier sample j, by a relative entropy P_j. The
    ranges summarise how far back that revision stays above the one at the record's start.

    **Arguments:**

    - `rtol`: an anchor stops going back once its ranges are within this relative error.
    - `floor`: where the peak is under `floor` times the step, the ranges are 0.
    """
    chain = chain_of(result, "backward_cir")
    rtol_, floor_ = non_negative(rtol, "rtol"), non_negative(floor, "floor")
    found, verdict = _ranges(chain, len(result.cause), result.t, result._residual, rtol_, floor_)
    return BackwardCIRResult(result.t, *enforced(found, verdict, result), _about=result._about)


class Revision(NamedTuple):
    """How sample n moved y_j's mean and covariance, and what is still to come after n."""

    shift: Vector
    change: Matrix
    remainder: Matrix

    def carried(self, D: Matrix) -> "Revision":
        return Revision(mv(D, self.shift), sandwich(D, self.change), sandwich(D, self.remainder))

    def entropy(self, smoother_cov: Matrix, size: int, symmetric: bool) -> Float[Array, "..."]:
        """P_j on the first `size` variables."""
        after = (smoother_cov - self.remainder)[..., :size, :size]
        before = after - self.change[..., :size, :size]
        return total(relative_entropy(self.shift[..., :size], after, before, symmetric=symmetric))


@eqx.filter_jit
def _ranges(
    chain: Chain,
    causes: int,
    t: Float[Array, " time"],
    residual: Float[Array, " time"] | None,
    rtol: Float[Array, ""],
    floor: Float[Array, ""],
) -> tuple[tuple[Array, ...], Verdict]:
    dt, E, cov = steps(t, residual), chain.E[:-1], chain.smoother.cov
    count, size = len(dt), chain.g.shape[-1]
    # Step n - 1 → n, as it revises y_{n-1}.
    remainder = sandwich(E, chain.G[1:])
    latest = Revision(chain.g[:-1] - mv(E, chain.g[1:]), chain.G[:-1] - remainder, remainder)
    _, from_start = lax.scan(lambda D, E: (mm(D, E), D), identity(E), E)
    baseline = latest.carried(from_start).entropy(cov[0], causes, chain.symmetric)
    before = jnp.cumsum(dt)

    def group(step: Int[Array, " group"]) -> tuple[Array, ...]:
        def back(state: tuple) -> tuple:
            j, revision, _, peak, least, envelope, area = state
            at, live = jnp.maximum(j, 0), j >= 0
            entropy = revision.entropy(cov[at], causes, chain.symmetric)
            c = jnp.where(j > 0, jnp.abs(entropy - baseline[step]), 0)
            least, w = jnp.minimum(least, c), jnp.where(live, dt[at], 0)
            # By data processing, no earlier P exceeds this one of all unobserved variables.
            ceiling = (
                entropy if causes == size else revision.entropy(cov[at], size, chain.symmetric)
            )
            peak, envelope = jnp.maximum(peak, c), envelope + w * least
            area = area + w * c
            unfinished = (j > 1) & ((ceiling * before[at] > rtol * area) | (ceiling > peak))
            earlier = revision.carried(E[jnp.maximum(j - 1, 0)])
            return j - 1, earlier, unfinished, peak, least, envelope, area

        zero = jnp.zeros(len(step), dt.dtype)
        revision = jax.tree.map(lambda x: x[step], latest)
        state = step, revision, step >= 0, zero, zero + jnp.inf, zero, zero
        *_, peak, _, envelope, area = lax.while_loop(lambda s: s[2].any(), back, state)
        counts: Bool[Array, " group"] = peak > floor * dt[step]
        scale = jnp.where(counts, 1 / jnp.where(counts, peak, 1), 0)
        return envelope * scale, area * scale, peak

    groups = math.ceil(count / _GROUP)
    anchors = jnp.minimum(jnp.arange(groups * math.ceil(count / groups)), count - 1)
    found = lax.map(group, anchors.reshape(groups, -1))
    found = tuple(jnp.pad(x.reshape(-1)[:count], (1, 0)) for x in found)
    found = eqxi.nondifferentiable_backward(
        found, msg="`backward_cir` has only forward-mode derivatives: use `jax.jacfwd`."
    )
    verdict = Verdict([Check(~jnp.isfinite(total(found)), BREAKDOWN)], len(t))
    return verdict.blank(found), verdict
