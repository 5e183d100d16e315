"""The negative log-likelihood that `fit` minimises."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from .._answers.job import Job
from .._answers.likelihood import total_log_likelihood
from .._base.names import Aliases
from .._execution.devices import useful_threads
from .._inputs.frame import Frame
from .._inputs.model import Model
from .._inputs.times import locator
from .._numerics.linalg import total


class Loss(eqx.Module):
    """Of a model under its aliases, for some records that each have their own job."""

    jobs: list[Job]
    calendars: tuple[Frame, ...] = eqx.field(static=True)  # for the dates in messages

    def __call__(self, model: Model) -> Float[Array, ""]:
        terms = []
        for job, calendar in zip(self.jobs, self.calendars, strict=True):
            value, report = job.with_model(model).run(total_log_likelihood)
            where = locator(job.problem.record.t, calendar)
            terms.append(report.deliver(value, where, Aliases(model.variables)))
        return -total(terms)

    @property
    def settings(self) -> list[Any]:
        """All that was fixed to suit one model, such as an inner step or a band."""
        return [(job.problem.static_shapes, job.method) for job in self.jobs]

    @property
    def threads(self) -> int:
        """How many gradients to find at once. Each has its own memory, so only small ones share."""
        if not all(job.method._tuning().closed_form for job in self.jobs):
            return 1
        problems = [job.problem for job in self.jobs]
        numbers = sum(x.samples * len(x.roles.variables) ** 2 for x in problems)
        return max(1, min(useful_threads(), 2**19 // numbers))
