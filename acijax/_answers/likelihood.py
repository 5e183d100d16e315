"""The likelihood of a record under a model."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.checks import Check, Report
from .._base.names import Names
from .._inputs.gaussian import Gaussian
from .._inputs.model import Model
from .._methods.base import AbstractMethod
from .._methods.kalman.method import Kalman
from .._problems.base import AbstractProblem
from .job import call_method
from .trials import Records, Trials, predictive_questions


def log_likelihood(
    model: Model,
    record: Records,
    *,
    hidden: Names,
    given: Names = (),
    prior: Gaussian | None = None,
    method: AbstractMethod = Kalman(),
    throw: bool = True,
) -> Float[Array, ""]:
    """The log density of the record's increments under the Euler–Maruyama model.

    For a `Sampled` model it is that of the samples, given the first row. For a discrete model it
    is that of the rows after the first `lags`.

    **Arguments:**

    - `record`: one record, or a list of independent ones, whose log densities are added.
    - `hidden`: the unobserved variables, which are integrated out. It may be empty,
      and then every method gives the same. A sensor that is named here is not read.
    - `given`: observed variables that act as forcing only, or sensors that are assimilated but not
      counted. All other series are explained.
    - `prior`, `method`, `throw`: as for `aci`. Under `throw=False` a failure is NaN.
    """
    questions = predictive_questions(model, record, hidden, given, prior)
    trials = Trials.prepare(questions, method)
    return trials.sum_of(total_log_likelihood, questions[0].aliases, throw=throw)


def total_log_likelihood(
    problem: AbstractProblem, method: AbstractMethod
) -> tuple[Float[Array, ""], Report]:
    problem, input_checks = problem.with_start_and_checks()
    densities, checks = call_method(method, "log_likelihood", problem)
    last_resort = Check(
        ~jnp.isfinite(densities),
        "The likelihood is not finite in the step that starts {where}: the model finds the record "
        "impossible there, or a posterior overflowed. Check the parameters and the prior.",
    )
    checks = [*input_checks, *checks, last_resort, *problem.input_warnings(None)]
    report = Report(checks, problem.samples)
    return report.verdict.blank(densities.sum()), report
