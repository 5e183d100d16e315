"""Intervals that are alike share the flow of a linear model with constant coefficients."""

from collections.abc import Callable
from typing import Any

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._base.arrays import epsilon
from ..._numerics.indexing import gather
from .equations import Intervals
from .flow import Flow

FlowsOf = Callable[[Intervals], Flow]

_KINDS = 8  # lengths, which are enough for months, or for even rows with a few left out


def _tolerance() -> float:
    """Lengths that differ by this share differ only by the rounding of their times."""
    return max(1e-11, 4 * epsilon())


def has_few_lengths(dt: Float[np.ndarray, " steps"]) -> bool:
    """Whether `by_length` is sure to find a kind for each, and one for an empty step."""
    for _ in range(_KINDS - 1):
        dt = dt[~(dt <= dt.min(initial=np.inf) * (1 + _tolerance() / 2))]
    return not dt.size


def by_length(flows_of: FlowsOf, steps: Intervals, *, surely_few: bool) -> Flow:
    """`flows_of(steps)`, from one interval of each length if there are few."""
    dt = lax.stop_gradient(steps.dt)

    def shortest_beyond(reached: Array, _: None) -> tuple[Array, Array]:
        length = dt.min(where=dt > reached, initial=jnp.inf)
        return length * (1 + _tolerance()), length

    _, lengths = lax.scan(shortest_beyond, jnp.full((), -1, dt.dtype), length=_KINDS)
    kinds = (dt[:, None] > lengths * (1 + _tolerance())).sum(1)

    def shared() -> Flow:
        examples = gather(steps, jnp.zeros(_KINDS, int))
        examples = examples._replace(dt=jnp.where(jnp.isfinite(lengths), lengths, 0))
        flows, pushes = by_kind(flows_of, steps, kinds, examples)
        flows = gather(flows, kinds)
        return flows if pushes is None else flows._replace(mean=flows.mean + pushes)

    if surely_few:
        return shared()
    apart = (kinds == _KINDS).any() | _is_differentiated(steps.dt)
    # Without the checkpoint, a gradient would fill in what the branch that is not taken needs.
    return lax.cond(eqxi.unvmap_any(apart), jax.checkpoint(lambda: flows_of(steps)), shared)


@jax.custom_jvp
def _is_differentiated(dt: Float[Array, " time"]) -> Bool[Array, ""]:
    """A derivative in the times tells apart lengths that are equal."""
    return jnp.zeros((), bool)


@_is_differentiated.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Any]:
    return jnp.ones((), bool), np.zeros((), jax.dtypes.float0)


def by_kind(
    flows_of: FlowsOf, steps: Intervals, kinds: Int[Array, " time"], examples: Intervals
) -> tuple[Flow, Float[Array, "time w"] | None]:
    """The flow of each of the `examples` without inputs, and what those add in each interval. The
    drift must be affine in the inputs."""
    if steps.u is None or steps.u_next is None:
        return flows_of(examples), None

    def flows_under(ends: Float[Array, "2 inputs"]) -> tuple[Array, Flow]:
        u, u_next = (jnp.broadcast_to(x, (len(examples.dt), len(x))) for x in ends)
        flows = flows_of(examples._replace(u=u, u_next=u_next))
        return flows.mean, flows

    ends = jnp.stack([steps.u, steps.u_next], 1)
    responses, flows = jax.jacfwd(flows_under, has_aux=True)(jnp.zeros_like(ends[0]))
    return flows, (gather(responses, kinds) * ends[:, None]).sum((2, 3))
