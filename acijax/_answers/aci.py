"""Assimilative causal inference: one call for each question."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._base.arrays import arrays_of, replaced
from .._base.checks import Caution, Check, Verdict, warn
from .._base.names import Names
from .._divergences.base import AbstractDivergence, check_divergence
from .._divergences.focus import Focus, name_of
from .._divergences.relative_entropy import RelativeEntropy
from .._inputs.gaussian import Gaussian
from .._inputs.model import Model
from .._inputs.record import Record, in_model_units
from .._inputs.sampled import name_of_model, parameters_of
from .._inputs.times import locator
from .._methods.base import AbstractMethod, Posterior
from .._methods.chain import Chain
from .._methods.choice import method_for
from .._methods.kalman.method import Kalman
from .._methods.question import Question, Roles
from .results import About, ACIResult


def aci(
    model: Model,
    record: Record,
    *,
    cause: Names,
    effect: Names,
    hidden: Names = (),
    prior: Gaussian | None = None,
    method: AbstractMethod = Kalman(),
    divergence: AbstractDivergence = RelativeEntropy(),
    throw: bool = True,
) -> ACIResult:
    """How strongly `cause` drives `effect` at each time of a record.

    ACI is the relative entropy of the smoother of the cause, which has seen the whole
    record of the effect, from its filter, which has seen only the past. Variables with
    no role are non-targets: they enter the coefficients with their recorded values and
    are not assimilated. That is conditional ACI.

    A plain model takes the record as a fine, exact path. For sparse, noisy, averaged or
    missing samples, pass `Sampled(model, ...)`.

    **Arguments:**

    - `cause`: the unobserved variables to ask about. Their series are never read.
    - `effect`: the observed variables to assimilate.
    - `hidden`: further unobserved variables. They are marginalised, so the result
      includes influence that passes through them.
    - `prior`: a `Gaussian` over cause, then hidden, at the first sample. Defaults to
      their marginal in `model.prior`.
    - `method`: `Kalman()`, `KalmanBucy()`, `Grid(...)` or `Ensemble(...)`.
    - `divergence`: `RelativeEntropy()`, `Hellinger()`, or your own `AbstractDivergence`.
      Lags and CIR use it too.
    - `throw`: if false, bad values give NaN and a false `ok` instead of an error.
    """
    check_divergence(divergence)
    roles = Roles.causal(model, cause, effect, hidden)
    record = in_model_units(record, model)
    question = Question(model, record, roles, prior)
    chosen = method_for(method, question)
    posterior, verdict, ok, cautions = _assimilate(question, chosen, divergence, throw)
    if throw:
        posterior = verdict.enforce(posterior, locator(record.t, record._frame))
    warn(cautions, verdict)
    about = About(
        roles.cause,
        roles.effect,
        roles.hidden,
        roles.others,
        chosen.uncertain(question),
        name_of_model(model),
        type(method).__name__,
        name_of(divergence),
        record._frame,
        parameters_of(model),
        arrays_of(method),
    )
    filter, smoother, value, lags = posterior
    if isinstance(lags, Chain):
        lags = replaced(lags, filter=lags.filter or filter, smoother=lags.smoother or smoother)
    return ACIResult(
        record.t,
        value,
        filter,
        smoother,
        ok,
        about,
        lags,
        record._residual,
        throw,
        None if isinstance(lags, Chain) else lags.densities,
    )


@eqx.filter_jit
def _assimilate(
    question: Question, method: AbstractMethod, divergence: AbstractDivergence, throw: bool
) -> tuple[Posterior, Verdict, Bool[Array, ""], list[Caution]]:
    posterior, diagnosis = method.posterior(question, Focus(divergence, len(question.roles.cause)))
    last_resort = Check(
        ~jnp.isfinite(posterior.value),
        "ACI is not finite {where}: a posterior overflowed, or the divergence is undefined "
        "there. Use a tighter prior, a smaller step or float64 (`jax_enable_x64`).",
    )
    review = method.review(question, posterior.filter)
    checks = [*review.checks, *diagnosis.checks, last_resort]
    verdict = Verdict(checks, question.samples)
    if isinstance(chain := posterior.lags, Chain):
        # An array returned twice is copied, so `aci` puts these back afterwards.
        twice = [x for x in ("filter", "smoother") if getattr(chain, x) is getattr(posterior, x)]
        posterior = posterior._replace(lags=replaced(chain, **dict.fromkeys(twice)))
    if not throw:
        posterior = verdict.blank(posterior)
    cautions = diagnosis.cautions + review.cautions
    return posterior, verdict, verdict.ok, jax.lax.stop_gradient(cautions)
