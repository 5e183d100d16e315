"""Whole paths drawn from the smoother, and forecasts past the last sample."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._base.arrays import as_count, as_key, is_traced, replaced
from .._base.checks import Check, Report
from .._base.names import Names
from .._inputs.gaussian import Gaussian
from .._inputs.model import Model
from .._inputs.record import Record
from .._methods.base import AbstractMethod
from .._methods.kalman.method import Kalman
from .._problems.base import AbstractProblem
from .._problems.question import Question
from .job import prepare

_DIVERGED = (
    "A drawn path is not finite {where}: the model is unstable or undefined where it went. Check "
    "the parameters, forecast less far, or take shorter steps."
)


def sample_paths(
    model: Model,
    record: Record,
    *,
    hidden: Names,
    key: PRNGKeyArray,
    draws: int,
    given: Names = (),
    prior: Gaussian | None = None,
    method: AbstractMethod = Kalman(),
    throw: bool = True,
) -> Record:
    """Paths of every variable, drawn from the smoother: a batch of `draws` records.

    Each is one history that the model and the record allow, so it has their correlations across
    times. The series are true values at each instant, with no error or averaging. The batch also
    has the inputs.

    Rows of NaN at the record's end make it a forecast: after the last sample, each path follows the
    model alone. Its inputs are read there too, so with other inputs the same `key` gives the same
    history and the same noise, and shows what those would have changed.

    **Arguments:**

    - `hidden`, `given`, `prior`, `throw`: as for `log_likelihood`.
    - `method`: `Kalman()`, with any of its options, or `Particles`.
    """
    question = Question.predictive(model, record, hidden, given, prior)
    record, roles, draws = question.record, question.roles, as_count(draws, "draws", least=1)
    # A record that ends in an empty row asks for a forecast.
    ends = [record[name] for name in roles.recorded + roles.sensors]
    forecasts = is_traced(ends) or all(np.isnan(np.asarray(x)[-1]) for x in ends)
    job = prepare(question, method, call="batch")
    paths = job.answer(question, _paths, as_key(key), draws, forecasts, throw=throw)

    def batch(x: Float[Array, " time"]) -> Float[Array | np.ndarray, "draws time"]:
        return (np if isinstance(x, np.ndarray) else jnp).broadcast_to(x, (draws, len(x)))

    t, residual, inputs = jax.tree.map(
        batch, (record.t, record._residual, [record[name] for name in roles.inputs])
    )
    names = roles.variables + roles.inputs
    series = (*paths, *inputs)
    return replaced(record, t=t, _residual=residual, _series=series, variables=names, _spans=None)


def _paths(
    whole: AbstractProblem, method: AbstractMethod, key: PRNGKeyArray, draws: int, forecasts: bool
) -> tuple[list[Float[Array, "draws time"]], Report]:
    whole, start_warnings = whole.with_start()
    problem = whole.up_to_last_sample() if forecasts else whole
    # A key for each draw, so that more draws extend fewer.
    keys = jax.vmap(lambda i: jax.random.split(jax.random.fold_in(key, i)))(jnp.arange(draws))
    states, checks = method._sample_paths(problem, keys[:, 0])
    paths = jax.vmap(problem.in_models_order)(states)
    if forecasts:
        last = jnp.asarray(problem.last)
        ahead = jax.vmap(whole.forecast, (0, None, 0))(states[:, last], last, keys[:, 1])
        paths = jnp.where(problem.real_samples[:, None], paths, ahead)
        checks += whole.forecast_checks()
    diverged = Check(~jnp.isfinite(paths).all((0, 2)), _DIVERGED)
    checks = [
        *problem.input_checks(),
        *start_warnings,
        *checks,
        diverged,
        *problem.input_warnings(None),
    ]
    report = Report(checks, problem.samples)
    return list(jnp.moveaxis(report.verdict.blank(paths), -1, 0)), report
