"""The method that a user names, as it will run on one question."""

from .._base.arrays import is_eager
from .._inputs.sampled import Sampled
from .._problems.question import Question
from .base import AbstractMethod, check_method
from .closed_form import AbstractClosedForm
from .kalman.method import Kalman
from .sampled.method import SampledKalman


def posed(
    method: AbstractMethod, question: Question, earlier: AbstractMethod | None = None
) -> tuple[Question, AbstractMethod]:
    """The question and the method as they are to run.

    A traced call is compiled with its caller, whatever its length, and has no second try. `Grid`
    and `Ensemble` do not stand still in an empty step, and take longer to run than to compile.
    So none of those is padded.
    """
    if isinstance(method, AbstractClosedForm | SampledKalman) and is_eager():
        roles, sampled = question.roles, isinstance(question.model, Sampled)
        question = question.padded(max(1, len(roles.variables if sampled else roles.unobserved)))
    return question, method_for(method, question, earlier=earlier)


def method_for(
    method: AbstractMethod,
    question: Question,
    slack: float = 1.0,
    earlier: AbstractMethod | None = None,
) -> AbstractMethod:
    """With all settled that needs concrete values, so the result also serves nearby models
    that are traced. `slack` leaves room for those. The shapes of an `earlier` result are
    kept if they will do, which saves compiling."""
    check_method(method)
    if isinstance(method, SampledKalman):
        return method
    if isinstance(question.model, Sampled):
        return SampledKalman.of(method, question, slack, earlier)
    # With nothing unobserved, every method has the same likelihood.
    return method.adapted(question, slack) if question.roles.unobserved else Kalman()
