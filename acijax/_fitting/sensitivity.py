"""How ACI responds to the parameters."""

import jax
from jaxtyping import Array, Float, PyTree

from .._answers.aci import aci_near
from .._answers.job import prepare
from .._base.names import Names
from .._inputs.gaussian import Gaussian
from .._inputs.model import Model
from .._inputs.record import Record
from .._methods.base import AbstractMethod
from .._methods.kalman.method import Kalman
from .._problems.question import Question
from .parameters import Flat, Parameters


def sensitivity(
    model: Model,
    record: Record,
    *,
    cause: Names,
    effect: Names,
    parameters: Names,
    hidden: Names = (),
    adjust: bool = False,
    prior: Gaussian | None = None,
    method: AbstractMethod = Kalman(),
) -> dict[str, PyTree]:
    """The derivative of ACI at every time in each named parameter, with the record held fixed.

    It returns a dictionary by name. Each entry has time as its leading axis, followed by the
    parameter's own shape.

    **Arguments:**

    - `parameters`: the names of the fields, as for `fit`.
    - `model`, `record`, `cause`, `effect`, `hidden`, `adjust`, `prior`, `method`: as for `aci`.
    """
    chosen = Parameters(model, parameters)
    question = Question.causal(model, record, cause, effect, hidden, prior, adjust=adjust)
    job = prepare(question, method, call="traced")

    def value(values: Flat) -> Float[Array, " time"]:
        return aci_near(question, job, chosen.at(values)).value

    return chosen.by_name(jax.jacfwd(value)(chosen.values))
