"""A square-root filter and fixed-lag smoother for real samples, which takes them one at a time.

Each sample moves the members along their own anomalies (Whitaker and Hamill's update), now and at
each earlier sample in the window. So no covariance is formed, and none is inverted.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._problems.large import LargeProblem
from .localization import Patches

# A row for each variable and then for each sensor. Sample j is in the slot j % slots.
Window = Float[Array, "rows slots members"]


class Scores(NamedTuple):
    """Of each effect's sample, given those before it."""

    innovations: Float[Array, "*time k"]  # standardised, and zero in a gap
    log_densities: Float[Array, "*time k"]
    impossible: Bool[Array, "*time k"]


class Run(NamedTuple):
    """`moments` are what was read of sample j's members after each lag, at [j, lag]. `spurious` is
    the ACI that chance alone would have given each variable by then."""

    moments: Any
    spurious: Float[Array, "time 1+lags n"]
    scores: Scores


def centred(x: Float[Array, "*batch members"]) -> Float[Array, "*batch members"]:
    """Members that agree exactly give exactly zero."""
    x = x - x[..., :1]
    return x - x.mean(-1, keepdims=True)


class SerialSmoother(NamedTuple):
    problem: LargeProblem
    size: int
    lags: int
    inflation: Float[Array, ""]
    patches: Patches | None
    key: PRNGKeyArray

    def run(self, read: Callable[[Float[Array, "n members"]], Any]) -> Run:
        problem, slots, n = self.problem, self.lags + 1, self.problem.size
        first, rest = jax.random.split(self.key)

        def sample(state: tuple[Window, Array], j: Int[Array, ""]) -> tuple[tuple, tuple]:
            window, members = state
            readings = jax.vmap(functools.partial(problem.sensor_readings, j))(members)
            window = window.at[:, j % slots].set(jnp.hstack([members, readings]).T)
            (window, spurious), scores = self._assimilate(j, window)
            members = self._forecast(j, window[:n, j % slots].T, jax.random.fold_in(rest, j))
            return (window, members), (jax.vmap(read, 1)(window[:n]), spurious[:n], scores)

        members = problem.prior.mean + centred(problem.prior_errors(first, self.size).T).T
        window = jnp.zeros((n + len(problem.sensors), slots, self.size))
        rows, lags = jnp.arange(problem.samples), jnp.arange(slots)
        sample = jax.checkpoint(sample, prevent_cse=False)
        moments, spurious, scores = lax.scan(sample, (window, members), rows)[1]

        later = rows[:, None] + lags
        at = jnp.minimum(later, problem.samples - 1), rows[:, None] % slots
        weights = jnp.where((later < problem.samples) & (lags > 0), self.inflation**-lags, 0)
        spurious = jnp.cumsum(spurious[at[0]] * weights[..., None], 1)
        return Run(jax.tree.map(lambda x: x[at], moments), spurious, scores)

    def _forecast(self, j: Int[Array, ""], members: Array, key: PRNGKeyArray) -> Array:
        members = self.problem.for_each(functools.partial(self.problem.advance, j), members, key)
        growth = jnp.where(self.problem.dt[j] > 0, jnp.sqrt(self.inflation) - 1, 0)
        return members + growth * centred(members.T).T

    def _assimilate(self, j: Int[Array, ""], window: Window) -> tuple[tuple[Window, Array], Scores]:
        problem, slots, freedom = self.problem, self.lags + 1, self.size - 1
        # Inflation counts as noise, so it must add nothing to a covariance with the past.
        fading = self.inflation ** (-((j - jnp.arange(slots)) % slots) / 2)

        def one(state: tuple[Window, Array], effect: tuple) -> tuple[tuple[Window, Array], Scores]:
            (window, spurious), (row, value, error, patch) = state, effect
            near, taper = (slice(None), jnp.ones(1)) if patch is None else patch

            def read(window: Window) -> tuple[Array, Array]:
                return window[row, j % slots], window[near]

            if problem.plan.branches:
                # If these were not read in a branch, XLA would copy the whole window to change it.
                blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(read, window))
                forecasts, nearby = lax.cond(row >= 0, read, lambda _: blank, window)
            else:
                forecasts, nearby = read(window)
            anomalies, seen = centred(forecasts), ~jnp.isnan(value)
            spread = (anomalies**2).sum() / freedom
            usable = seen & (spread + error > 0)
            total = jnp.where(usable, spread + error, 1)
            miss = jnp.where(usable, value - forecasts.mean(), 0)

            share = jnp.where(error > 0, jnp.sqrt(jnp.where(error > 0, error, 1) / total), 0)
            moves = jnp.where(usable, miss - anomalies / (1 + share), 0)
            gains = (centred(nearby) * anomalies).sum(2) / (freedom * total)
            window = window.at[near].add((gains * taper[:, None] * fading)[..., None] * moves)
            own = jnp.where(usable & (error == 0), value, forecasts + moves * spread / total)
            window = window.at[row, j % slots].set(own)

            # An unrelated variable's correlation with the forecasts has a variance of 1 / freedom.
            chance = taper**2 * (spread / total) * (miss**2 / total) / (2 * freedom)
            density = jnp.where(usable, -(miss**2 / total + jnp.log(2 * math.pi * total)) / 2, 0)
            scores = Scores(
                miss / jnp.sqrt(total) + 0 * spread, density, seen & (spread + error == 0)
            )
            return (window, spurious.at[near].add(chance)), scores

        rows = jnp.append(problem.places, problem.size + jnp.arange(len(problem.sensors)))
        effects = rows, problem.values[j], problem.variances, self.patches
        return lax.scan(one, (window, jnp.zeros(len(window))), effects)
