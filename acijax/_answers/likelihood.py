"""The likelihood of a record under a model."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.checks import Check, Report
from .._base.names import Names
from .._inputs.gaussian import Gaussian
from .._inputs.model import Model
from .._inputs.record import Record
from .._methods.base import AbstractMethod
from .._methods.kalman.method import Kalman
from .._problems.base import AbstractProblem
from .._problems.question import Question
from .job import call_method, prepare


def log_likelihood(
    model: Model,
    record: Record,
    *,
    hidden: Names,
    given: Names = (),
    prior: Gaussian | None = None,
    method: AbstractMethod = Kalman(),
    throw: bool = True,
) -> Float[Array, ""]:
    """The log density of the record's increments under the Euler–Maruyama model.

    For a `Sampled` model it is that of the samples, given the first.

    **Arguments:**

    - `hidden`: the unobserved variables, which are integrated out. It may be empty,
      and then every method gives the same.
    - `given`: observed variables that act as forcing only. All others are explained.
    - `prior`, `method`, `throw`: as for `aci`. Under `throw=False` a failure is NaN.
    """
    question = Question.predictive(model, record, hidden, given, prior)
    return prepare(question, method).answer(question, total_log_likelihood, throw=throw)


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
