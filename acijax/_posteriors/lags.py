"""The online smoother of a chain: the state given the record up to a later time."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._divergences.focus import Rows
from .._inputs.gaussian import Gaussian
from .._numerics.linalg import clipped, mm, mv, sandwich
from .chain import Chain


def delta_by_lag(
    chain: Chain, rows: Int[Array, " rows"], max_lag: int
) -> Float[Array, "rows max_lag+1"]:
    transfer, mean, cov, *_ = balanced = chain.balanced()
    # The last sample has Λ = 0 and T = I, so it stands for all that lies past it.
    n = jnp.minimum(rows + jnp.arange(max_lag + 1)[:, None], len(mean) - 1)

    def step(D: Rows, column: tuple[Array, Array, Array]) -> tuple[Rows, Array]:
        return D.times(column[0]), chain.focus.delta(D, *column[1:])

    first = jax.tree.map(lambda x: x[rows], chain.rows(balanced))
    return lax.scan(step, first, (transfer[n], mean[n], cov[n]))[1].T


def lagged_moments(chain: Chain, lag: Int[Array, ""]) -> Gaussian:
    transfer, mean, cov, *_ = balanced = chain.balanced()
    samples = len(mean)

    def ahead(x: Array, by: Array) -> Array:
        return x[jnp.minimum(jnp.arange(samples) + by, samples - 1)]

    def double(state: tuple[Array, Array], span: Array) -> tuple[tuple[Array, Array], None]:
        """Build D over `lag` steps from products over 1, 2, 4, ... steps."""
        D, power = state
        D = jnp.where(lag & span, mm(D, ahead(power, lag & (span - 1))), D)
        return (D, mm(power, ahead(power, span))), None

    spans = 2 ** jnp.arange(samples.bit_length())
    (D, _), _ = lax.scan(jax.checkpoint(double), (balanced.row(), transfer), spans)
    mean = chain.smoother.mean - mv(D, ahead(mean, lag))
    cov = chain.smoother.cov + sandwich(D, ahead(cov, lag))
    return Gaussian(mean, cov if chain.definite else clipped(cov))
