"""Assimilative causal inference: one call for each question."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._base.arrays import arrays_of, is_traced, replaced
from .._base.checks import Check, Verdict, WarningCheck, warn
from .._base.names import Names
from .._divergences.base import AbstractDivergence, check_divergence
from .._divergences.focus import Focus, name_of
from .._divergences.relative_entropy import RelativeEntropy
from .._execution.compiler import tuned_jit
from .._execution.padding import trimmed
from .._inputs.gaussian import Gaussian
from .._inputs.model import Model
from .._inputs.record import Record, in_model_units
from .._inputs.sampled import name_of_model, parameters_of
from .._inputs.times import locator
from .._methods.base import AbstractMethod
from .._methods.kalman.method import Kalman
from .._methods.preparation import posed
from .._numerics.linalg import SMALL
from .._posteriors.chain import Chain
from .._problems.question import Question, Roles
from .misfit import MisfitSummary
from .results import About, ACIResult

_NOT_FINITE = (
    "ACI is not finite {where}: a posterior overflowed, or the divergence is undefined "
    "there. Use a tighter prior, a smaller step or float64 (`jax_enable_x64`)."
)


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

    A record that surprises the model raises ACI too. There is a warning if ACI is far above
    the result's `expected`, and `diagnose` tests the model.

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
    return answer(question, record, method, divergence, throw, (*posed(method, question), str))


def answer(
    question: Question,
    record: Record,
    method: AbstractMethod,
    divergence: AbstractDivergence,
    throw: bool,
    running: tuple[Question, AbstractMethod, Callable[[str], str]],
) -> ACIResult:
    """`running` is the question and the method as they are to run, and what puts their names
    back into the user's."""
    (asked, chosen, worded), model, roles = running, question.model, question.roles
    found, (verdict, ok, warning_checks, misfit, unsound) = _assimilate(
        asked, chosen, divergence, throw
    )
    if asked.hasty and unsound:
        asked = replaced(asked, hasty=False)
        found, (verdict, ok, warning_checks, misfit, _) = _assimilate(
            asked, chosen, divergence, throw
        )
    if asked.samples > question.samples:
        found = found.trimmed(question.samples)
    if asked.roles is not roles:
        verdict = replaced(verdict, messages=tuple(map(worded, verdict.messages)))
        warning_checks = [replaced(x, message=worded(x.message)) for x in warning_checks]
    if throw:
        found = verdict.enforce(found, locator(record.t, record._frame))
    warn(warning_checks, verdict, stacklevel=3)
    about = About(
        roles.cause,
        roles.effect,
        roles.hidden,
        roles.non_targets,
        tuple(map(worded, chosen.uncertain(asked))),
        name_of_model(model),
        type(method).__name__,
        name_of(divergence),
        record._frame,
        parameters_of(model),
        arrays_of(method),
    )
    if not is_traced(misfit) and bool(ok) and (means := misfit.excess()):
        warnings.warn(
            f"The relative entropy of {about} averages {means[0]:.2g} nats, where the model "
            f"expects {means[1]:.2g}. The record surprises the model, and that looks like a strong "
            "cause. Run `diagnose` before you believe this ACI.",
            stacklevel=3,
        )
    filter, smoother, value, expected, lags = found
    if isinstance(lags, Chain):
        lags = replaced(lags, filter=lags.filter or filter, stored=lags.stored or smoother)
    result = ACIResult(
        record.t,
        value,
        filter,
        smoother or filter,  # Equinox's constructor would find one that is to wait
        ok,
        about,
        lags,
        record._residual,
        throw,
        None if isinstance(lags, Chain) else lags.densities,
        expected,
    )
    return replaced(result, smoother=..., _lags=lags) if smoother is None else result


class _Found(NamedTuple):
    filter: Gaussian
    smoother: Gaussian | None
    value: Float[Array, " time"]
    expected: Float[Array, " time"] | None  # only if the lags cannot give it later
    lags: Any

    def trimmed(self, samples: int) -> "_Found":
        return self._make(
            [*trimmed(self[:-1], samples), self.lags.map(lambda x: trimmed(x, samples))]
        )


class _Notes(NamedTuple):
    verdict: Verdict
    ok: Bool[Array, ""]
    warning_checks: list[WarningCheck]
    misfit: MisfitSummary
    unsound: Bool[Array, ""] | bool


@tuned_jit
def _assimilate(
    question: Question, method: AbstractMethod, divergence: AbstractDivergence, throw: bool
) -> tuple[_Found, _Notes]:
    posterior, review = method.posterior(question, Focus(divergence, len(question.roles.cause)))
    filter, smoother, (value, _, expected), lags, unsound = posterior
    last_resort = Check(~jnp.isfinite(value), _NOT_FINITE)
    asked = method.review(question, filter)
    verdict = Verdict([*asked.checks, *review.checks, last_resort], question.samples)
    if isinstance(lags, Chain):
        # An array returned twice is copied, so `answer` puts these back afterwards.
        pairs = ("filter", filter), ("stored", smoother)
        twice = [name for name, path in pairs if getattr(lags, name) is path]
        large = question.hasty and filter.mean.shape[1] > SMALL
        if large and "stored" in twice and lags.adjoint is not None:
            smoother = None  # two more products a step, so left until it is asked for
        else:
            lags = replaced(lags, root=None)
        lags, expected = replaced(lags, **dict.fromkeys(twice)), None
    found = _Found(filter, smoother, value, expected, lags)
    warning_checks, misfit = jax.lax.stop_gradient(
        (review.warning_checks + asked.warning_checks, MisfitSummary.of(posterior, question))
    )
    notes = _Notes(verdict, verdict.ok, warning_checks, misfit, unsound)
    return found if throw else verdict.blank(found), notes
