"""ACI for many pairs of one model's variables, from one compiled program.

Roles are static, so each pair would compile anew. Here the variables are put in the order of
their roles, and that order is data.
"""

import dataclasses

from .._base.arrays import is_whole
from .._inputs.even_rows import record_for
from .._inputs.model import Model
from .._inputs.record import Record
from .._inputs.sampled import averaged_of, errors_of, sensors_of
from .._methods.base import AbstractMethod
from .._methods.kalman.method import Kalman
from .._problems.question import Question
from .aci import aci_of
from .job import Job, prepare
from .results import ACIResult


class Pairs:
    """Calling it is `aci` for one cause and one effect, with the rest of `hidden` hidden."""

    def __init__(self, model: Model, record: Record, hidden: tuple[str, ...], adjust: bool = False):
        self.model, self.record = model, record_for(model, record)
        self.hidden, self.adjust = hidden, adjust
        self._earlier: Job | None = None

    def __call__(self, cause: str, effect: str, method: AbstractMethod = Kalman()) -> ACIResult:
        hidden = [name for name in self.hidden if name != cause]
        question = Question.causal(
            self.model, self.record, cause, effect, hidden, adjust=self.adjust
        )
        # A sensor takes the state in the model's own order.
        any_order = isinstance(method, AbstractMethod) and method._takes_any_order()
        if any_order and not sensors_of(self.model):
            roles = question.roles
            order = (*_non_targets(question), *roles.effect, *roles.unobserved)
            question = dataclasses.replace(question, order=order)
        self._earlier = prepare(question, method, earlier=self._earlier)
        return aci_of(question, self._earlier)


def _non_targets(question: Question) -> list[str]:
    """Those that are measured alike go together, where their order changes no number."""
    model, names = question.model, list(question.roles.non_targets)

    def kind(name: str) -> tuple[bool, bool, bool]:
        gappy = not is_whole(question.record[name])
        return name in averaged_of(model), name in errors_of(model), gappy

    if len(set(map(kind, names))) > 1 and not question.problem().is_approximate:
        return sorted(names, key=kind)
    return names
