"""When a link acts."""

import dataclasses

import jax.numpy as jnp

from ..._base.names import Names, as_names
from ..._inputs.gaussian import Gaussian
from ..._inputs.model import Model, inputs_of
from ..._inputs.record import Record
from ..._inputs.sampled import Sampled, is_path, name_of_model
from ..._methods.base import AbstractMethod
from ..._methods.kalman.method import Kalman
from ..._methods.kalman_bucy import KalmanBucy
from ..._problems.roles import Roles
from ..aci import aci
from .realised import realised_aci
from .result import Coupling
from .strength import link_question, strength_of


def coupling(
    model: Model,
    record: Record,
    *,
    cause: Names,
    effect: Names,
    hidden: Names = (),
    given: Names = (),
    adjust: bool = False,
    prior: Gaussian | None = None,
    method: AbstractMethod = Kalman(),
) -> Coupling:
    """How strongly the link from `cause` to `effect` acted at each time, and whether that changed.

    ACI never reads the cause's series, so it takes the model's coupling on trust. This reads both
    series, and measures the factor by which the cause's departure from its mean should be
    multiplied in the effect's equation. That is 1 where the model is right, and 0 where the link is
    off.

    Any other change in the effect's equation can look like a change in the link.

    **Arguments:**

    - `cause`: variables or inputs that the record has. Their series may have gaps and errors, if
      the model is `Sampled`.
    - `effect`: observed variables or sensors.
    - `hidden`: the unobserved variables. The cause is scaled in their equations too, so a link may
      pass through them.
    - `given`: series that act as forcing only, as for `log_likelihood`. All others are assimilated.
    - `adjust`, `prior`, `method`: as for `aci`, which the realised ACI needs. The strength is
      always found with the Kalman filter.
    """
    causes, effects = as_names(cause, "cause"), as_names(effect, "effect")
    everything = link_question(model, record, causes, effects, hidden, given)
    roles = everything.roles
    is_exact = isinstance(method, Kalman | KalmanBucy) and method.linearize_at is None
    if is_path(model) and roles.hidden and not is_exact:
        # The hidden variables may enter nonlinearly, which only `Sampled` lets the filter follow.
        everything = dataclasses.replace(everything, model=Sampled(model))
    everything = dataclasses.replace(everything, prior=_without_causes(prior, causes, roles))
    strength = strength_of(everything, causes, effects)

    t = everything.record.t
    value = realised = jnp.full(len(t), jnp.nan)
    if not {*causes} & {*inputs_of(model)}:
        settings = {"hidden": hidden, "adjust": adjust, "prior": prior, "method": method}
        result = aci(model, record, cause=causes, effect=effects, **settings)
        value, realised = result.value, realised_aci(result, everything)
    return Coupling(
        t=t,
        strength=strength.path,
        p_value=strength.p_value,
        realised=realised,
        aci=value,
        cause=causes,
        effect=effects,
        hidden=roles.hidden,
        _model=name_of_model(model),
        _frame=everything.record._frame,
    )


def _without_causes(
    prior: Gaussian | None, causes: tuple[str, ...], roles: Roles
) -> Gaussian | None:
    """A prior over the causes and then the hidden variables becomes one over the hidden
    variables."""
    count = sum(name in roles.variables for name in causes)
    if not isinstance(prior, Gaussian) or prior.mean.shape != (count + len(roles.hidden),):
        return prior
    if len(prior.mean) == len(roles.variables):  # which is then in the model's order
        return prior
    return Gaussian(prior.mean[count:], prior.cov[count:, count:]) if roles.hidden else None
