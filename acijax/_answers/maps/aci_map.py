"""The question, and its two roads: the usual problem for `Kalman`, and a large one for the rest."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from ..._base.arrays import as_count, is_traced, replaced
from ..._base.checks import Check, Checks, Report, warn_user
from ..._base.names import Aliases, Names, as_names, listing, suggest
from ..._execution.execute import execute
from ..._execution.padding import trimmed
from ..._inputs.even_rows import record_for
from ..._inputs.field import fields_of
from ..._inputs.gaussian import Gaussian
from ..._inputs.input_series import require_inputs
from ..._inputs.model import Model, prior_of, variables_of
from ..._inputs.record import Record
from ..._inputs.sampled import name_of_model, plain, sensors_of
from ..._inputs.times import locator
from ..._methods.base import AbstractLargeMethod, AbstractMethod
from ..._methods.kalman.maps import chain_map
from ..._methods.kalman.method import Kalman
from ..._posteriors.marginals import Mapped, MapRequest
from ..._problems.base import AbstractProblem
from ..._problems.large import LargeProblem
from ..._problems.question import Question, require_dense_memory
from ..._problems.start import smoothed_start_warning
from ..hidden import unobserved_of
from ..job import prepare
from ..misfit import MisfitSummary
from .result import ACIMap, Entries, Marginals


class _Names(NamedTuple):
    effect: tuple[str, ...]
    given: tuple[str, ...]
    unobserved: tuple[str, ...]
    mapped: tuple[str, ...]


class _Answer(NamedTuple):
    value: Entries
    cir: Entries | None
    error: Entries | None
    filter: Marginals
    smoother: Marginals
    expected: Entries


def aci_map(
    model: Model,
    record: Record,
    *,
    effect: Names,
    given: Names = (),
    prior: Gaussian | None = None,
    method: AbstractMethod = Kalman(),
    ranges: bool = False,
    every: int = 1,
    max_lag: int | None = None,
    throw: bool = True,
) -> ACIMap:
    """The ACI of every unobserved variable on `effect`, from one pass over the record.

    Each variable is taken with all else marginalised. So a map shows precursors: a cell that is
    only correlated with a cause shows too. `aci(..., adjust=True)` tells the two apart.

    **Arguments:**

    - `effect`: the variables or sensors to assimilate. All other variables are unobserved, whatever
      the record holds. If there are no others, the map is of these variables' true values.
    - `given`: non-targets, which enter with their recorded values and are not assimilated.
    - `prior`: a `Gaussian` over all the variables at the first sample. Defaults to `model.prior`.
    - `method`: `Kalman()` for up to some hundreds of variables. Beyond that, `MatrixFree(...)` for
      a few effects, and `Ensemble(...)` for many or for chaos.
    - `ranges`: whether to find each variable's objective CIR too.
    - `every`: keep only the times `t[::every]`.
    - `max_lag`: the most samples that `Kalman`'s ranges look ahead; by default 256. The other
      methods have a `max_lag` of their own.
    - `throw`: if false, bad values give NaN and a false `ok` instead of an error.
    """
    if not isinstance(method, Kalman | AbstractLargeMethod):
        raise ValueError(
            "A map needs `Kalman()`, `MatrixFree(size, key)` or `Ensemble(size, key)` as its "
            f"`method`, not {type(method).__name__}."
        )
    if max_lag is not None and not (ranges and isinstance(method, Kalman)):
        raise ValueError(
            "`max_lag` is for `Kalman` with `ranges=True`. Leave it out, or give it to "
            "`MatrixFree` or `Ensemble` itself."
        )
    record = record_for(model, record)
    names, fields = _names(model, record, effect, given), tuple(fields_of(plain(model)))
    lag = None if max_lag is None else as_count(max_lag, "max_lag", least=1)
    request = MapRequest(as_count(every, "every", least=1), bool(ranges), lag)
    road = _by_kalman if isinstance(method, Kalman) else _by_large_method
    answer, ok = road(model, record, names, prior, method, request, throw)
    t = trimmed(record.t, len(record.t), request.every)
    answer = trimmed(answer, len(t))
    if not is_traced(answer) and bool(ok):
        _warn_of_misfit(answer)
    how = f"{name_of_model(model)}, {type(method).__name__}"
    return ACIMap(t, *answer[:5], ok, names.mapped, *names[:2], fields, how, record._frame)


def _names(model: Model, record: Record, effect: Names, given: Names) -> _Names:
    """With sets, since there may be very many."""
    variables, effect, given = (
        variables_of(model),
        as_names(effect, "effect"),
        as_names(given, "given"),
    )
    known = (*variables, *sensors_of(model))
    if not effect:
        raise ValueError("`effect` is empty. Name at least one variable or sensor.")
    for role, own in (("effect", effect), ("given", given)):
        if unknown := sorted({*own} - {*known}):
            raise ValueError(
                f"`{role}` names {unknown[0]!r}, which is no variable or sensor of "
                f"{name_of_model(model)}. {suggest(unknown[0], known)}"
            )
        if absent := sorted({*own} - {*record.variables}):
            raise ValueError(
                f"The record has no series {listing(absent)}, which `{role}` names. Add it. The "
                f"record has {listing(record.variables)}."
            )
    if both := sorted({*effect} & {*given}):
        raise ValueError(f"{listing(both)} is in both `effect` and `given`. Give each one role.")
    if record.t.ndim != 1:
        raise ValueError("This is a batch of records. Map over it with `acijax.sweep`.")
    require_inputs(model, record)
    observed, left_out = {*effect, *given}, {*given}
    unobserved = tuple(name for name in variables if name not in observed)
    mapped = unobserved or tuple(name for name in variables if name not in left_out)
    return _Names(effect, given, unobserved, mapped)


def _by_kalman(
    model: Model,
    record: Record,
    names: _Names,
    prior: Gaussian | None,
    method: AbstractMethod,
    request: MapRequest,
    throw: bool,
) -> tuple[_Answer, Bool[Array, ""]]:
    require_dense_memory(len(names.mapped), len(record.t))
    unused = [name for name in sensors_of(model) if name not in names.effect + names.given]
    question = Question.predictive(model, record, (*names.unobserved, *unused), names.given, prior)
    hidden = question.roles.hidden
    roles = dataclasses.replace(question.roles, cause=hidden[:1], hidden=hidden[1:])
    job = prepare(dataclasses.replace(question, roles=roles), method)
    state = {name: i for i, name in enumerate(job.problem.state)}
    if not state:
        raise ValueError(
            "Every variable is known exactly, so there is nothing to map. Name fewer in `effect` "
            "and `given`."
        )
    # The smoother's own ACI is not used, so it is asked for the cheapest.
    focus = replaced(job.problem.focus, causes=1, given=0, after=0)
    job = job._replace(problem=replaced(job.problem, focus=focus))
    columns = np.array([state[name] for name in question.aliases.of_all(names.mapped)], np.int32)
    return job.answer(question, _kalman_map, columns, request, throw, throw=throw)


def _kalman_map(
    problem: AbstractProblem, method: Kalman, columns: Array, request: MapRequest, throw: bool
) -> tuple[tuple[_Answer, Bool[Array, ""]], Report]:
    problem, input_checks = problem.with_start_and_checks()
    posterior, checks = method.posterior(problem)
    mapped, warning_checks = chain_map(posterior.chain, problem, request)
    checks = [*input_checks, *checks, *warning_checks]
    if problem.roles.unobserved:
        checks += problem.input_warnings(unobserved_of(posterior, problem))
        checks.append(smoothed_start_warning(problem, posterior.filter, posterior.smoother))
    return _finished(mapped, columns, checks, problem.samples, throw)


def _by_large_method(
    model: Model,
    record: Record,
    names: _Names,
    prior: Gaussian | None,
    method: AbstractMethod,
    request: MapRequest,
    throw: bool,
) -> tuple[_Answer, Bool[Array, ""]]:
    assert isinstance(method, AbstractLargeMethod)
    prior, n = prior_of(model) if prior is None else prior, len(model.variables)
    if not (isinstance(prior, Gaussian) and prior.mean.shape == (n,)):
        raise ValueError(f"`prior` must be one `Gaussian` over all {n:,} variables.")
    problem = LargeProblem.of(model, record, *names[:2], prior, type(method).__name__)
    problem = problem.with_inner_steps(model, record.t)
    place_of = {name: i for i, name in enumerate(model.variables)}
    columns = np.array([place_of[name] for name in names.mapped], np.int32)
    arguments = problem, method._for_large(problem), columns, request, throw
    outputs, report = execute(_large_map, None, *arguments)
    return report.deliver(outputs, locator(record.t, record._frame), Aliases(()), throw=throw)


def _large_map(
    problem: LargeProblem,
    method: AbstractLargeMethod,
    columns: Array,
    request: MapRequest,
    throw: bool,
) -> tuple[tuple[_Answer, Bool[Array, ""]], Report]:
    mapped, checks = method._large_map(problem, request)
    return _finished(mapped, columns, [*problem.input_checks(), *checks], problem.samples, throw)


def _finished(
    mapped: Mapped, columns: Int[Array, " variables"], checks: Checks, samples: int, throw: bool
) -> tuple[tuple[_Answer, Bool[Array, ""]], Report]:
    mean, revision, value, error, cir = jax.tree.map(lambda x: x[:, columns], mapped)
    shift, fall, left = revision
    answer = _Answer(
        value=value,
        cir=cir,
        error=error,
        filter=Marginals(mean, jnp.sqrt(jnp.maximum(left + fall, 0))),
        smoother=Marginals(mean + shift, jnp.sqrt(jnp.maximum(left, 0))),
        expected=revision.expected,
    )
    last_resort = Check(
        ~jnp.isfinite(value).all(),
        "The map is not finite: a posterior overflowed or is singular. Use a prior that is neither "
        "very wide nor certain, a smaller step or float64 (`jax_enable_x64`).",
    )
    report = Report([*checks, last_resort], samples)
    return (answer if throw else report.verdict.blank(answer), report.ok), report


def _warn_of_misfit(answer: _Answer) -> None:
    value, expected = np.asarray(answer.value), np.asarray(answer.expected)
    some = slice(None, None, math.ceil(value.shape[1] / 256))
    before, std, after = (np.asarray(x)[:, some] for x in (*answer.filter, answer.smoother.mean))
    shifts = (after - before) / np.where(std > 0, std, 1)
    summary = MisfitSummary(value.sum(1), expected.sum(1), shifts, np.arange(len(value)))  # pyright: ignore[reportArgumentType]
    if means := summary.excess():
        warn_user(
            f"This map's ACI is {means[0] / means[1]:.2g} times what the model expects. The record "
            "surprises the model, and that looks like a strong cause. Check the parameters, the "
            "units and the prior before you believe it."
        )
