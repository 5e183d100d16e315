"""The method that a user names, as it will run on one question."""

from .._inputs.sampled import Sampled
from .base import AbstractMethod, check_method
from .kalman.method import Kalman
from .question import Question
from .sampled.method import SampledKalman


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
        room = earlier.turns if isinstance(earlier, SampledKalman) else 0
        return SampledKalman.of(method, question, slack, room)
    # With nothing unobserved, every method has the same likelihood.
    return method.adapted(question, slack) if question.roles.unobserved else Kalman()
