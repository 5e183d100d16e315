"""The fixed-lag smoother: each particle, weighted by its descendants.

The record is cut into legs, between which the particles may be resampled. A window holds the last
so many. When a leg drops out of it, its samples are measured, and any steps within it are taken
again to find its particles. So memory does not grow with the record, nor with the samples in a leg.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._divergences.focus import Focus
from ..._numerics.indexing import gather
from ..._numerics.linalg import cholesky
from ..._problems.proposals.base import AbstractProposal, Cloud, Positions
from .basis import Basis
from .divergence import Row, measure, padded_size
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


class _Leg(NamedTuple):
    start: Int[Array, "*legs"]  # its first sample
    end: Int[Array, "*legs"]  # and that of the next
    cloud: Cloud  # at its start
    offspring: Offspring  # at its end


class _Walk(NamedTuple):
    """Part of the way through a leg."""

    sample: Int[Array, ""]
    cloud: Cloud
    health: Health
    in_gap: Bool[Array, ""]  # whether the leg has had no observation, nor will in its next step
    going_on: Bool[Array, ""]


class Smoothed(NamedTuple):
    rows: Row
    lags: Int[Array, "time lags"]  # in samples, of each δ
    health: Health


class _State(NamedTuple):
    leg: Int[Array, ""]  # the next to be taken
    start: Int[Array, ""]
    cloud: Cloud
    window: _Leg  # leg i is in place i % legs
    measured: Int[Array, ""]  # the samples that are done
    found: Smoothed


class Smoother(NamedTuple):
    proposal: AbstractProposal
    steps: Any
    keys: Keys
    size: int
    lookahead: Lookahead
    focus: Focus
    basis: Basis

    @property
    def _samples(self) -> int:
        return len(self.steps.dt)

    def run(self) -> Smoothed:
        move_key, resampling_key = self.keys.first
        cloud, _, _ = weighted(equal_weights(self.size), self.proposal.first(move_key, self.size))
        cloud, offspring = self._renewed(cloud, resampling_key)
        zero, legs = jnp.zeros((), jnp.int32), self.lookahead.legs
        window = _blank(legs, _Leg(zero, zero, cloud, offspring))
        lagged = jnp.zeros((len(self.lookahead.kept), padded_size(self.size)))
        row = jax.eval_shape(self._row, cloud, lagged, zero)
        one = Smoothed(row, lagged[:, 0].astype(jnp.int32), Health(*jnp.zeros(2)))
        state = _State(zero, zero, cloud, window, zero, _blank(self._samples, one))
        return lax.while_loop(lambda x: x.measured < self._samples, self._turn, state).found

    def _turn(self, state: _State) -> _State:
        """Take a leg, and measure the oldest in the window. Before the window is full that is an
        empty one, and so are those that are taken after the record's end."""
        end, cloud, health = self._take_leg(state.start, state.cloud, state.found.health)
        cloud, offspring = self._renewed(cloud, self.keys.at(end - 1)[1])
        place = state.leg % self.lookahead.legs
        window = _put(state.window, place, _Leg(state.start, end, state.cloud, offspring))
        measured, found = self._measure_oldest(window, place, state.found._replace(health=health))
        return _State(state.leg + 1, end, cloud, window, measured, found)

    def _renewed(self, cloud: Cloud, key: PRNGKeyArray) -> tuple[Cloud, Offspring]:
        """Resampling adds noise, so it waits until the weights are uneven."""
        weights = jnp.exp(cloud.log_weights)
        offspring = Offspring.of(weights, key)
        return lax.cond(
            1 / (weights**2).sum() > RESAMPLE_BELOW * self.size,
            lambda: (cloud, offspring._replace(edges=jnp.arange(self.size + 1, dtype=jnp.int32))),
            lambda: (Cloud(cloud.z[offspring.parents()], equal_weights(self.size)), offspring),
        )

    def _step(self, cloud: Cloud, j: Int[Array, ""]) -> tuple[Cloud, Health]:
        moved = self.proposal.move(gather(self.steps, j), cloud.z, self.keys.at(j)[0])
        cloud, _, health = weighted(cloud.log_weights, moved)
        return cloud, health

    def _take_leg(
        self, start: Int[Array, ""], first: Cloud, health: Health
    ) -> tuple[Int[Array, ""], Cloud, Health]:
        def is_blank(j: Int[Array, ""]) -> Bool[Array, ""]:
            return self.proposal.is_blank(gather(self.steps, jnp.minimum(j, self._samples - 1)))

        def step(state: _Walk) -> _Walk:
            j = state.sample
            cloud, now = self._step(state.cloud, j)
            in_gap = state.in_gap & is_blank(j + 1)
            if self.lookahead.stride is None:
                is_even = now.effective > RESAMPLE_BELOW * self.size
                going_on = in_gap | (is_even & self._remembers(first.z, cloud))
            else:
                going_on = j + 1 - start < self.lookahead.stride
            going_on &= j + 1 < self._samples
            return _Walk(j + 1, cloud, _put(state.health, j, now), in_gap, going_on)

        state = _Walk(start, first, health, is_blank(start), start < self._samples)
        return lax.while_loop(lambda state: state.going_on, step, state)[:3]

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

    def _measure_oldest(
        self, window: _Leg, newest: Int[Array, ""], found: Smoothed
    ) -> tuple[Int[Array, ""], Smoothed]:
        legs, kept = self.lookahead.legs, np.array(self.lookahead.kept) - 1
        places = (newest + 1 + jnp.arange(legs, dtype=jnp.int32)) % legs
        start, end, first = gather(window[:3], places[0])
        ends = jnp.minimum(window.end[places[kept]], self._samples - 1)
        lagged = self._descendants(window, places)

        def sample(j: Int[Array, ""], state: tuple[Cloud, Smoothed]) -> tuple[Cloud, Smoothed]:
            cloud, found = state
            cloud = lax.cond(j > start, lambda: self._step(cloud, j - 1)[0], lambda: cloud)
            rows, lags = _put(found[:2], j, (self._row(cloud, lagged, j), ends - j))
            return cloud, Smoothed(rows, lags, found.health)

        return end, lax.fori_loop(start, end, sample, (first, found))[1]

    def _descendants(
        self, window: _Leg, places: Int[Array, " legs"]
    ) -> Float[Array, "lags padded"]:
        """For each particle of the first of these legs, the weight of its descendants at the ends
        of the kept ones."""
        cumulative, edges = window.offspring
        # The legs after the record's end add nothing.
        last = jnp.maximum((window.start[places] < self._samples).sum() - 1, 0)

        def follow(leg: Int[Array, ""], own: Int[Array, " size+1"]) -> Int[Array, " size+1"]:
            return edges[places[leg]].at[own].get(mode="promise_in_bounds")

        def to_next(state: tuple[Array, Array], leg: Array) -> tuple[tuple[Array, Array], Array]:
            own = lax.fori_loop(state[0], leg, follow, state[1])
            weights = jnp.diff(cumulative[places[leg]].at[own].get(mode="promise_in_bounds"))
            return (leg, own), jnp.pad(
                jnp.maximum(weights, 0), (0, padded_size(self.size) - self.size)
            )

        first = jnp.zeros((), jnp.int32), jnp.arange(self.size + 1, dtype=jnp.int32)
        kept = jnp.minimum(np.array(self.lookahead.kept) - 1, last).astype(jnp.int32)
        return lax.scan(to_next, first, kept)[1]

    def _row(self, cloud: Cloud, lagged: Float[Array, "lags padded"], j: Int[Array, ""]) -> Row:
        padding = 0, padded_size(self.size) - self.size
        z = jnp.pad(self.proposal.state(cloud.z).T, ((0, 0), padding))
        filter = jnp.pad(jnp.exp(cloud.log_weights), padding)
        key = jax.random.fold_in(self.keys.at(j)[1], 1)
        return measure(z, filter, lagged, self.lookahead.kept, self.focus, self.basis, key)


def _blank(count: int, like: Any) -> Any:
    return jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), like)


def _put(stack: Any, place: Int[Array, ""], entry: Any) -> Any:
    return jax.tree.map(lambda x, y: lax.dynamic_update_index_in_dim(x, y, place, 0), stack, entry)
