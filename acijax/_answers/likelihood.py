"""The likelihood of a record under a model."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.checks import Check, Verdict, WarningCheck, warn
from .._base.names import Names
from .._execution.compiler import tuned_jit
from .._inputs.gaussian import Gaussian
from .._inputs.model import Model
from .._inputs.record import Record, in_model_units
from .._inputs.times import locator
from .._methods.base import AbstractMethod
from .._methods.kalman.method import Kalman
from .._methods.preparation import posed
from .._problems.question import Question, Roles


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
    roles = Roles.predictive(model, hidden, given)
    record = in_model_units(record, model)
    question = Question(model, record, roles, prior)
    question, method = posed(method, question)
    value, verdict, warning_checks = _total(question, method)
    if throw:
        value = verdict.enforce(value, locator(record.t, record._frame))
    warn(warning_checks, verdict)
    return value


@tuned_jit
def _total(
    question: Question, method: AbstractMethod
) -> tuple[Float[Array, ""], Verdict, list[WarningCheck]]:
    densities, review = method.log_densities(question)
    last_resort = Check(
        ~jnp.isfinite(densities),
        "The likelihood is not finite {where}: the model finds the record impossible "
        "there, or a posterior overflowed. Check the parameters and the prior.",
    )
    asked = method.review(question)
    checks = [*asked.checks, *review.checks, last_resort]
    verdict = Verdict(checks, question.samples)
    warning_checks = jax.lax.stop_gradient(review.warning_checks + asked.warning_checks)
    return verdict.blank(densities.sum()), verdict, warning_checks
