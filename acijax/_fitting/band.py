"""What the uncertainty of a fit does to ACI and CIR."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._answers.aci import aci_near, aci_of
from .._answers.cir import cir
from .._answers.job import prepare
from .._base.arrays import as_chance, as_float
from .._base.checks import warn_user
from .._base.names import Names
from .._inputs.gaussian import Gaussian
from .._inputs.model import Model
from .._inputs.record import Record
from .._methods.base import AbstractMethod
from .._methods.kalman.method import Kalman
from .._problems.question import Question
from .._sweep.sweep import sweep
from .result import FitResult


class Band(eqx.Module):
    """At each time, the lower and upper limits that hold `level` of the drawn models'
    ACI and objective CIR."""

    t: Float[Array, " time"]
    aci: Float[Array, "time 2"]
    cir: Float[Array, "time 2"]
    level: float = eqx.field(static=True)


def uncertainty_band(
    fitted: FitResult,
    record: Record,
    *,
    cause: Names,
    effect: Names,
    key: PRNGKeyArray,
    hidden: Names = (),
    adjust: bool = False,
    prior: Gaussian | None = None,
    method: AbstractMethod = Kalman(),
    draws: int = 100,
    level: float = 0.9,
    max_lag: int | None = None,
    progress: bool = True,
) -> Band:
    """Pointwise intervals for ACI and CIR, from models drawn from a fit.

    They show the uncertainty in the fitted parameters, and not in the model's form. The result has
    `t` and `level`, and `aci` and `cir`, which each have a lower and an upper limit for every time.

    **Arguments:**

    - `fitted`: the result of `fit`.
    - `key`, `draws`: a JAX random key, and the number of models to draw.
    - `level`: the probability that each interval holds.
    - `record`, `cause`, `effect`, `hidden`, `adjust`, `prior`, `method`: as for `aci`.
    - `max_lag`: as for `cir`.
    - `progress`: whether to show a progress bar.
    """
    if not isinstance(fitted, FitResult):
        raise ValueError(f"Expected the result of `fit`, not a {type(fitted).__name__}.")
    fitted._require_one()
    level = as_chance(level, "level", 0.9)
    question = Question.causal(fitted.model, record, cause, effect, hidden, prior, adjust=adjust)
    job = prepare(question, method, call="traced", slack=1.5)

    def curves(model: Model) -> tuple[Float[Array, " time"], Float[Array, " time"]]:
        result = aci_near(question, job, model)
        return result.value, cir(result, rtol=1e-4, max_lag=max_lag).objective

    aci_of(question, prepare(question, method))  # a bad question fails here, with its reason
    drawn, failed = sweep(curves, fitted.sample(key, draws), progress=progress, return_failed=True)
    if failed.any():
        message = f"The analysis failed for {failed.sum()} of {draws} drawn models"
        if failed.all():
            raise ValueError(f"{message}. Check that the fit's errors are moderate.")
        warn_user(f"{message}, which the band leaves out.")
    kept, ends = ~np.asarray(failed), [(1 - level) / 2, (1 + level) / 2]
    limits = (as_float(np.quantile(np.asarray(x)[kept], ends, axis=0).T) for x in drawn)
    return Band(question.record.t, *limits, level=level)
