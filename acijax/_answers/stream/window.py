"""One block of new samples, taken into the window of recent steps."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._base.checks import Check, Report, WarningCheck
from ..._execution.execute import execute
from ..._inputs.gaussian import Gaussian
from ..._methods.closed_form import AbstractClosedForm
from ..._methods.kalman.method import Kalman
from ..._numerics.filter_step import FilterElement
from ..._numerics.indexing import window
from ..._numerics.smoother_step import SmootherElement
from ..._problems.base import AbstractProblem
from ..._problems.path.problem import PathProblem
from ..._problems.precision import clock_warnings, precision_warnings
from ..._problems.start import FAR, Samples, prior_from_data
from ..._problems.validity import parameter_checks, prior_checks
from ..lags import BREAKDOWN
from .fixed_lag import Lagged, Steps, lagged_rows


def empty_window(method: AbstractClosedForm, prior: Gaussian, held: int) -> Steps:
    """Steps of zero length that lead up to the first sample."""
    move = FilterElement.idle(prior.cov)
    empty = Steps(
        move if isinstance(method, Kalman) else SmootherElement(*move[:3]), move.b[0], prior
    )
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (held, *x.shape)), empty)


def prior_from_first_sample(
    problem: AbstractProblem, t: Float[Array, ""], row: Float[Array, " observed"]
) -> tuple[Gaussian, WarningCheck]:
    """The rest of the record is not known yet, so each series keeps the default's spread."""
    samples = Samples(
        t=t,
        duration=None,
        first=row,
        spread=jnp.ones_like(row),
        rate=jnp.zeros_like(row),
        exact=jnp.ones(len(row), bool),
        far=jnp.abs(row) > FAR,
    )
    prior, warning = prior_from_data(problem, samples)
    return dataclasses.replace(problem, stated_prior=prior).prior, warning


def advance(
    problem: AbstractProblem,
    method: AbstractClosedForm,
    held: Steps,
    count: Int[Array | np.ndarray, ""],
    first: Bool[Array | np.ndarray, ""],
    floor: Float[Array, ""],
) -> tuple[tuple[Steps, Gaussian, Lagged], Report]:
    """Take the steps of a block, of which the last `count` are real.

    The others stand still where the first real one starts, so that they probe the model
    only where it is used. `held` is the last lag + 1 steps. Returns those after the block,
    the filter at each new sample, and the results for the sample `lag` before each.
    """
    filter, moves, filter_checks = method._online(problem)
    moves, dt = jax.tree.map(lambda x: x[:-1], (moves, problem.dt))
    new = Steps(moves, dt, jax.tree.map(lambda x: x[1:], filter))
    new = jax.tree.map(lambda x: jnp.roll(x, count, 0), new)
    steps = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), held, new)
    focus = dataclasses.replace(problem.focus, symmetric=isinstance(moves, FilterElement))
    lagged = lagged_rows(steps, len(dt), focus, floor)
    broken = ~jnp.isfinite(lagged.value + lagged.objective) & (jnp.arange(len(dt)) < count)
    broken = jnp.pad(jnp.roll(broken, -count), (1, 0))
    # Later, the prior is the last filter, which rounding may have left slightly indefinite.
    prior = [
        x._replace(failed=x.failed & first)
        for x in prior_checks(problem.prior, problem.roles.unobserved)
    ]
    checks = [*parameter_checks(problem.model), *prior, *filter_checks, Check(broken, BREAKDOWN)]
    return (window(steps, count, len(held.dt)), new.filter, lagged), Report(checks, len(broken))


def step_warnings(problem: PathProblem, method: AbstractClosedForm) -> list[WarningCheck]:
    return problem.step_warnings(method.linearize_at) + clock_warnings(problem)


def unresolved(problem: AbstractProblem, filter: Gaussian, count: int) -> list[WarningCheck]:
    """What float32 loses in the last `count` steps of a block, which gave this `filter`."""
    record = jax.tree.map(lambda x: np.roll(x, count + 1), problem.record)
    problem = dataclasses.replace(problem, record=record, padded_after=np.int32(count))
    return execute(precision_warnings, None, problem, filter)
