"""The backward causal influence range (Andreou and Chen, arXiv:2510.21889)."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.arrays import non_negative
from .._base.checks import Check, Verdict
from .._execution.execute import execute
from .._numerics.linalg import total
from .._posteriors.base import AbstractPosterior, Times
from .lags import BREAKDOWN, enforced, posterior_of
from .results import ACIResult, BackwardCIRResult


def backward_cir(
    result: ACIResult, *, rtol: float = 1e-9, floor: float = 1e-9
) -> BackwardCIRResult:
    """For the effect at each time, how far back its causes lie.

    Sample n revises the cause at each earlier sample j, by a relative entropy P_j. The
    ranges summarise how far back that revision stays above the one at the record's start.

    **Arguments:**

    - `rtol`: an anchor stops going back once its ranges are within this relative error.
    - `floor`: where the peak is under `floor` times the step, the ranges are 0.
    - `result`: that of `aci`.
    """
    posterior = posterior_of(result)
    tolerances = non_negative(rtol, "rtol"), non_negative(floor, "floor")
    ranges, verdict = execute(_backward_ranges, None, posterior, result._times, *tolerances)
    return BackwardCIRResult(result.t, *enforced(ranges, verdict, result), _about=result._about)


def _backward_ranges(
    posterior: AbstractPosterior, times: Times, rtol: Float[Array, ""], floor: Float[Array, ""]
) -> tuple[tuple[Array, ...], Verdict]:
    ranges = posterior._backward_ranges(times, rtol, floor)
    checks = [
        Check(~((rtol >= 0) & (floor >= 0)), "`rtol` and `floor` must be zero or positive."),
        Check(~jnp.isfinite(total(ranges)), BREAKDOWN),
    ]
    verdict = Verdict(checks, len(times.t))
    return verdict.blank(ranges), verdict
