"""The fixed-lag smoother: each particle, weighted by its descendants.

It follows the `Leader`, a batch of samples at a time. Only the cloud at each leg's start was kept,
so any steps within a leg are taken again. Then the batch's samples are measured side by side.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from ..._base.arrays import T
from ..._execution.branches import InnerLoop, either, scan_rows
from ..._numerics.indexing import gather, length_of, zeros_for
from ..._problems.proposals.base import Cloud
from .basis import Basis
from .divergence import Row, measure, padded_size
from .filtering import Health
from .legs import Descendants, Leader, Trail


class Smoothed(NamedTuple):
    rows: Row
    lags: Int[Array, "time lags"]  # in samples, of each δ
    health: Health


class _State(NamedTuple):
    """After a batch."""

    trail: Trail
    cloud: Cloud  # at its last sample
    descendants: Descendants  # for each of its samples


def run_smoother(leader: Leader, basis: Basis) -> Smoothed:
    samples, batch, kept = leader.samples, leader.batch, leader.lookahead.kept

    def take_batch(state: _State, rows: Int[Array, " batch"]) -> tuple[_State, Any]:
        trail = leader.ahead_of(rows[-1], state.trail)
        follow = functools.partial(_follow, leader, trail)
        cloud, clouds = scan_rows(follow, state.cloud, rows, branches=leader.branches)
        # The samples of a leg share their descendants, so a batch within one needs no new ones.
        descendants = lax.cond(
            _starts_leg(trail, rows).any(),
            lambda: _side_by_side(lambda j: trail.descendants(j, kept), rows),
            lambda: gather(state.descendants, jnp.full(batch, batch - 1)),
        )
        found = _side_by_side(functools.partial(_row, leader, basis), rows, clouds, descendants)
        return _State(trail, cloud, descendants), (found, descendants.samples - rows[:, None])

    trail = leader.start()
    blank = zeros_for(batch, jax.eval_shape(lambda: trail.descendants(trail.taken, kept)))
    # The last sample fills the last batch.
    rows = jnp.minimum(jnp.arange(math.ceil(samples / batch) * batch, dtype=jnp.int32), samples - 1)
    first = _State(trail, trail.walk.cloud, blank)
    last, found = lax.scan(take_batch, first, rows.reshape(-1, batch))
    found, lags = jax.tree.map(lambda x: x.reshape(len(rows), *x.shape[2:])[:samples], found)
    return Smoothed(found, lags, last.trail.health)


def _side_by_side(fn: Callable[..., T], *batch: Any) -> T:
    """`jax.vmap`, which a batch of one is faster without."""
    if length_of(batch) > 1:
        return jax.vmap(fn)(*batch)
    return lax.map(lambda one: fn(*one), batch)


def _starts_leg(trail: Trail, j: Int[Array, "*batch"]) -> Bool[Array, "*batch"]:
    return (j == 0) | (trail.leg_of[j - 1] < trail.leg_of[j])


def _follow(
    leader: Leader, trail: Trail, before: Cloud, j: Int[Array, ""], loop: InnerLoop
) -> tuple[Cloud, Cloud]:
    """The filter at sample j, from that at the sample `before`."""
    is_first = _starts_leg(trail, j)
    # A step that will be thrown away had best be the empty one, which has no inner steps.
    step = jnp.where(is_first, leader.samples - 1, j - 1)
    cloud = either(
        is_first,
        lambda: trail.first_of(trail.leg_of[j]),
        lambda: leader.step(before, step, loop)[0],
        branches=leader.branches,
    )
    return cloud, cloud


def _row(
    leader: Leader, basis: Basis, j: Int[Array, ""], cloud: Cloud, descendants: Descendants
) -> Row:
    padding = 0, padded_size(leader.size) - leader.size
    z = jnp.pad(leader.proposal.state(cloud.z).T, ((0, 0), padding))
    filter = jnp.pad(jnp.exp(cloud.log_weights), padding)
    lagged = jnp.pad(descendants.weights, ((0, 0), padding))
    key = jax.random.fold_in(leader.keys.at(j)[1], 1)
    return measure(z, filter, lagged, leader.lookahead.kept, leader.focus, basis, key)
