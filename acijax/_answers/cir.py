"""The causal influence range."""

from typing import Any

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._base.arrays import as_count, non_negative
from .._base.checks import Check, Verdict
from .._execution.compiler import tuned_jit
from .._execution.padding import padded, trimmed
from .._inputs.times import locator
from .._methods.grid.posterior import GridLags
from .._methods.grid.ranges import grid_ranges
from .._posteriors.chain import Chain
from .._posteriors.ranges.from_chain import Survey, chain_ranges, survey
from .._posteriors.ranges.totals import Ranges, Tolerances
from .lags import BREAKDOWN, lags_of
from .results import ACIResult, CIRResult


def cir(
    result: ACIResult,
    *,
    thresholds: Any = None,
    rtol: float = 1e-6,
    floor: float = 1e-5,
    max_lag: int | None = None,
    every: int = 1,
    stride: int | None = None,
    throw: bool | None = None,
) -> CIRResult:
    """How far ahead the cause's influence reaches, from every time of a result.

    δ(j, n) is what the record after sample n still has to say about the cause at sample
    j. The ranges summarise how long it takes to fade.

    **Arguments:**

    - `thresholds`: values of δ for which to find the subjective range.
    - `rtol`: a row stops once its ranges are proven to be within this relative error.
    - `floor`: where δ never exceeds this, the objective and approximate ranges are 0.
    - `max_lag`: look at most this many samples ahead. Reverse-mode gradients need it,
      and so does a divergence of your own, for which no row can be proven finished.
    - `every`: find only the rows at `t[::every]`, each over all its lags. Except for `Grid`,
      only a pass over the record then remains of the other rows' cost.
    - `stride`: for a `Grid` result, evaluate δ at every `stride`-th sample. By default it
      is 1 for 32 lags and then doubles with the lag. Other methods use every sample.
    - `throw`: as for `aci`, whose choice is the default.
    """
    lags, samples = lags_of(result), len(result.t)
    every = min(as_count(every, "every", least=1), samples)
    if max_lag is not None:
        max_lag = as_count(max_lag, "max_lag")
    elif isinstance(lags, Chain) and lags.focus.ceiling is None:
        raise ValueError(
            f"No bound is known on the tail of {result._about.divergence}, so `cir` cannot tell "
            "where to stop. Pass a `max_lag`, in samples, that leaves `censored` false."
        )
    stride = None if stride is None else as_count(stride, "stride", least=1)
    thresholds = () if thresholds is None else thresholds
    tolerances = Tolerances(
        jnp.atleast_1d(non_negative(thresholds, "thresholds", ndim=1)),
        non_negative(rtol, "rtol"),
        non_negative(floor, "floor"),
    )
    throw = result._throw if throw is None else throw
    if isinstance(lags, Chain):
        chain = lags.padded()
        length = len(chain.transfer)
        max_lag, times = max_lag and min(max_lag, length - 1), (result.t, result._residual)
        lags = survey(chain, *padded(times, length), max_lag, every)
    else:
        max_lag = max_lag and min(max_lag, samples - 1)
    ranges, verdict, ok = _ranges(lags, result.ok, tolerances, max_lag, every, stride)
    t = trimmed(result.t, samples, every)
    ranges = trimmed(ranges, len(t))
    if throw:
        where = locator(result.t, result._about.frame)
        ranges = verdict.enforce(ranges, lambda row: where(row * every))
    return CIRResult(
        t=t,
        thresholds=tolerances.thresholds,
        ok=ok,
        _about=result._about,
        **ranges._asdict(),
    )


@tuned_jit
def _ranges(
    lags: Survey | GridLags,
    ok: Bool[Array, ""],
    tolerances: Tolerances,
    max_lag: int | None,
    every: int,
    stride: int | None,
) -> tuple[Ranges, Verdict, Bool[Array, ""]]:
    if isinstance(lags, Survey):
        ranges = chain_ranges(lags, tolerances, max_lag)
    else:
        ranges = jax.tree.map(lambda x: x[::every], grid_ranges(lags, tolerances, max_lag, stride))
    if max_lag is None:
        ranges = eqxi.nondifferentiable_backward(
            ranges,
            msg="Reverse-mode differentiation of `cir` needs `max_lag`. Pass a number of "
            "samples that leaves `censored` false, or use forward mode.",
        )
    checks = [
        Check(~ok, "This result comes from a failed `aci` call: its `ok` is false."),
        Check(
            ~(jnp.hstack(tolerances) >= 0).all(),
            "`thresholds`, `rtol` and `floor` must be zero or positive.",
        ),
        Check(~jnp.isfinite(ranges.objective), BREAKDOWN),
    ]
    verdict = Verdict(checks, len(ranges.peak))
    return verdict.blank(ranges), verdict, verdict.ok
