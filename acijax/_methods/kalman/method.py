"""Exact Bayes for a linear Gaussian system, which the problem supplies."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Key

from ..._base.arrays import T
from ..._base.checks import Checks, FirstFailures
from ..._execution.chunks import in_chunks
from ..._execution.plan import Tuning
from ..._inputs.gaussian import Gaussian
from ..._numerics.filter_step import FilterElement, Moments, next_filter
from ..._numerics.linalg import clipped
from ..._numerics.smoother_step import AnyElement
from ..._posteriors.gaussian import ChainPosterior
from ..._problems.base import AbstractLinearisation, AbstractProblem
from ..._problems.start import smoothed_start_warning
from ..closed_form import AbstractClosedForm, Read, optional_point, read_log_densities
from .checks import step_failures
from .draws import drawn_paths, smoothed_moments
from .filtering import elements_along, run_filter
from .scalar import scalar_posterior
from .smoothing import smooth


class _Forward(NamedTuple):
    """The filter's pass. `linearise(steps)` gives any stretch of its linear system again."""

    filter: Gaussian | None  # `None` if the state is empty
    elements: AnyElement | None
    outputs: Any
    checks: Checks
    steps: Any
    linearise: Callable[[Any], AbstractLinearisation]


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

    def _check_problem(self, problem: AbstractProblem) -> None:
        if self.linearize_at is not None:
            problem.check_expansion()

    def _tuning(self) -> Tuning:
        return Tuning(closed_form=True, parallel=self.parallel)

    def posterior(self, problem: AbstractProblem) -> tuple[ChainPosterior, Checks]:
        self._check_problem(problem)  # again, since a user's method may have called this one
        if problem.plan.kernel == "scalar":
            posterior, checks = self._scalar_posterior(problem)
        else:
            forward = self._forward(problem, None)
            assert forward.filter is not None and forward.elements is not None
            posterior, fallback = smooth(
                forward.filter, forward.elements, problem, forward.linearise, forward.steps
            )
            checks = [*forward.checks, *fallback]
        return posterior, [*checks, *problem.step_warnings(self.linearize_at)]

    def _scalar_posterior(self, problem: AbstractProblem) -> tuple[ChainPosterior, Checks]:
        """One kernel is both the filter and the smoother."""
        if problem.linearises_ahead:
            linear, checks = problem.linearise_ahead(self.linearize_at, problem.steps), []
        else:
            _, linear, checks = problem.linearise_along(next_filter, with_data=False)
        posterior = scalar_posterior(problem, linear.system.element)
        return posterior, [
            *checks,
            step_failures(problem, linear, posterior.filter, problem.samples),
        ]

    def _along_filter(self, problem: AbstractProblem, read: Read[T]) -> tuple[T, Checks]:
        self._check_problem(problem)
        forward = self._forward(problem, read)
        return forward.outputs, forward.checks

    def _online(self, problem: AbstractProblem) -> tuple[Gaussian, FilterElement, Checks]:
        forward = self._forward(problem, None)
        assert forward.filter is not None
        return forward.filter, forward.linearise(forward.steps).system.element, forward.checks

    def _smoother(self, problem: AbstractProblem) -> Gaussian:
        """Its moments alone, which a problem has even if it has no cause."""
        filter, elements, _ = self._online(problem)
        return smoothed_moments(filter, elements)

    def _sample_paths(
        self, problem: AbstractProblem, keys: Key[Array, " draws"]
    ) -> tuple[Float[Array, "draws time l"], Checks]:
        if not problem.state:
            return jnp.zeros((len(keys), problem.samples, 0)), []
        filter, elements, checks = self._online(problem)
        paths = drawn_paths(problem.prior, elements, keys)
        # The draws' mean stands for the smoother's, which is not found.
        smoother = Gaussian(paths.mean(0), filter.cov)
        prior_warning = smoothed_start_warning(problem, filter, smoother)
        return paths, [*checks, prior_warning, *problem.step_warnings(self.linearize_at)]

    def _forward(self, problem: AbstractProblem, read: Read[Any] | None) -> _Forward:
        if problem.linearises_ahead:
            linearise = eqx.Partial(type(problem).linearise_ahead, problem, self.linearize_at)
            prior, steps = problem.prior, problem.steps
            filter, elements, outputs, failures = in_chunks(
                eqx.Partial(_some_steps, problem, linearise, read),
                (prior.mean, prior.cov),
                steps,
                most=problem.plan.chunk,
            )
            return _Forward(filter, elements, outputs, [failures], steps, linearise)

        with_data = read not in (None, read_log_densities)
        filter, linear, checks = problem.linearise_along(next_filter, with_data=with_data)
        elements = outputs = None
        if read is None:
            elements = elements_along((filter.mean, filter.cov), linear.system)
        else:
            outputs = read(linear, filter)
        checks = [*checks, step_failures(problem, linear, filter, problem.samples)]
        return _Forward(filter, elements, outputs, checks, linear, _as_it_is)


def _as_it_is(linear: AbstractLinearisation) -> AbstractLinearisation:
    return linear


def _some_steps(
    problem: AbstractProblem,
    linearise: Callable[[Any], AbstractLinearisation],
    read: Read[Any] | None,
    start: Moments,
    steps: Any,
    active: Bool[Array, " time"],
) -> tuple[Moments, tuple[Gaussian | None, AnyElement | None, Any, FirstFailures]]:
    """The filter after some steps. Also the filter before each, either its smoother element or
    what is `read` there, and its failures."""
    schedule = problem.plan.schedule_for(len(active))
    steps, active = schedule.arrange(steps, active)
    linear = linearise(steps.only(active))
    end, filter, elements, outputs = start, None, None, None
    if problem.state:
        end, (mean, cov), elements = run_filter(
            problem.plan.kernel, schedule, start, linear.system, smoothing=read is None
        )
        filter = Gaussian(mean, cov if len(problem.state) == 1 else clipped(cov))
    failures = step_failures(problem, linear, filter, len(active))
    if read is not None:
        filter, elements, outputs = None, None, read(linear, filter)
    return end, schedule.restore((filter, elements, outputs, failures))
