"""One block of new samples, taken into the window of recent steps."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._base.arrays import replaced
from ..._base.checks import Check, Verdict, WarningCheck
from ..._divergences.focus import Focus
from ..._divergences.relative_entropy import RelativeEntropy
from ..._execution.chunks import window
from ..._execution.compiler import tuned_jit
from ..._inputs.gaussian import Gaussian
from ..._methods.closed_form import AbstractClosedForm
from ..._methods.kalman.method import Kalman
from ..._numerics.smoother_step import SmootherElement
from ..._problems.path.coefficients import FilterElement
from ..._problems.precision import clock_warnings, precision_warnings
from ..._problems.question import Question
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


@eqx.filter_jit
def advance(
    question: Question,
    method: AbstractClosedForm,
    held: Steps,
    count: Int[Array | np.ndarray, ""],
    first: Bool[Array | np.ndarray, ""],
    floor: Float[Array, ""],
) -> tuple[Steps, Gaussian, Lagged, Verdict]:
    """Take the steps of a block, of which the last `count` are real.

    The others stand still where the first real one starts, so that they probe the model
    only where it is used. `held` is the last lag + 1 steps. Returns those after the block,
    the filter at each new sample, and the results for the sample `lag` before each.
    """
    filter, moves, failures = method.online(question)
    moves, dt = jax.tree.map(lambda x: x[:-1], (moves, question.increments.dt))
    new = Steps(moves, dt, jax.tree.map(lambda x: x[1:], filter))
    new = jax.tree.map(lambda x: jnp.roll(x, count, 0), new)
    steps = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), held, new)
    focus = Focus(RelativeEntropy(), len(question.roles.cause), 0, isinstance(moves, FilterElement))
    lagged = lagged_rows(steps, len(dt), focus, floor)
    broken = ~jnp.isfinite(lagged.value + lagged.objective) & (jnp.arange(len(dt)) < count)
    broken = jnp.pad(jnp.roll(broken, -count), (1, 0))
    # Later, the prior is the last filter, which rounding may have left slightly indefinite.
    prior = [
        x._replace(failed=x.failed & first)
        for x in prior_checks(question.prior, question.roles.unobserved)
    ]
    checks = [*parameter_checks(question.model), *prior, failures, Check(broken, BREAKDOWN)]
    return window(steps, count, len(held.dt)), new.filter, lagged, Verdict(checks, len(broken))


@eqx.filter_jit
def warning_checks(question: Question, method: AbstractClosedForm) -> list[WarningCheck]:
    return method.warning_checks(question) + clock_warnings(question)


_precision_warnings = tuned_jit(precision_warnings)


def unresolved(question: Question, filter: Gaussian, count: int) -> list[WarningCheck]:
    """What float32 loses in the last `count` steps of a block, which gave this `filter`."""
    record = jax.tree.map(lambda x: np.roll(x, count + 1), question.record)
    return _precision_warnings(replaced(question, record=record, _last=np.int32(count)), filter)
