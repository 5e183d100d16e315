"""The causal influence range."""

from collections.abc import Callable
from typing import Any

import equinox.internal as eqxi
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._base.arrays import as_count, non_negative
from .._base.checks import Check, Verdict
from .._execution.execute import execute
from .._execution.padding import trimmed
from .._inputs.times import locator
from .._posteriors.base import Lags
from .._posteriors.ranges.totals import Ranges, Tolerances
from .lags import BREAKDOWN, posterior_of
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

    - `result`: that of `aci`.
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
    posterior, samples = posterior_of(result), len(result.t)
    lags = Lags(
        max_lag=None if max_lag is None else as_count(max_lag, "max_lag"),
        every=min(as_count(every, "every", least=1), samples),
        stride=None if stride is None else as_count(stride, "stride", least=1),
    )
    tolerances = Tolerances(
        jnp.atleast_1d(non_negative(() if thresholds is None else thresholds, "thresholds", 1)),
        non_negative(rtol, "rtol"),
        non_negative(floor, "floor"),
    )
    find, plan = posterior._range_finder(result._times, lags)
    ranges, verdict, ok = execute(_ranges, plan, find, result.ok, tolerances, max_lag is not None)
    t = trimmed(result.t, samples, lags.every)
    ranges = trimmed(ranges, len(t))
    if result._throw if throw is None else throw:
        where = locator(result.t, result._about.frame)
        ranges = verdict.enforce(ranges, lambda row: where(row * lags.every))
    return CIRResult(
        t=t,
        thresholds=tolerances.thresholds,
        ok=ok,
        _about=result._about,
        **ranges._asdict(),
    )


def _ranges(
    find: Callable[[Tolerances], Ranges],
    ok: Bool[Array, ""],
    tolerances: Tolerances,
    has_max_lag: bool,
) -> tuple[Ranges, Verdict, Bool[Array, ""]]:
    ranges = find(tolerances)
    if not has_max_lag:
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
