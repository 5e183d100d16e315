"""One fit's records and settings, from which it can be started more than once."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from .._answers.trials import Trials
from .._inputs.model import Model
from .._methods.base import AbstractMethod
from .._problems.question import Question
from .loss import Loss
from .maximum import Maximum, maximise
from .objective import Objective
from .parameters import Flat, Parameters

if TYPE_CHECKING:
    import optax


@dataclasses.dataclass
class Search:
    """`chosen` holds the user's starting values, and there is a question for each record."""

    questions: list[Question]
    chosen: Parameters
    method: AbstractMethod
    optimizer: "optax.GradientTransformation | None"
    max_steps: int
    progress: bool
    _trials: Trials | None = dataclasses.field(default=None, init=False)

    def near(self, model: Model) -> Objective:
        """The objective whose settings suit this model and those near it. It keeps the shapes that
        were used last if they will do, which saves compiling."""
        questions, first = self.questions_for(model), self.questions[0]
        self._trials = Trials.prepare(
            questions, self.method, call="fit", slack=1.5, earlier=self._trials
        )
        parameters = self.chosen.under(first.aliases, first.anonymous_model)
        plan = self._trials.jobs[0].problem.plan
        return Objective(Loss(self._trials), parameters, plan, keeps_warnings=True)

    def questions_for(self, model: Model) -> list[Question]:
        return [dataclasses.replace(question, model=model) for question in self.questions]

    def from_start(self, values: Flat) -> Maximum:
        chosen = Parameters(self.chosen.at(values), self.chosen.names)
        return maximise(chosen, self.near, self.optimizer, self.max_steps, self.progress)

    def loss_at(self, values: Flat) -> float:
        """Infinite for a model that does not run."""
        try:
            loss, gradient = self.near(self.chosen.at(values)).evaluate(values)
        except ValueError:  # such as for too many inner steps
            return np.inf
        return loss if np.isfinite(loss) and np.isfinite(gradient).all() else np.inf

    def retry(self, values: Flat) -> Maximum | None:
        """From a start that the user did not choose, and so is not to be told of if it fails."""
        try:
            return self.from_start(values)
        except ValueError:
            return None
