"""The flows of a linear model whose coefficients change in time, through all intervals at once.

They do not depend on the filter, which can then be an associative scan. Every interval waits for
the longest, so this suits only a device that has cores to spare.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._base.checks import Check, WarningCheck
from ..._execution.branches import repeat
from .checks import long_steps, out_of_room
from .equations import Intervals, SampledEquations
from .flow import Flow, Rates, step_share
from .forms import WholeGaussian
from .inner_steps import steps_in

_GROUP = 64  # inner steps. A gradient keeps those of one group, and the start of each.
MOST_STEPS = _GROUP**2  # in an interval


def varying_flows(equations: SampledEquations, steps: Intervals, longest: Float[Array, ""]) -> Flow:
    """From a state of zero, by inner steps of at most that length."""
    n, form = len(equations.variables), WholeGaussian(equations, True)
    zero = jnp.zeros(n), jnp.zeros((n, n))

    def one(interval: Intervals) -> Flow:
        count = steps_in(interval.dt, longest)
        h = interval.dt / count

        def group(flow: Flow, number: Int[Array, ""]) -> Flow:
            def inner_step(flow: Flow, i: Int[Array, ""]) -> Flow:
                return form.step(flow, zero, interval, (number * _GROUP + i) * h, h)[0]

            return repeat(inner_step, flow, count - number * _GROUP, _GROUP)

        groups = (count - 1) // _GROUP + 1
        return repeat(jax.checkpoint(group, prevent_cse=False), form.begin(zero), groups, _GROUP)

    return jax.vmap(one)(steps)


def room_check(equations: SampledEquations, longest: Float[Array, ""]) -> Check:
    return out_of_room(steps_in(equations.dt, longest).max() > MOST_STEPS)


def step_warning(equations: SampledEquations, longest: Float[Array, ""]) -> WarningCheck:
    """From the model's slopes in the middle of each interval."""

    def share(interval: Intervals) -> Float[Array, ""]:
        when, z = equations.within(interval, interval.dt / 2), jnp.zeros(len(equations.variables))
        h = interval.dt / steps_in(interval.dt, longest)
        return step_share(Rates.at(equations, when, z).A, h)

    return long_steps(jax.vmap(share)(equations.intervals()))
