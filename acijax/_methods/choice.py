"""The method that a user names, as it will run on one question."""

from .._inputs.sampled import Sampled
from .base import AbstractMethod, check_method
from .kalman.method import Kalman
from .question import Question
from .sampled.method import SampledKalman


def method_for(method: AbstractMethod, question: Question, slack: float = 1.0) -> AbstractMethod:
    """With all settled that needs concrete values, so the result also serves nearby models
    that are traced. `slack` is as for `AbstractMethod.adapted`."""
    check_method(method)
    if isinstance(question.model, Sampled):
        return method if isinstance(method, SampledKalman) else SampledKalman.of(method, question)
    # With nothing unobserved, every method has the same likelihood.
    return method.adapted(question, slack) if question.roles.unobserved else Kalman()
