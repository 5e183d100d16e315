"""One pass over the record, which finishes each sample once it has left the window.

Only the smoother's variance is sampled. Members are errors, driven by simulated noise through the
filter's own gains. One copy of them keeps up with the filter and gives their innovations. Another
follows a window behind, where it meets those.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._base.arrays import T
from ..._numerics.indexing import scatter
from ..._numerics.linalg import cholesky, mm, mv
from ..._posteriors.marginals import Mapped, MapRequest, Revision, intervals_ahead, objective_range
from ..._problems.large import LargeProblem
from .gains import Track, covariances, tangent

Members = Float[Array, "members n"]


class Innovations(NamedTuple):
    """At each sample, and as zeros for a window after the last."""

    whiten: Float[Array, "*time k k"]
    own: Float[Array, "*time k"]  # standardised
    of_members: Float[Array, "*time members k"]  # standardised
    impossible: Bool[Array, "*time"]
    old_share: Float[Array, "*time"]
    lingering: Float[Array, "*time"]


class _Filter(NamedTuple):
    forecast: Float[Array, " n"]
    members: Members
    track: Track
    earlier: Float[Array, "window window k n"]
    innovations: Innovations


class Smoother(NamedTuple):
    problem: LargeProblem
    size: int
    window: int
    key: PRNGKeyArray
    request: MapRequest

    def run(self) -> tuple[Mapped, Innovations]:
        problem, window, every = self.problem, self.window, self.request.every
        samples, k, n = problem.samples, len(problem.effect), problem.size
        members, length = problem.prior_errors(self.key, self.size), samples + window
        shapes = (length, k, k), (length, k), (length, self.size, k), length, length, length
        filter = _Filter(
            problem.prior.mean,
            members,
            Track(jnp.zeros((samples, n)), *jnp.zeros((2, samples, k, n))),
            jnp.zeros((window, window, k, n)),
            Innovations(*map(jnp.zeros, shapes))._replace(impossible=jnp.zeros(length, bool)),
        )
        blank = jnp.zeros((-(-samples // every), n))
        rows = Revision(blank, blank, blank), blank if self.request.ranges else None

        filter, (_, (revision, cir)) = self._through_record(filter, (members, rows))
        value, sampled = revision.entropy, revision.left / (revision.left + revision.fall + 1e-30)
        error = (value * sampled + revision.expected * (1 - sampled) / 2) * (2 / self.size) ** 0.5
        mapped = Mapped(filter.track.means[::every], revision, value, error, cir)
        return mapped, jax.tree.map(lambda x: x[:samples], filter.innovations)

    def _through_record(self, filter: _Filter, behind: Any) -> tuple[_Filter, Any]:
        """At first there is nothing to finish, and at last nothing to assimilate."""
        samples, window = self.problem.samples, self.window

        def unless_idle(now: Int[Array, ""], state: tuple[_Filter, Any]) -> tuple[_Filter, Any]:
            filter = _only_if(now < samples, functools.partial(self._assimilate, now), state[0])
            finish = functools.partial(self._finish, now - window, filter)
            return filter, _only_if(now >= window, finish, state[1])

        def both(now: Int[Array, ""], state: tuple[_Filter, Any]) -> tuple[_Filter, Any]:
            filter = self._assimilate(now, state[0])
            return filter, self._finish(now - window, filter, state[1])

        if self.problem.plan.branches:  # one loop compiles in half the time of three
            return lax.fori_loop(0, samples + window, unless_idle, (filter, behind))
        filter = lax.fori_loop(0, window, self._assimilate, filter)
        filter, behind = lax.fori_loop(window, samples, both, (filter, behind))
        behind = lax.fori_loop(
            samples - window, samples, lambda j, x: self._finish(j, filter, x), behind
        )
        return filter, behind

    def _assimilate(self, now: Int[Array, ""], filter: _Filter) -> _Filter:
        problem, forecast, track = self.problem, filter.forecast, filter.track
        read, seen = functools.partial(problem.readings, now), problem.seen[now]
        H = jnp.where(seen[:, None], jax.jacrev(read)(forecast), 0)
        track = track._replace(slopes=track.slopes.at[now].set(H))
        u, earlier, *shares = covariances(problem, track, now, filter.earlier)

        spread = mm(H, u.T) + jnp.diag(jnp.where(seen, problem.variances, 1))
        _, whiten, free = cholesky((spread + spread.T) / 2)
        whiten = whiten * seen
        own = mv(whiten, jnp.where(seen, problem.values[now] - read(forecast), 0))
        mean, gain = forecast + mv(mm(whiten, u).T, own), mm(whiten.T, mm(whiten, u))
        track = Track(track.means.at[now].set(mean), track.slopes, track.gains.at[now].set(gain))

        _, misses, members = self._members_at(now, track, filter.members)
        row = Innovations(whiten, own, mm(misses, whiten.T), ~free.all(), *shares)
        innovations = scatter(filter.innovations, now, row)
        forecast = problem.advance(now, mean, problem.no_noise)
        return _Filter(forecast, members, track, earlier, innovations)

    def _members_at(
        self, j: Int[Array, ""], track: Track, forecasts: Members
    ) -> tuple[Members, Float[Array, "members k"], Members]:
        """Their errors given sample j, their innovations there, and their errors in the next
        forecast. The noise depends on j alone, so both copies get the same."""
        problem, keys = self.problem, jax.random.split(jax.random.fold_in(self.key, j))
        errors = jax.random.normal(keys[0], (self.size, len(problem.effect)))
        misses = mm(forecasts, track.slopes[j].T) + errors * jnp.sqrt(problem.variances)
        members = forecasts - mm(misses, track.gains[j])
        move = functools.partial(tangent, problem, track, j)
        return members, misses, problem.for_each(move, members, keys[1])

    def _finish(self, j: Int[Array, ""], filter: _Filter, state: tuple[Members, Any]) -> Any:
        members, _, forecasts = self._members_at(j, filter.track, state[0])
        every, window = self.request.every, self.window
        is_kept = j % every == 0

        def with_row(rows: Any) -> Any:
            later = jax.tree.map(
                lambda x: lax.dynamic_slice_in_dim(x, j + 1, window), filter.innovations
            )
            u = mm(later.whiten, filter.earlier[j % window])
            misses = later.of_members.swapaxes(0, 1).reshape(self.size, -1)
            errors = members - mm(misses, u.reshape(-1, self.problem.size))
            # With two fewer than the members, the inverse has no bias, and ACI goes with that.
            left = (errors**2).sum(0) / (self.size - 2)
            shifts, falls = (later.own[..., None] * u).sum(1), (u**2).sum(1)
            row, cir = Revision(shifts.sum(0), falls.sum(0), left), None
            if self.request.ranges:
                tails = (lax.cumsum(x, reverse=True) for x in (shifts, falls))
                dt = intervals_ahead(self.problem.dt, j, window - 1)
                cir = objective_range(Revision(*tails, left=left).entropy, dt)
            return scatter(rows, j // every, (row, cir), only=is_kept)

        if self.problem.plan.branches:
            return forecasts, _only_if(is_kept, with_row, state[1])
        # `scatter` drops a row that is not kept. `either` would pass over all the rows to do so.
        return forecasts, with_row(state[1])


def _only_if(condition: Bool[Array, ""], change: Callable[[T], T], state: T) -> T:
    """A branch would copy the state's large arrays, which a loop changes in place."""
    return lax.fori_loop(0, condition.astype(int), lambda _, state: change(state), state)
