"""The negative log-likelihood that `fit` minimises."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from .._answers.likelihood import total_log_likelihood
from .._answers.trials import Trials
from .._base.names import Aliases
from .._execution.devices import useful_threads
from .._inputs.model import Model
from .._inputs.sampled import names_of


class Loss(eqx.Module):
    """Of a model under its aliases, which stay in its messages."""

    trials: Trials

    def __call__(self, model: Model) -> Float[Array, ""]:
        aliases = Aliases.unchanged(len(names_of(model)))
        return -self.trials.with_model(model).sum_of(total_log_likelihood, aliases)

    @property
    def settings(self) -> list[Any]:
        """All that was fixed to suit one model, such as an inner step or a band."""
        return [(job.problem.static_shapes, job.method) for job in self.trials.jobs]

    @property
    def threads(self) -> int:
        """How many gradients to find at once. Each has its own memory, so only small ones share."""
        if not all(job.method._tuning().closed_form for job in self.trials.jobs):
            return 1
        return max(1, min(useful_threads(), 2**19 // self.trials.numbers))
