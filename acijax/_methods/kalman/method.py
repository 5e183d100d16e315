"""Exact Bayes for the Euler–Maruyama form of a conditional Gaussian system."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._base.checks import Check, FirstFailures, if_doubtful, not_finite
from ..._base.names import listing
from ..._divergences.focus import Focus
from ..._execution.chunks import chunk_unless_scalar, in_chunks
from ..._execution.schedules import Schedule
from ..._inputs.gaussian import Gaussian
from ..._numerics.filter_step import Moments
from ..._numerics.linalg import SMALL, clipped, diagonal, dot, identity, mv, sum_last
from ..._numerics.smoother_step import LowRankElement, SmootherElement
from ..._problems.path.coefficients import FilterElement, LinearStep
from ..._problems.question import Increments, Question
from ..base import Posterior, Review
from ..closed_form import AbstractClosedForm, optional_point
from .filtering import run_filter
from .scalar import scalar_posterior
from .smoothing import smooth


class Kalman(AbstractClosedForm):
    """The default method: exact Bayes for the time-discretised system.

    Unobserved variables need no noise, the prior may be vague or singular, and a missing
    link gives exactly zero.

    **Arguments:**

    - `linearize_at`: expand the model about this value of the unobserved variables (a
      number, or one for each) instead of requiring it to be conditionally Gaussian.
    - `parallel`: whether to filter and smooth in parallel over time, with an
      associative scan. `None` chooses by backend and size. The answer is the same.
    """

    linearize_at: Float[Array, " #l"] | None = eqx.field(default=None, converter=optional_point)
    parallel: bool | None = eqx.field(default=None, static=True)

    def _forward(
        self, question: Question, start: Moments, data: Increments, active: Bool[Array, " time"]
    ) -> tuple[Moments, tuple[Gaussian, SmootherElement | LowRankElement, FirstFailures]]:
        """The filter after some steps; and before each, with its link and faults."""
        schedule = Schedule.choose(len(active), len(start[0]), self.parallel, eager=question.hasty)
        data, active = schedule.arrange(data, active)
        c, system = self.system(question, data.only(active))
        end, (mean, cov), elements = run_filter(schedule, start, system)
        filter = Gaussian(mean, cov if schedule.size == 1 else clipped(cov))
        checks = self.checks(question, data, c, system, filter)
        return end, schedule.restore((filter, elements, FirstFailures(checks, len(active))))

    def _filtered(
        self, question: Question
    ) -> tuple[Gaussian, SmootherElement | LowRankElement, FirstFailures]:
        prior = question.prior
        return in_chunks(
            eqx.Partial(self._forward, question),
            (prior.mean, prior.cov),
            question.increments,
            most=chunk_unless_scalar(len(prior.mean)),
        )

    def _steps(self, question: Question, data: Increments) -> FilterElement:
        return self.system(question, data)[1].steps

    def filter(self, question: Question) -> Gaussian:
        return self._filtered(question)[0]

    def online(self, question: Question) -> tuple[Gaussian, FilterElement, FirstFailures]:
        filter, _, failures = self._filtered(question)
        return filter, self._steps(question, question.increments), failures

    def posterior(self, question: Question, focus: Focus) -> tuple[Posterior, Review]:
        data, size = question.increments, len(question.roles.unobserved)
        if size == Schedule.choose(question.samples, 1, self.parallel).lanes == 1:
            c, system = self.system(question, data)
            found = scalar_posterior(question.prior, system.steps, focus, question.hasty)
            failures = FirstFailures(
                self.checks(question, data, c, system, found.filter), len(data.t)
            )
        else:
            filter, elements, failures = self._filtered(question)
            steps_of = None if question.hasty else eqx.Partial(self._steps, question)
            found = smooth(filter, elements, focus, steps_of, data, self.parallel)
        return found, Review([failures], self.warning_checks(question))

    def filter_checks(
        self, question: Question, filter: Gaussian, system: LinearStep
    ) -> list[Check]:
        information = sum_last(system.H.mT**2 / system.variances[:, None]) * system.dt[:, None]
        return filter_checks(listing(question.roles.unobserved), filter, information)


def filter_checks(names: str, filter: Gaussian, information: Float[Array, "time l"]) -> list[Check]:
    """Whether the filter is finite, and its sharp directions survive beside its vague ones.
    `information` is the diagonal of J."""
    R, remedy = filter.cov, "a tighter prior, a smaller step or float64 (`jax_enable_x64`)"
    checks = [
        Check(
            not_finite(filter.mean) | not_finite(diagonal(R)),
            f"The posterior of {names} overflowed {{where}}. Check that the model is stable, "
            f"or use {remedy}.",
        )
    ]
    if R.shape[-1] > 1:
        root, limit = jnp.sqrt(information), 0.02 / jnp.finfo(R.dtype).eps

        def swamped() -> Bool[Array, " time"]:
            return dot(root, mv(jnp.abs(R) * (1 - identity(R)), root)) > limit

        large, doubtful = R.shape[-1] > SMALL, dot(root, jnp.sqrt(diagonal(R))) ** 2 > limit
        message = (
            f"The posterior of {names} is so vague in one direction {{where}} that rounding "
            f"swamps what the record says of another. Use {remedy}."
        )
        checks.insert(0, Check(if_doubtful(doubtful, swamped) if large else swamped(), message))
    return checks
