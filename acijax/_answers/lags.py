"""The online smoother: the unobserved variables given the record up to a later time."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._base.arrays import as_count, is_traced
from .._base.checks import Check, Verdict, not_finite
from .._divergences.focus import Rows
from .._inputs.gaussian import Gaussian
from .._inputs.times import locator
from .._numerics.linalg import clipped, diagonal, mm, mv, sandwich
from .._posteriors.chain import Chain
from .results import ACIResult

BREAKDOWN = (
    "A lagged smoother's covariance is not positive, or its divergence not finite, {where}. "
    "Use `Kalman()`, a smaller step, a tighter prior or float64 (`jax_enable_x64`)."
)


def lags_of(result: ACIResult) -> Any:
    """What a result keeps for lags and ranges."""
    if not isinstance(result, ACIResult):
        raise ValueError(f"Expected the result of `aci`, not a {type(result).__name__}.")
    if result.value.ndim != 1:
        raise ValueError(
            f"This is a batch of results (shape {result.value.shape}). Map over it with "
            "`acijax.sweep` or `jax.vmap`."
        )
    if result._lean_lags is None:
        raise ValueError(
            "This result was loaded from a file, which holds no code: neither the model that "
            "steps `Grid`'s densities, nor a divergence of your own. Run `aci` again, or save "
            "the result of `cir` too."
        )
    return result._lean_lags


def chain_of(result: ACIResult, caller: str) -> Chain:
    if not isinstance(chain := lags_of(result), Chain):
        raise ValueError(
            f"`{caller}` needs Gaussian posteriors, which `Grid` does not give. Use `cir`, "
            "or ask again with `Kalman` or `Ensemble`."
        )
    return chain


def lag_divergence(
    result: ACIResult, indices: Any, *, max_lag: int
) -> Float[Array, "indices max_lag+1"]:
    """δ(j, j + lag) for each sample j in `indices` and each lag up to `max_lag`.

    It is the divergence of the cause's smoother from the one that has seen the
    record only up to j + lag: ACI at lag 0, and 0 from the record's end on.
    """
    chain, samples = chain_of(result, "lag_divergence"), len(result.t)
    max_lag = as_count(max_lag, "max_lag")
    rows = (jnp if is_traced(indices) else np).atleast_1d(indices)
    if rows.ndim != 1 or (rows.size and rows.dtype.kind not in "iu"):
        raise ValueError(
            "`indices` must be a list of sample numbers, not times or a mask. Convert "
            "times with `numpy.searchsorted(result.t, times)`."
        )
    outside = (rows < -samples) | (rows >= samples)
    if not is_traced(rows) and outside.any():
        raise ValueError(
            f"`indices` holds {rows[outside][0]}, but the samples run from 0 to {samples - 1}."
        )
    rows = jnp.asarray(rows, int) % samples
    table, verdict = _table(chain, rows, jnp.any(outside), max_lag, samples)
    return enforced(table, verdict, result)


@eqx.filter_jit
def _table(
    chain: Chain, rows: Int[Array, " rows"], outside: Any, max_lag: int, samples: int
) -> tuple[Float[Array, "rows max_lag+1"], Verdict]:
    table = _by_lag(chain, rows, min(max_lag, samples - 1))
    broken = jnp.zeros(samples, bool).at[rows].set(~jnp.isfinite(table).all(1))
    checks = [Check(outside, "`indices` lie outside the record."), Check(broken, BREAKDOWN)]
    verdict = Verdict(checks, samples)
    table = jnp.pad(table, ((0, 0), (0, max_lag + 1 - table.shape[1])))
    return verdict.blank(table), verdict


def _by_lag(
    chain: Chain, rows: Int[Array, " rows"], max_lag: int
) -> Float[Array, "rows max_lag+1"]:
    transfer, mean, cov, *_ = balanced = chain.balanced()
    # The last sample has Λ = 0 and T = I, so it stands for all that lies past it.
    n = jnp.minimum(rows + jnp.arange(max_lag + 1)[:, None], len(mean) - 1)

    def step(D: Rows, column: tuple[Array, Array, Array]) -> tuple[Rows, Array]:
        return D.times(column[0]), chain.focus.delta(D, *column[1:])

    first = jax.tree.map(lambda x: x[rows], chain.rows(balanced))
    return lax.scan(step, first, (transfer[n], mean[n], cov[n]))[1].T


def lagged_smoother(result: ACIResult, lag: int) -> Gaussian:
    """The unobserved variables at each sample j, given the record up to j + `lag`.

    Lag 0 is the filter, and a lag past the record's end is the smoother.
    """
    chain = chain_of(result, "lagged_smoother")
    lag = min(as_count(lag, "lag"), len(result.t) - 1)
    path, verdict = _lagged(chain, jnp.asarray(lag))
    return enforced(path, verdict, result)


@eqx.filter_jit
def _lagged(chain: Chain, lag: Int[Array, ""]) -> tuple[Gaussian, Verdict]:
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
    cov = cov if chain.adjoint is None else clipped(cov)
    broken = not_finite(jnp.where(diagonal(cov) >= 0, mean, jnp.nan))
    verdict = Verdict([Check(broken, BREAKDOWN)], samples)
    y = slice(chain.focus.given, None)
    return verdict.blank(Gaussian(mean[:, y], cov[:, y, y])), verdict


def enforced(value: Any, verdict: Verdict, result: ACIResult) -> Any:
    """`value`, once the verdict is enforced as the result's own was."""
    if not result._throw:
        return value
    return verdict.enforce(value, locator(result.t, result._about.frame))
