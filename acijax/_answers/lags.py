"""The online smoother: the unobserved variables given the record up to a later time."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._base.arrays import as_count, is_traced
from .._base.checks import Check, Verdict, not_finite
from .._execution.execute import execute
from .._inputs.gaussian import Gaussian
from .._inputs.times import locator
from .._numerics.linalg import diagonal
from .._posteriors.base import AbstractPosterior
from .._posteriors.ranges.from_table import delta_table
from .results import ACIResult, unobserved_part

BREAKDOWN = (
    "A lagged smoother's covariance is not positive, or its divergence not finite, {where}. "
    "Use `Kalman()`, a smaller step, a tighter prior or float64 (`jax_enable_x64`)."
)


def posterior_of(result: ACIResult) -> AbstractPosterior:
    """What a result keeps for lags and ranges."""
    if not isinstance(result, ACIResult):
        raise ValueError(f"Expected the result of `aci`, not a {type(result).__name__}.")
    if result.value.ndim != 1:
        raise ValueError(
            f"This is a batch of results (shape {result.value.shape}). Map over it with "
            "`acijax.sweep` or `jax.vmap`."
        )
    return result._posterior


def lag_divergence(
    result: ACIResult, indices: Any, *, max_lag: int
) -> Float[Array, "indices max_lag+1"]:
    """δ(j, j + lag) for each sample j in `indices` and each lag up to `max_lag`.

    It is the divergence of the cause's smoother from the one that has seen the
    record only up to j + lag: ACI at lag 0, and 0 from the record's end on.

    **Arguments:**

    - `result`: that of `aci`.
    - `indices`: the positions of the samples in the record, counted from 0.
    - `max_lag`: the longest lag, in samples.
    """
    posterior, samples = posterior_of(result), len(result.t)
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
    table, verdict = execute(_table, None, posterior, rows, jnp.any(outside), max_lag, samples)
    return enforced(table, verdict, result)


def _table(
    posterior: AbstractPosterior,
    rows: Int[Array, " rows"],
    outside: Any,
    max_lag: int,
    samples: int,
) -> tuple[Float[Array, "rows max_lag+1"], Verdict]:
    table = delta_table(posterior, rows, min(max_lag, samples - 1))
    broken = jnp.zeros(samples, bool).at[rows].set(~jnp.isfinite(table).all(1))
    checks = [Check(outside, "`indices` lie outside the record."), Check(broken, BREAKDOWN)]
    verdict = Verdict(checks, samples)
    table = jnp.pad(table, ((0, 0), (0, max_lag + 1 - table.shape[1])))
    return verdict.blank(table), verdict


def lagged_smoother(result: ACIResult, lag: int) -> Gaussian:
    """The unobserved variables at each sample j, given the record up to j + `lag`.

    Lag 0 is the filter, and a lag past the record's end is the smoother.

    **Arguments:**

    - `result`: that of `aci`.
    - `lag`: a number of samples.
    """
    posterior = posterior_of(result)
    lag = min(as_count(lag, "lag"), len(result.t) - 1)
    sizes = len(result._about.uncertain), len(result.cause + result.hidden)
    path, verdict = execute(_lagged, None, posterior, jnp.asarray(lag), sizes)
    return enforced(path, verdict, result)


def _lagged(
    posterior: AbstractPosterior, lag: Int[Array, ""], sizes: tuple[int, int]
) -> tuple[Gaussian, Verdict]:
    path = posterior.lagged_smoother(lag)
    broken = not_finite(jnp.where(diagonal(path.cov) >= 0, path.mean, jnp.nan))
    verdict = Verdict([Check(broken, BREAKDOWN)], len(broken))
    return verdict.blank(unobserved_part(path, *sizes)), verdict


def enforced(value: Any, verdict: Verdict, result: ACIResult) -> Any:
    """`value`, once the verdict is enforced as the result's own was."""
    if not result._throw:
        return value
    return verdict.enforce(value, locator(result.t, result._about.frame))
