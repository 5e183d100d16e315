"""What each sample of the effect says about the strength of a link.

Every recorded series is assimilated, the cause's too, and the effect's forecast is differentiated
in the strength. It is the effect's own forecast, and not that given the other series in its row,
which would blame this link for a fault in their equations.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._base.arrays import choose, replaced
from ..._base.checks import Checks, Report
from ..._inputs.anonymous import Anonymous
from ..._inputs.sampled import is_discrete, plain, with_instrument_of
from ..._methods.closed_form import read_forecast_errors
from ..._methods.kalman.method import Kalman
from ..._problems.base import AbstractProblem, ForecastErrors
from .scaled import Link, Scaled, ScaledMap

NO_INFORMATION = 1e-6  # in all, which would give the strength a standard error of 1,000
_WILD = 3.5  # usual residuals, past which a sample's weight falls


class Scores(NamedTuple):
    """`score` / `information` measures the strength less 1, with a variance of 1 /
    `information`."""

    score: Float[Array, " time"]
    information: Float[Array, " time"]


def scores_of(
    problem: AbstractProblem, link: Link, effects: Bool[Array, " k"], input_checks: Checks
) -> tuple[Scores, Report]:
    """`effects` says which of the problem's series are the link's."""
    model, kind = plain(problem.model), ScaledMap if is_discrete(problem.model) else Scaled
    assert isinstance(model, Anonymous)

    def forecast_errors(strength: Float[Array, ""]) -> tuple[ForecastErrors, Report]:
        scaled = with_instrument_of(problem.model, kind(model, link, strength))
        errors, checks = Kalman()._along_filter(
            replaced(problem, model=scaled), read_forecast_errors
        )
        return errors, Report([*input_checks, *checks], problem.samples)

    one = jnp.ones(())
    errors, slopes, report = jax.jvp(forecast_errors, (one,), (one,), has_aux=True)
    counted, deviations = errors.counted & effects, jnp.sqrt(errors.variances)
    innovations = jnp.where(counted, errors.values / deviations, 0)
    of_mean = _robust_scores(
        innovations, jnp.where(counted, -slopes.values / deviations, 0), counted
    )

    # A noise that changes in size would pass for a change in the link, so the forecast's variance
    # counts only if the link acts on nothing else.
    growth = jnp.where(counted, slopes.variances / errors.variances, 0)
    of_variance = Scores((growth * (innovations**2 - 1)).sum(1) / 2, (growth**2).sum(1) / 2)
    return choose(of_mean.information.sum() > NO_INFORMATION, of_mean, of_variance), report


def _robust_scores(
    innovations: Float[Array, "time k"],
    slopes: Float[Array, "time k"],
    counted: Bool[Array, "time k"],
) -> Scores:
    """Of a regression of the innovations on their forecasts' slopes, with less weight on any
    sample that is wild even under the best constant strength."""
    best = (slopes * innovations).sum() / jnp.maximum((slopes**2).sum(), NO_INFORMATION)
    residuals = jnp.abs(innovations - best * slopes)
    usual = 1.25 * residuals.sum() / jnp.maximum(counted.sum(), 1)  # a Gaussian's deviation
    weights = jnp.maximum(residuals / (_WILD * usual + 1e-30), 1) ** -2
    return Scores((weights * slopes * innovations).sum(1), (weights * slopes**2).sum(1))
