"""From a question and a method to what is compiled, and from that to its outputs."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from .._base.arrays import T
from .._base.checks import Report
from .._execution.execute import execute
from .._execution.plan import Call, Plan, Target
from .._inputs.model import Model
from .._methods.base import AbstractMethod
from .._methods.kalman.method import Kalman
from .._problems.base import AbstractProblem
from .._problems.question import Question


class Job(NamedTuple):
    """A problem with its plan, and the method that will solve it. It holds no names."""

    problem: AbstractProblem
    method: AbstractMethod

    def with_model(self, model: Model) -> "Job":
        """For a nearby model, under the same aliases. Its values may be traced."""
        return Job(dataclasses.replace(self.problem, model=model), self.method)

    def run(self, fn: Callable[..., tuple[T, Report]], *arguments: Any) -> tuple[T, Report]:
        """`fn(problem, method, *arguments)`, compiled as the plan says."""
        problem, method = self
        outputs, report = execute(fn, problem.plan, problem, method, *arguments)
        if any(fallback.needed for fallback in report.fallbacks):
            plan = dataclasses.replace(problem.plan, defer_fallback=False)
            return Job(dataclasses.replace(problem, plan=plan), method).run(fn, *arguments)
        return outputs, report

    def answer(
        self,
        question: Question,
        fn: Callable[..., tuple[T, Report]],
        *arguments: Any,
        throw: bool = True,
    ) -> T:
        """The outputs of `run`, with its errors and warnings given in the question's own names."""
        with question.aliases.restoring():
            outputs, report = self.run(fn, *arguments)
        return report.deliver(outputs, question.where, question.aliases, throw=throw)


def prepare(
    question: Question,
    method: AbstractMethod,
    *,
    call: Call | None = None,
    slack: float = 1.0,
    earlier: Job | None = None,
    length: int | None = None,
) -> Job:
    """Build the problem, choose its plan, and fix every shape that depends on values.

    `call` says how the job will be run, if not as this is. `slack` leaves room for nearby models,
    and the shapes of an `earlier` job are kept if they will do. The record is padded to `length`
    if that is given, and otherwise as the plan says.
    """
    if not isinstance(method, AbstractMethod):
        raise ValueError(
            "`method` must be a method object, such as `Kalman()` or `KalmanBucy()`, "
            f"not {method!r}."
        )
    with question.aliases.restoring():
        problem = question.problem()
        if not problem.state:  # with nothing to filter, every method has the same likelihood
            method = Kalman()
        method._check_problem(problem)
        sizes = problem.sizes._replace(samples=length or problem.samples)
        plan = Plan.choose(sizes, Target.of((problem, method), call), method._tuning())
        if length is not None:
            plan = dataclasses.replace(plan, padded=True)
        problem = problem.with_plan(plan).with_static_shapes(slack, earlier and earlier.problem)
        return Job(problem, method._with_static_shapes(problem, slack))


def call_method(method: AbstractMethod, member: str, problem: AbstractProblem) -> tuple[Any, list]:
    """Call a member of a method that may be a user's, and see that it returns what it should."""
    returned = getattr(method, member)(problem)
    if not (type(returned) is tuple and len(returned) == 2 and isinstance(returned[1], list)):
        raise ValueError(
            f"{type(method).__name__}.{member} must return its answer and a list of checks, as in "
            f"`return answer, []`, not a {type(returned).__name__}."
        )
    answer, checks = returned
    # A built-in method judges the steps about its own point. A user's returns no checks at all.
    return answer, checks or problem.step_warnings(problem.prior.mean)
