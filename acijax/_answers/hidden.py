"""The smoother of a likelihood's hidden variables, which also tests their prior."""

import dataclasses

from .._base.checks import FallbackNeeded, Report, WarningCheck
from .._methods.base import AbstractMethod
from .._posteriors.base import AbstractPosterior
from .._problems.base import AbstractProblem, Unobserved
from .._problems.question import Question
from .._problems.start import smoothed_start_warning
from .job import call_method, prepare
from .results import unobserved_part


def smooth_hidden(question: Question, method: AbstractMethod) -> tuple[Unobserved, WarningCheck]:
    """Their moments, which may be padded, and the warning that the record contradicts their prior.
    Every other check is the likelihood's to make."""
    hidden = question.roles.hidden
    roles = dataclasses.replace(question.roles, cause=hidden[:1], hidden=hidden[1:])
    question = dataclasses.replace(question, roles=roles)
    with question.aliases.restoring():
        moments, report = prepare(question, method).run(_smoothed)
    return moments, report.warning_checks[0]


def _smoothed(problem: AbstractProblem, method: AbstractMethod) -> tuple[Unobserved, Report]:
    problem, _ = problem.with_start_and_checks()
    posterior, checks = call_method(method, "posterior", problem)
    fallbacks = [x for x in checks if isinstance(x, FallbackNeeded)]
    warning = smoothed_start_warning(problem.state, posterior.filter, posterior.smoother)
    return unobserved_of(posterior, problem), Report([*fallbacks, warning], problem.samples)


def unobserved_of(posterior: AbstractPosterior, problem: AbstractProblem) -> Unobserved:
    given = len(problem.uncertain)
    return Unobserved(*(unobserved_part(x, given) for x in (posterior.filter, posterior.smoother)))
