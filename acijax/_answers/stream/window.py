"""One block of new samples, taken into the window of recent steps."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._base.checks import Check, Report, WarningCheck
from ..._inputs.gaussian import Gaussian
from ..._methods.closed_form import AbstractClosedForm
from ..._methods.kalman.method import Kalman
from ..._numerics.filter_step import FilterElement
from ..._numerics.indexing import window
from ..._numerics.smoother_step import SmootherElement
from ..._problems.base import AbstractProblem, Unobserved
from ..._problems.start import Samples, prior_from_data
from ..._problems.validity import parameter_checks
from ..lags import BREAKDOWN
from ..results import unobserved_part
from .fixed_lag import Lagged, Steps, lagged_rows


def empty_window(method: AbstractClosedForm, prior: Gaussian, held: int) -> Steps:
    """Steps of zero length that lead up to the first sample."""
    move = FilterElement.idle(prior.cov)
    empty = Steps(
        move if isinstance(method, Kalman) else SmootherElement(*move[:3]), move.b[0], prior
    )
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (held, *x.shape)), empty)


def first_filter(
    problem: AbstractProblem, method: AbstractClosedForm
) -> tuple[tuple[Gaussian, Gaussian | None], Report]:
    """For a problem whose record is nothing but the first sample. Also the prior that it had."""
    warning_checks = []
    if problem.may_start_from_data:
        samples = Samples.of(problem)
        # The rest of the record is not known yet, so each series keeps the default's spread.
        ones = jnp.ones_like(samples.first)
        samples = samples._replace(duration=None, spread=ones, rate=0 * ones)
        prior, warning = prior_from_data(problem, samples)
        problem, warning_checks = dataclasses.replace(problem, stated_prior=prior), [warning]
    checks = [*parameter_checks(problem.model), *problem.start_checks(), *warning_checks]
    return (problem.prior, problem.stated_prior), Report(checks, problem.samples)


def advance(
    problem: AbstractProblem,
    method: AbstractClosedForm,
    held: Steps,
    floor: Float[Array, ""],
) -> tuple[tuple[Steps, Gaussian, Lagged], Report]:
    """Take the real steps of a block, which begins where the `held` last lag + 1 steps end.

    Returns those after the block; and for the unobserved variables, the filter at each new sample
    and the results for the sample `lag` before each.
    """
    filter, moves, filter_checks = method._online(problem)
    moves, dt = jax.tree.map(lambda x: x[:-1], (moves, problem.dt))
    new = Steps(moves, dt, jax.tree.map(lambda x: x[1:], filter))
    steps = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), held, new)
    focus = dataclasses.replace(problem.focus, symmetric=isinstance(moves, FilterElement))
    lagged = lagged_rows(steps, len(dt), focus, floor)
    broken = ~jnp.isfinite(lagged.value + lagged.objective) & problem.real_steps[:-1]
    checks = [*parameter_checks(problem.model), *filter_checks]
    checks.append(Check(jnp.pad(broken, (1, 0)), BREAKDOWN))

    sizes = len(problem.uncertain), len(problem.roles.unobserved)
    lagged = dataclasses.replace(lagged, smoother=unobserved_part(lagged.smoother, *sizes))
    outputs = window(steps, problem.last, len(held.dt)), unobserved_part(new.filter, *sizes), lagged
    return outputs, Report(checks, problem.samples)


def step_warnings(problem: AbstractProblem, method: AbstractClosedForm) -> list[WarningCheck]:
    return problem.step_warnings(method.linearize_at) + problem.clock_warnings()


def input_warnings(problem: AbstractProblem, filter: Gaussian) -> list[WarningCheck]:
    """With the filter in place of the smoother, which is not known yet."""
    filter = jax.tree.map(lambda x: jnp.concatenate([x, x[-1:]]), filter)
    return problem.input_warnings(Unobserved(filter, filter))
