"""From the names of a link to its strength through time."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._base.arrays import is_traced
from ..._base.checks import Check, Report, Verdict
from ..._base.names import Names, as_names, listing, suggest
from ..._inputs.anonymous import Anonymous
from ..._inputs.even_rows import record_for
from ..._inputs.gaussian import Gaussian
from ..._inputs.model import Model, inputs_of
from ..._inputs.record import Record
from ..._inputs.sampled import (
    is_path,
    name_of_model,
    names_of,
    plain,
    sensors_of,
)
from ..._methods.base import AbstractMethod
from ..._methods.kalman.method import Kalman
from ..._problems.base import AbstractProblem
from ..._problems.question import Question
from ..job import prepare
from .constancy import Blocks
from .path import strength_path
from .scaled import Link
from .scores import NO_INFORMATION, Scores, scores_of


class Strength(NamedTuple):
    path: Gaussian
    p_value: Float[Array, ""]
    scores: Scores  # in the measure that the scatter of this record calls for


def link_question(
    model: Model, record: Record, cause: Names, effect: Names, hidden: Names, given: Names
) -> Question:
    """The question in which every recorded series is assimilated, once the link's names are seen to
    make sense."""
    record, hidden = record_for(model, record), as_names(hidden, "hidden")
    causes, effects, known = as_names(cause, "cause"), as_names(effect, "effect"), names_of(model)
    for role, names, others in (("cause", causes, effects), ("effect", effects, causes)):
        if not names:
            raise ValueError(f"`{role}` is empty. Name at least one variable.")
        for name in names:
            if name not in known:
                raise ValueError(
                    f"`{role}` names {name!r}, an unknown variable for {name_of_model(model)}. "
                    f"{suggest(name, known)}"
                )
            if name in others + hidden:
                raise ValueError(f"{name!r} has two roles in this question. Give it one.")
            _require_series(record, name, role)
    for name in causes:
        if not is_traced(record[name]) and np.nanmin(record[name]) == np.nanmax(record[name]):
            raise ValueError(
                f"The cause {name!r} is constant in this record, so nothing can show how strongly "
                "it acts. Use a record in which it varies."
            )
    if sensors := [name for name in causes if name in sensors_of(model)]:
        raise ValueError(
            f"`cause` names the sensor {sensors[0]!r}, which drives nothing. Name a variable or an "
            "input."
        )
    if inputs := [name for name in effects if name in inputs_of(model)]:
        raise ValueError(
            f"`effect` names the input {inputs[0]!r}, which nothing drives. Name a variable or a "
            "sensor."
        )
    absent = [name for name in sensors_of(model) if name not in record and name not in hidden]
    if forced := [name for name in as_names(given, "given") if name in effects]:
        raise ValueError(f"{forced[0]!r} is both an `effect` and `given`. Take it out of `given`.")
    question = Question.predictive(model, record, (*hidden, *absent), given, None)
    if not is_path(model) or question.roles.hidden:
        return question
    # With nothing to filter, the other series add nothing to a forecast, and need have no noise.
    return dataclasses.replace(question, roles=dataclasses.replace(question.roles, effect=effects))


def _require_series(record: Record, name: str, role: str) -> None:
    if name in record and (is_traced(record[name]) or not np.isnan(record[name]).all()):
        return
    remedy = "Add its series, or use `aci`, which needs none." if role == "cause" else "Add it."
    raise ValueError(
        f"The {role} {name!r} is not recorded, and `coupling` compares the series of the cause "
        f"with that of the effect. {remedy} The record has {listing(record.variables)}."
    )


def strength_of(question: Question, causes: tuple[str, ...], effects: tuple[str, ...]) -> Strength:
    """The causes are scaled in the effects' equations, in those of the variables that an effect
    reads if it is a sensor, and in those of the variables that have no series."""
    roles = question.roles
    read = [x for sensor, variables in roles.reads if sensor in effects for x in variables]
    scaled = {*effects, *read, *roles.hidden, *roles.sensed} - {*causes}
    masks = (
        np.isin(roles.variables + roles.inputs, causes),
        np.isin(roles.variables, list(scaled)),
        np.isin(roles.effect, effects),
    )
    strength = prepare(question, Kalman(), call="fit").answer(question, _strength, *masks)
    unlinked = Check(
        strength.scores.information.sum() <= NO_INFORMATION,
        f"{name_of_model(question.model)} has no link from {listing(causes)} to "
        f"{listing(effects)}, or none that acts in this record, so there is no strength to "
        "measure. If the link passes through other series, name those in `hidden`.",
    )
    return Verdict([unlinked], 1).enforce(strength, question.where)


def _strength(
    problem: AbstractProblem,
    method: AbstractMethod,
    causes: Bool[Array, " columns"],
    equations: Bool[Array, " n"],
    effects: Bool[Array, " k"],
) -> tuple[Strength, Report]:
    problem, input_checks = problem.with_start_and_checks()
    link = Link(causes, jnp.where(causes, _means(problem), 0), equations)
    scores, report = scores_of(problem, link, effects, input_checks)
    blocks = Blocks.of(scores)
    scores = Scores(*(x / blocks.dispersion for x in scores))
    return Strength(strength_path(scores, problem.dt), blocks.p_value, scores), report


def _means(problem: AbstractProblem) -> Float[Array, " columns"]:
    """Of each variable and input less its cycles, or zero for one that has no series."""
    model, roles = plain(problem.model), problem.roles
    assert isinstance(model, Anonymous)
    table = jnp.stack([problem.series_or_gaps(x) for x in roles.variables + roles.inputs], 1)
    cycles = jax.vmap(model.equations._cycles_at)(jnp.asarray(problem.record.t, float))[:, 0]
    seen = ~jnp.isnan(table)
    return jnp.where(seen, table - cycles, 0).sum(0) / jnp.maximum(seen.sum(0), 1)
