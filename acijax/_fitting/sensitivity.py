"""How ACI responds to the parameters."""

import jax
from jaxtyping import Array, Float, PyTree

from .._answers.aci import aci
from .._base.names import Names
from .._inputs.gaussian import Gaussian
from .._inputs.model import Model
from .._inputs.record import Record, in_model_units
from .._methods.base import AbstractMethod
from .._methods.kalman.method import Kalman
from .._methods.preparation import method_for
from .._problems.question import Question, Roles
from .parameters import Flat, Parameters


def sensitivity(
    model: Model,
    record: Record,
    *,
    cause: Names,
    effect: Names,
    parameters: Names,
    hidden: Names = (),
    prior: Gaussian | None = None,
    method: AbstractMethod = Kalman(),
) -> dict[str, PyTree]:
    """d ACI(t) / d parameter for each name, with the record held fixed.

    Each entry has time as its leading axis, followed by the parameter's own shape. The
    other arguments are those of `aci`.
    """
    chosen, record = Parameters(model, parameters), in_model_units(record, model)
    roles = Roles.causal(model, cause, effect, hidden)
    method = method_for(method, Question(model, record, roles, prior))

    def value(values: Flat) -> Float[Array, " time"]:
        return aci(
            chosen.at(values),
            record,
            cause=cause,
            effect=effect,
            hidden=hidden,
            prior=prior,
            method=method,
        ).value

    return chosen.by_name(jax.jacfwd(value)(chosen.values))
