"""Assimilative causal inference: one call for each question."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._base.arrays import arrays_of, is_traced
from .._base.checks import Check, Report, warn_user
from .._base.names import Names
from .._divergences.base import AbstractDivergence
from .._divergences.focus import name_of
from .._divergences.relative_entropy import RelativeEntropy
from .._execution.padding import trimmed
from .._inputs.gaussian import Gaussian
from .._inputs.model import Model
from .._inputs.record import Record
from .._inputs.sampled import name_of_model, parameters_of
from .._methods.base import AbstractMethod
from .._methods.kalman.method import Kalman
from .._posteriors.base import AbstractPosterior
from .._problems.base import AbstractProblem, Unobserved
from .._problems.question import Question
from .._problems.reach import no_path_warnings
from .._problems.start import smoothed_start_warning
from .hidden import unobserved_of
from .job import Job, call_method, prepare
from .misfit import MisfitSummary
from .results import About, ACIResult

_NOT_FINITE = (
    "ACI is not finite {where}: a posterior overflowed or is singular, or the divergence is "
    "undefined there. Use a prior that is neither very wide nor certain, a smaller step or float64 "
    "(`jax_enable_x64`)."
)


def aci(
    model: Model,
    record: Record,
    *,
    cause: Names,
    effect: Names,
    hidden: Names = (),
    adjust: bool = False,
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

    - `model`: a `Model` or a `DiscreteModel`, or either of those inside `Sampled`.
    - `record`: the series of the observed variables, and of any inputs and sensors.
    - `cause`: the unobserved variables to ask about. Their series are never read.
    - `effect`: the observed variables or sensors to assimilate.
    - `hidden`: further unobserved variables. They are marginalised, so the result
      includes influence that passes through them. A hidden variable that drives both the cause
      and the effect gives positive ACI too. There is a warning if no other path explains it.
      The drivers of a model from `discover` are hidden without being named, and ACI is then
      adjusted.
    - `adjust`: whether to take the cause given the hidden variables' present values. That is zero
      if no path leads from the cause to the effect, and influence through them still counts.
    - `prior`: a `Gaussian` over cause, then hidden, at the first sample. One that is over all
      the variables is always in the model's order. Defaults to `model.prior`.
    - `method`: `Kalman()`, `KalmanBucy()`, `Grid(...)`, `Ensemble(...)`, `Particles(...)`, or
      your own `AbstractMethod`.
    - `divergence`: `RelativeEntropy()`, `Hellinger()`, or your own `AbstractDivergence`.
      Lags and CIR use it too.
    - `throw`: if false, bad values give NaN and a false `ok` instead of an error.
    """
    question = Question.causal(model, record, cause, effect, hidden, prior, divergence, adjust)
    return aci_of(question, prepare(question, method), throw=throw)


def aci_of(question: Question, job: Job, *, throw: bool = True) -> ACIResult:
    """`aci`, for a question that has been prepared."""
    posterior, unobserved, ok, misfit = job.answer(question, _assimilate, throw, throw=throw)
    record, about = question.record, _about(question, job)
    if job.problem.samples > len(record.t):
        posterior = posterior._trimmed(len(record.t))
        unobserved = unobserved and trimmed(unobserved, len(record.t))
    if not is_traced(misfit) and bool(ok) and (means := misfit.excess()):
        warn_user(
            f"The relative entropy of {about} averages {means[0]:.2g} nats, where the model "
            f"expects {means[1]:.2g}. The record surprises the model, and that looks like a strong "
            "cause. Run `diagnose` before you believe this ACI."
        )
    filter, smoother = unobserved or (posterior.filter, posterior.smoother)
    return ACIResult(
        t=record.t,
        value=posterior.value,
        filter=filter,
        smoother=smoother,
        ok=ok,
        _about=about,
        _posterior=posterior,
        _residual=record._residual,
        _throw=throw,
        densities=posterior._densities(),
    )


def aci_near(question: Question, job: Job, model: Model) -> ACIResult:
    """The same for a nearby model, whose values may be traced."""
    question = dataclasses.replace(question, model=model)
    return aci_of(question, job.with_model(question.anonymous_model))


class _Assimilated(NamedTuple):
    posterior: AbstractPosterior
    unobserved: Unobserved | None  # unless that is the posterior's whole state
    ok: Bool[Array, ""]
    misfit: MisfitSummary


def _assimilate(
    problem: AbstractProblem, method: AbstractMethod, throw: bool
) -> tuple[_Assimilated, Report]:
    """All of `aci` that is compiled."""
    problem, input_checks = problem.with_start_and_checks()
    posterior, checks = call_method(method, "posterior", problem)
    _check_shapes(posterior, method, problem)

    unobserved = unobserved_of(posterior, problem)
    last_resort = Check(~jnp.isfinite(posterior.value), _NOT_FINITE)
    checks = [*input_checks, *checks, last_resort, *problem.input_warnings(unobserved)]
    checks.append(smoothed_start_warning(problem, posterior.filter, posterior.smoother))
    checks += no_path_warnings(problem, unobserved.smoother, posterior.value[problem.some_steps()])
    report = Report(checks, problem.samples)

    misfit = jax.lax.stop_gradient(MisfitSummary.of(posterior, problem))
    outputs = posterior, None if problem.state == problem.roles.unobserved else unobserved
    if not throw:
        outputs = report.verdict.blank(outputs)
    return _Assimilated(*outputs, report.ok, misfit), report


def _check_shapes(
    posterior: AbstractPosterior, method: AbstractMethod, problem: AbstractProblem
) -> None:
    name, shape = f"{type(method).__name__}.posterior", (problem.samples, len(problem.state))
    if not isinstance(posterior, AbstractPosterior):
        raise ValueError(
            f"{name} must give an `AbstractPosterior`, not a {type(posterior).__name__}. "
            "`AbstractPosterior.from_gains` makes one."
        )
    paths = posterior.filter, posterior.smoother
    moments = all(isinstance(x, Gaussian) and x.mean.shape == shape for x in paths)
    if not moments or jnp.shape(posterior.value) != shape[:1]:
        raise ValueError(
            f"{name} must give a `filter` and a `smoother` that are `Gaussian` paths with means of "
            f"shape {shape}, and a `value` of shape {shape[:1]}: an entry for each step."
        )


def _about(question: Question, job: Job) -> About:
    roles = question.roles
    return About(
        cause=roles.cause,
        effect=roles.effect,
        hidden=roles.hidden,
        given=roles.non_targets,
        adjusted=question.adjust,
        earlier=tuple((question.aliases.restore(x), lag) for x, lag in job.problem.earlier),
        uncertain=tuple(map(question.aliases.restore, job.problem.uncertain)),
        model=name_of_model(question.model),
        method=type(job.method).__name__,
        divergence=name_of(question.divergence),
        frame=question.record._frame,
        parameters=_own_copies(parameters_of(question.model)),
        settings=_own_copies(arrays_of(job.method)),
    )


def _own_copies(arrays: dict[str, Array]) -> dict[str, Array]:
    """A field that is not declared as a `parameter` may be the caller's own NumPy array."""
    return {name: x.copy() if isinstance(x, np.ndarray) else x for name, x in arrays.items()}
