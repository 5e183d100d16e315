"""Every variable's ACI and range, from one chain."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._base.checks import WarningCheck
from ..._numerics.linalg import cholesky, diagonal, inverse_deviations, mm, mv
from ..._posteriors.chain import Chain
from ..._posteriors.marginals import Mapped, MapRequest, Revision, intervals_ahead, objective_range
from ..._problems.base import AbstractProblem

_USUAL_LAGS = 256


def chain_map(
    chain: Chain, problem: AbstractProblem, request: MapRequest
) -> tuple[Mapped, list[WarningCheck]]:
    assert chain.adjoint is not None
    R, left = chain.filter.cov, diagonal(chain.smoother.cov)
    revision = Revision(mv(R, chain.adjoint.vector), diagonal(R) - left, left)
    cir, warning_checks = None, []
    if request.ranges:
        cir, warning_checks = _ranges(chain, revision, problem, request.max_lag)
    mapped = Mapped(chain.filter.mean, revision, revision.entropy, None, cir)
    return jax.tree.map(lambda x: x[:: request.every], mapped), warning_checks


def _ranges(
    chain: Chain, whole: Revision, problem: AbstractProblem, max_lag: int | None
) -> tuple[Float[Array, "time l"], list[WarningCheck]]:
    """Going backward, it carries each of the next samples' λ, and the few columns that its
    observation adds to Λ. So a lag costs products with vectors alone."""
    assert chain.adjoint is not None
    lags = min(_USUAL_LAGS if max_lag is None else max_lag, problem.samples - 1)
    size, dt = len(problem.state), problem.dt
    rank = min(size, problem.sizes.observations)
    sketch = jnp.asarray(np.random.default_rng(0).normal(size=(size, rank)), dt.dtype)

    def back(later: tuple[Array, Array], now: tuple) -> tuple[tuple[Array, Array], tuple]:
        (carried, next_matrix), (j, R, T, (vector, matrix), own) = later, now
        # Λ less T Λ Tᵀ has that rank, so its product with any so many columns gives its root.
        probes = sketch * inverse_deviations(R)[:, None]
        added = mm(matrix, probes) - mm(T, mm(next_matrix, mm(T.mT, probes)))
        root = mm(added, cholesky(mm(probes.T, added)).whiten.T)
        pulled = mm(T, carried[:, :-1].reshape(size, -1)).reshape(size, lags, 1 + rank)
        carried = jnp.concatenate([jnp.column_stack([vector, root])[:, None], pulled], 1)

        columns = mm(R, carried.reshape(size, -1)).reshape(carried.shape).swapaxes(0, 1)
        learnt = (columns[..., 1:] ** 2).sum(2)
        fall = own.fall - (jnp.cumsum(learnt, 0) - learnt)
        delta = Revision(columns[..., 0], fall, own.left).entropy
        ranges = objective_range(delta, intervals_ahead(dt, j, lags))
        return (carried, matrix), (ranges, delta[-1].sum(), delta[0].sum())

    start = jnp.zeros((size, lags + 1, 1 + rank)), jnp.zeros((size, size))
    rows = jnp.arange(problem.samples), chain.filter.cov, chain.transfer, chain.adjoint, whole
    ranges, unfaded, total = lax.scan(back, start, rows, reverse=True)[1]
    message = (
        f"After {lags} samples {{value:.1%}} of ACI is still to come, so the ranges are too short. "
        "Pass a longer `max_lag`."
    )
    return ranges, [WarningCheck(unfaded.sum() / (total.sum() + 1e-30), 0.005, message)]
