"""One question of several independent records, from one compiled program.

The records are padded to a common length and stacked, and the program is mapped over them.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._base.arrays import T, is_eager, is_traced
from .._base.checks import Report
from .._base.names import Aliases, Names, listing
from .._base.trees import flatten
from .._execution.plan import Call, trial_lengths
from .._inputs.even_rows import CALENDAR
from .._inputs.frame import Frame
from .._inputs.gaussian import Gaussian
from .._inputs.model import Model
from .._inputs.record import Record
from .._inputs.sampled import is_discrete
from .._inputs.times import locator
from .._methods.base import AbstractMethod
from .._numerics.indexing import gather
from .._numerics.linalg import total
from .._problems.base import AbstractProblem
from .._problems.question import Question
from .job import Job, prepare

Work = Callable[[AbstractProblem, AbstractMethod], tuple[T, Report]]
Run = tuple[Any, Report, Int[Array, ""] | None]
Records = Record | Sequence[Record] | Mapping[Any, Record]


@contextlib.contextmanager
def naming(trial: int, count: int) -> Iterator[None]:
    """Say in any error which of several records it is about."""
    try:
        yield
    except ValueError as error:
        if count > 1:
            error.args = (f"In record {trial} of the list: {error}",)
        raise


def listed(records: Records) -> list[Any]:
    """One record or several, as a list. Its entries are not checked."""
    if isinstance(records, Mapping) and all(isinstance(x, Record) for x in records.values()):
        records = list(records.values())
    each = list(records) if isinstance(records, list | tuple) else [records]
    if not each:
        raise ValueError("`record` is an empty list. Pass at least one record.")
    return each


def predictive_questions(
    model: Model, records: Records, hidden: Names, given: Names, prior: Gaussian | None
) -> list[Question]:
    """One for each record."""
    each, questions = listed(records), []
    for i, record in enumerate(each):
        with naming(i, len(each)):
            questions.append(Question.predictive(model, record, hidden, given, prior))
            if odd := sorted({*questions[i].roles.series} ^ {*questions[0].roles.series}):
                raise ValueError(
                    f"It differs from record 0 in whether it has {listing(odd)}. Give every trial "
                    "the same series."
                )
            if is_discrete(model):
                _check_same_step(questions[i].record, questions[0].record)
    return questions


def _check_same_step(record: Record, first: Record) -> None:
    if not is_traced((record.t, first.t)):
        step, usual = (np.diff(x.t).mean() for x in (record, first))
        if abs(step / usual - 1) > CALENDAR:
            raise ValueError(
                f"Its rows are {step:.4g} apart and those of record 0 are {usual:.4g}, but a "
                "discrete model has one step. Put the missing rows in as NaN, or give the model a "
                "`step`."
            )


class Trials(eqx.Module):
    """Each job has a stack of the records that are its `members`. A lone record is not stacked."""

    jobs: list[Job]
    members: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    calendars: tuple[Frame, ...] = eqx.field(static=True)  # for the dates in messages

    @classmethod
    def prepare(
        cls,
        questions: list[Question],
        method: AbstractMethod,
        *,
        call: Call | None = None,
        slack: float = 1.0,
        earlier: "Trials | None" = None,
    ) -> "Trials":
        """The arguments are as for one question."""
        frames = (question.record._frame for question in questions)
        calendars = tuple(Frame(x.time_unit, x.origin, calendar=x.calendar) for x in frames)
        first = earlier and earlier.jobs[0]
        if len(questions) == 1:
            job = prepare(questions[0], method, call=call, slack=slack, earlier=first)
            return cls([job], ((0,),), calendars)

        lengths = trial_lengths([len(x.record.t) for x in questions], reused=call is None)
        call = call or ("batch" if is_eager() else "traced")
        jobs: list[Job] = []
        for _ in range(2):  # the second time, each takes the largest shapes that any has needed
            jobs = []
            for i, (question, length) in enumerate(zip(questions, lengths, strict=True)):
                with naming(i, len(questions)):
                    first = prepare(
                        question, method, call=call, slack=slack, earlier=first, length=length
                    )
                jobs.append(first)
            if len({jax.tree.structure(job.problem.static_shapes) for job in jobs}) == 1:
                break
        return cls(*_stacked(jobs), calendars)

    def with_model(self, model: Model) -> "Trials":
        return dataclasses.replace(self, jobs=[job.with_model(model) for job in self.jobs])

    @property
    def is_lone(self) -> bool:
        return len(self.calendars) == 1

    def run(self, work: Work[T]) -> list[Run]:
        """For each job: the outputs for all its members; and one report, which has the error of
        the first that failed, and the worst of each warning; and which member that first is."""
        if self.is_lone:
            return [(*self.jobs[0].run(work), None)]
        runs = (job.run(_on_each, work) for job in self.jobs)
        return [(outputs, report, failed) for (outputs, failed), report in runs]

    def answer(self, work: Work[T], aliases: Aliases, *, throw: bool = True) -> list[T]:
        """Each job's outputs, once its errors and warnings have been given."""
        with aliases.restoring():
            runs = self.run(work)
        return self.deliver(runs, aliases, throw=throw)

    def deliver(self, runs: list[Run], aliases: Aliases, *, throw: bool = True) -> list[Any]:
        answers = []
        for job, members, (outputs, report, failed) in zip(
            self.jobs, self.members, runs, strict=True
        ):
            t, trial = job.problem.record.t, 0
            if failed is not None and not is_traced(failed):
                t, trial = t[int(failed)], members[int(failed)]
            with naming(trial, 1 if is_traced(failed) else len(self.calendars)):
                where = locator(t, self.calendars[trial])
                answers.append(report.deliver(outputs, where, aliases, throw=throw))
        return answers

    def sum_of(
        self, work: Work[Array], aliases: Aliases, *, throw: bool = True
    ) -> Float[Array, ""]:
        answers = self.answer(work, aliases, throw=throw)
        return answers[0] if self.is_lone else total(x.sum() for x in answers)

    def by_record(self, outputs: list[T]) -> list[T]:
        """Concrete outputs of each job, as those of each record."""
        if self.is_lone:
            return outputs
        each = {}
        for members, stack in zip(self.members, jax.device_get(outputs), strict=True):
            for place, trial in enumerate(members):
                each[trial] = jax.tree.map(
                    lambda x, place=place: x[place] if eqx.is_array(x) else x, stack
                )
        return [each[trial] for trial in sorted(each)]

    @property
    def numbers(self) -> int:
        """About how many are in a covariance at every sample."""
        problems = [job.problem for job in self.jobs]
        return sum(math.prod(x.record.t.shape) * len(x.roles.variables) ** 2 for x in problems)


def _stacked(jobs: list[Job]) -> tuple[list[Job], tuple[tuple[int, ...], ...]]:
    """Those that would compile alike become one, with a leading axis on all but the model."""
    from_data = any(job.problem.may_start_from_data for job in jobs)
    groups: dict[Any, list[tuple[int, list[Any]]]] = {}
    for i, (problem, method) in enumerate(jobs):
        # That start is the default itself for a record that does not contradict it.
        alike = from_data and problem.stated_prior is None or problem.may_start_from_data
        problem = dataclasses.replace(problem, model=None, may_start_from_data=alike)
        arrays, layout = flatten(problem)
        key = layout, tuple(x.shape for x in arrays), jax.tree.structure(method)
        groups.setdefault(key, []).append((i, arrays))

    stacked, members = [], []
    for (layout, _, _), group in groups.items():
        numbers, each = zip(*group, strict=True)
        stack = jnp.stack if is_traced(each) else np.stack
        problem = layout([stack(column) for column in zip(*each, strict=True)])
        first = jobs[numbers[0]]
        stacked.append(Job(problem, first.method).with_model(first.problem.model))
        members.append(numbers)
    return stacked, tuple(members)


def _on_each(
    stack: AbstractProblem, method: AbstractMethod, work: Work[T]
) -> tuple[tuple[T, Int[Array, ""]], Report]:
    def one(problem: AbstractProblem) -> tuple[T, Report]:
        return work(dataclasses.replace(problem, model=stack.model), method)

    outputs, reports = eqx.filter_vmap(one)(dataclasses.replace(stack, model=None))
    failed = jnp.argmin(reports.ok)
    worst = jax.tree.map(jnp.nanmax, reports.warning_checks)
    report = eqx.tree_at(lambda x: x.warning_checks, gather(reports, failed), worst)
    return (outputs, failed), report
