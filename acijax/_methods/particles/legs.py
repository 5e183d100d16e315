"""The filter that runs ahead of the smoother, and the lines of descent that it leaves.

The record is cut into legs, between which the particles may be resampled. A window holds the last
so many: the cloud at each one's start, and the offspring at its end. So memory does not grow with
the record, nor with the samples in a leg.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._base.arrays import choose
from ..._divergences.focus import Focus
from ..._execution.branches import InnerLoop, either, scan_rows
from ..._numerics.indexing import gather, scatter, zeros_for
from ..._numerics.linalg import cholesky
from ..._problems.proposals.base import AbstractProposal, Cloud, Positions
from .filtering import RESAMPLE_BELOW, Health, Keys, Offspring, equal_weights, weighted
from .tilts import product

_USUAL_LEGS, _MOST_LEGS = 24, 128
_REMEMBERED = 0.75  # the share of the cause's variance that the state at a leg's end still explains
_UNCHANGED = 0.5  # and that the cause itself does
_PROBES = 512


@dataclasses.dataclass(frozen=True)
class Lookahead:
    """So many `legs`, of `stride` steps each. Without a stride, a leg ends once the weights are
    uneven or the cause is partly forgotten, which on most sampled records is after one step. A
    gap is one leg, however long."""

    legs: int
    stride: int | None

    @classmethod
    def of(cls, max_lag: int | None, samples: int, delay: int) -> "Lookahead":
        """`delay` is the most rows that the model itself looks back."""
        if max_lag is None:
            return cls(min(_USUAL_LEGS + delay, samples), None)
        max_lag = min(max_lag, samples)
        stride = math.ceil(max_lag / _MOST_LEGS)
        return cls(math.ceil(max_lag / stride) + (stride > 1), stride)

    @property
    def kept(self) -> list[int]:
        """The legs ahead at whose ends δ is found, counting the sample's own as 1."""
        legs = [1]
        while legs[-1] < self.legs:
            legs.append(min(legs[-1] + max(1, legs[-1] // 5), self.legs))
        return legs

    def window(self, batch: int) -> int:
        """The most legs that are held, if the filter and the smoother each go a `batch` of samples
        at a time. Beyond what one sample needs, the smoother's batch may reach `batch - 1` legs
        back, and the filter may overshoot by as many."""
        return self.legs + 2 * (batch - 1)


class _Walk(NamedTuple):
    """The filter, part of the way through a leg."""

    leg: Int[Array, ""]  # its number, which is that of the legs that have ended
    start: Int[Array, ""]  # its first sample
    first: Cloud  # and the cloud there
    cloud: Cloud
    in_gap: Bool[Array, ""]  # whether the leg has had no observation, nor will in its next step


class Descendants(NamedTuple):
    """Of each particle at one sample: their weight, given the record up to some later `samples`."""

    weights: Float[Array, "*batch lags size"]
    samples: Int[Array, "*batch lags"]


class Trail(NamedTuple):
    """What the filter has left behind it. Leg i has the place i % window in `firsts` and
    `offspring`."""

    taken: Int[Array, ""]  # the steps so far
    walk: _Walk
    health: Health
    leg_of: Int[Array, " time"]  # each sample
    ends: Int[Array, " time"]  # the sample that each leg leads to
    firsts: Cloud
    offspring: Offspring

    def first_of(self, leg: Int[Array, ""]) -> Cloud:
        return gather(self.firsts, leg % len(self.firsts.z))

    def descendants(self, sample: Int[Array, ""], kept: list[int]) -> Descendants:
        """At the ends of the `kept` legs. The record's last leg stands for any after it."""
        (cumulative, edges), leg, last = self.offspring, self.leg_of[sample], self.walk.leg - 1
        legs = jnp.minimum(leg + np.array(kept, np.int32) - 1, last)

        def looked_up(table: Array, leg: Int[Array, ""], own: Int[Array, " size+1"]) -> Array:
            return table[leg % len(table)].at[own].get(mode="promise_in_bounds")

        def follow(state: tuple[Array, Array], ahead: tuple[Array, Array]) -> tuple[Any, None]:
            """`own` says where each particle's descendants begin, in the leg `now`. It goes to the
            place of the next kept leg, so that the last to be written there is that leg's own."""
            (own, at_kept), (now, place) = state, ahead
            at_kept = lax.dynamic_update_index_in_dim(at_kept, own, place, 0)
            return (jnp.where(now < last, looked_up(edges, now, own), own), at_kept), None

        own, ahead = jnp.arange(edges.shape[1], dtype=jnp.int32), np.arange(kept[-1])
        each_leg = leg + ahead, jnp.asarray(np.searchsorted(kept, ahead + 1))
        (_, at_kept), _ = lax.scan(follow, (own, zeros_for(len(kept), own)), each_leg)
        weights = lax.map(lambda x: jnp.diff(looked_up(cumulative, *x)), (legs, at_kept))
        samples = jnp.minimum(self.ends[legs], len(self.ends) - 1)
        return Descendants(jnp.maximum(weights, 0), samples)


class Leader(NamedTuple):
    """The filter that leaves a `Trail`. It takes a `batch` of steps at a time."""

    proposal: AbstractProposal
    steps: Any
    keys: Keys
    size: int
    lookahead: Lookahead
    focus: Focus
    batch: int
    branches: bool

    @property
    def samples(self) -> int:
        return len(self.steps.dt)

    def start(self) -> Trail:
        (move_key, resampling_key), zero = self.keys.first, jnp.zeros((), jnp.int32)
        first = self.proposal.first(move_key, self.size)
        cloud, _, health = weighted(equal_weights(self.size), first)
        cloud, offspring = self._renewed(cloud, resampling_key, jnp.array(True))
        by_sample = zeros_for(self.samples, (health, zero, zero))
        window = zeros_for(self.lookahead.window(self.batch), (cloud, offspring))
        return Trail(zero, _Walk(zero, zero, cloud, cloud, self._is_blank(0)), *by_sample, *window)

    def ahead_of(self, sample: Int[Array, ""], trail: Trail) -> Trail:
        """Go on until all the legs that this sample looks ahead to have ended."""

        def is_short(trail: Trail) -> Bool[Array, ""]:
            legs = trail.walk.leg - trail.leg_of[sample]
            too_few = (trail.taken <= sample) | (legs < self.lookahead.legs)
            return too_few & (trail.taken < self.samples)

        return lax.while_loop(is_short, self._take_batch, trail)

    def step(self, cloud: Cloud, j: Int[Array, ""], loop: InnerLoop) -> tuple[Cloud, Health]:
        """The record's last step is empty, and stands for any after it."""
        moved = self.proposal.move(gather(self.steps, j), cloud.z, self.keys.at(j)[0], loop)
        cloud, _, health = weighted(cloud.log_weights, moved)
        return cloud, health

    def _take_batch(self, trail: Trail) -> Trail:
        rows = trail.taken + jnp.arange(self.batch, dtype=jnp.int32)
        walk, outputs = scan_rows(self._take_step, trail.walk, rows, branches=self.branches)
        health, legs, ends_leg, *of_legs = outputs
        health, leg_of = scatter((trail.health, trail.leg_of), rows, (health, legs))
        ends = scatter(trail.ends, legs, rows + 1, only=ends_leg)
        places = legs % len(trail.firsts.z)
        window = scatter([trail.firsts, trail.offspring], places, of_legs, only=ends_leg)
        return Trail(trail.taken + self.batch, walk, health, leg_of, ends, *window)

    def _take_step(self, walk: _Walk, j: Int[Array, ""], loop: InnerLoop) -> tuple[_Walk, Any]:
        cloud, health = self.step(walk.cloud, j, loop)
        next_is_blank = self._is_blank(j + 1)
        in_gap = walk.in_gap & next_is_blank
        if self.lookahead.stride is None:
            is_even = health.effective > RESAMPLE_BELOW * self.size
            goes_on = in_gap | (is_even & self._remembers(walk.first.z, cloud))
        else:
            goes_on = j + 1 - walk.start < self.lookahead.stride
        ends_leg = jnp.where(j + 1 < self.samples, ~goes_on, j + 1 == self.samples)

        cloud, offspring = self._renewed(cloud, self.keys.at(j)[1], ends_leg)
        in_next_leg = _Walk(walk.leg + 1, j + 1, cloud, cloud, next_is_blank)
        later = choose(ends_leg, in_next_leg, walk._replace(cloud=cloud, in_gap=in_gap))
        return later, (health, walk.leg, ends_leg, walk.first, offspring)

    def _is_blank(self, j: Int[Array, ""] | int) -> Bool[Array, ""]:
        return self.proposal.is_blank(gather(self.steps, j))

    def _renewed(
        self, cloud: Cloud, key: PRNGKeyArray, ends_leg: Bool[Array, ""]
    ) -> tuple[Cloud, Offspring]:
        """Resampling adds noise, so it waits until the weights are uneven."""
        weights = jnp.exp(cloud.log_weights)
        offspring = Offspring.of(weights, key)
        return either(
            ~ends_leg | (1 / (weights**2).sum() > RESAMPLE_BELOW * self.size),
            lambda: (cloud, offspring._replace(edges=jnp.arange(self.size + 1, dtype=jnp.int32))),
            lambda: (Cloud(cloud.z[offspring.parents()], equal_weights(self.size)), offspring),
            branches=self.branches,
        )

    def _remembers(self, start: Positions, cloud: Cloud) -> Bool[Array, ""]:
        """Whether the state still explains most of each cause at the leg's start."""
        some = slice(None, None, max(1, self.size // _PROBES) | 1)
        weights = jax.nn.softmax(cloud.log_weights[some])[:, None]
        then, now = (
            self.proposal.state(start[some])[:, self.focus.cause],
            self.proposal.state(cloud.z[some]),
        )
        both = jnp.hstack([now, then])
        both = jnp.where(weights > 0, both - both[jnp.argmax(weights)], 0)
        both = both - (weights * both).sum(0)
        cov, l = product(both.T, weights * both), now.shape[1]
        explained = (product(cholesky(cov[:l, :l]).whiten, cov[:l, l:]) ** 2).sum(0)
        before, after = jnp.diag(cov)[l:], jnp.diag(cov)[self.focus.cause]
        # The state of a model with lags remembers a cause that has itself long changed.
        unchanged = jnp.diag(cov[self.focus.cause, l:]) ** 2 >= _UNCHANGED * before * after
        return ((explained >= _REMEMBERED * before) & unchanged).all()
