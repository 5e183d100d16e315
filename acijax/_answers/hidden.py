"""The smoother of a likelihood's hidden variables, which also tests their prior."""

import dataclasses

from .._base.checks import FallbackNeeded, Report, WarningCheck
from .._methods.base import AbstractMethod
from .._posteriors.base import AbstractPosterior
from .._problems.base import AbstractProblem, Unobserved
from .._problems.question import Question
from .._problems.start import smoothed_start_warning
from .job import call_method
from .results import unobserved_part
from .trials import Trials


def smooth_hidden(
    questions: list[Question], method: AbstractMethod
) -> tuple[list[Unobserved], list[WarningCheck]]:
    """Their moments in each record, which may be padded, and the warning that a record contradicts
    their prior. Every other check is the likelihood's to make."""
    hidden = questions[0].roles.hidden
    roles = dataclasses.replace(questions[0].roles, cause=hidden[:1], hidden=hidden[1:])
    trials = Trials.prepare([dataclasses.replace(x, roles=roles) for x in questions], method)
    with questions[0].aliases.restoring():
        moments, reports, _ = zip(*trials.run(_smoothed), strict=True)
    return trials.by_record(list(moments)), [report.warning_checks[0] for report in reports]


def _smoothed(problem: AbstractProblem, method: AbstractMethod) -> tuple[Unobserved, Report]:
    problem, _ = problem.with_start()
    posterior, checks = call_method(method, "posterior", problem)
    fallbacks = [x for x in checks if isinstance(x, FallbackNeeded)]
    warning = smoothed_start_warning(problem, posterior.filter, posterior.smoother)
    return unobserved_of(posterior, problem), Report([*fallbacks, warning], problem.samples)


def unobserved_of(posterior: AbstractPosterior, problem: AbstractProblem) -> Unobserved:
    sizes = len(problem.uncertain), len(problem.roles.unobserved)
    return Unobserved(*(unobserved_part(x, *sizes) for x in (posterior.filter, posterior.smoother)))
