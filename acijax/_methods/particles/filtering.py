"""The particle filter."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..._base.arrays import T
from ..._execution.branches import InnerLoop, either, scan_rows
from ..._problems.base import AbstractProblem
from ..._problems.proposals.base import Cloud

RESAMPLE_BELOW = 0.5  # the effective share of the particles


class Keys(NamedTuple):
    """The randomness of each step is fixed by its number, so that a step can be taken again."""

    key: PRNGKeyArray

    @property
    def first(self) -> tuple[PRNGKeyArray, PRNGKeyArray]:
        return self.at(-1)

    def at(self, step: Int[Array, ""] | int) -> tuple[PRNGKeyArray, PRNGKeyArray]:
        """For the move, and for any resampling after it."""
        move, resampling = jax.random.split(jax.random.fold_in(self.key, step + 1))
        return move, resampling


class Health(NamedTuple):
    """Of the cloud after each step."""

    effective: Float[Array, "*time"]  # the number of equal weights that would be as good
    lost: Float[Array, "*time"]  # the share of the weight whose particles left the finite numbers


class Offspring(NamedTuple):
    """Systematic resampling keeps the particles in order. So the copies of particle i are those
    from `edges[i]` up to `edges[i + 1]`, and its descendants stay side by side ever after."""

    cumulative: Float[Array, " size+1"]  # the weight before each particle
    edges: Int[Array, " size+1"]

    @classmethod
    def of(cls, weights: Float[Array, " size"], key: PRNGKeyArray, count: int = 0) -> "Offspring":
        """There are as many copies as particles, unless a `count` is given."""
        cumulative, count = jnp.pad(jnp.cumsum(weights), (1, 0)), count or len(weights)
        cumulative = cumulative / cumulative[-1]
        edges = jnp.floor(count * cumulative + jax.random.uniform(key)).astype(jnp.int32)
        return cls(cumulative, jnp.clip(edges, 0, count))

    def parents(self, count: int = 0) -> Int[Array, " count"]:
        firsts = jnp.zeros(count or len(self.edges) - 1, jnp.int32)
        return jnp.cumsum(firsts.at[self.edges[1:-1]].add(1, mode="drop"))


def weighted(before: Float[Array, " size"], moved: Cloud) -> tuple[Cloud, Float[Array, ""], Health]:
    """The cloud with its weights summing to 1, and the log density of the step's observation. A
    particle that is not finite gets no weight. `before` are the log weights at the step's start."""
    alive = jnp.isfinite(moved.z.sum(1)) & (moved.log_weights < jnp.inf)
    log_weights = jnp.where(alive, before + moved.log_weights, -jnp.inf)
    density = jax.nn.logsumexp(log_weights)
    log_weights = log_weights - density
    health = Health(1 / jnp.exp(2 * log_weights).sum(), jnp.where(alive, 0, jnp.exp(before)).sum())
    return Cloud(moved.z, log_weights), density, lax.stop_gradient(health)


def equal_weights(size: int) -> Float[Array, " size"]:
    return jnp.full(size, -jnp.log(size), float)


class Visit(NamedTuple):
    """The filter at the start of a `step`, with a key and a loop for any draws through that."""

    cloud: Cloud
    parents: Int[Array, " size"]  # of each particle, at the step before
    step: Any
    key: PRNGKeyArray
    loop: InnerLoop


def run_filter(
    problem: AbstractProblem,
    size: int,
    keys: Keys,
    read: Callable[[Visit], T],
) -> tuple[Float[Array, " time"], Health, T]:
    """Each step's log density and health, and what is `read` at its start."""
    proposal, steps, branches = problem.proposal(), problem.steps, problem.plan.branches
    unchanged = jnp.arange(size, dtype=jnp.int32)

    def resampled(cloud: Cloud, key: PRNGKeyArray) -> tuple[Cloud, Int[Array, " size"]]:
        weights = lax.stop_gradient(cloud.log_weights)
        parents = Offspring.of(jnp.exp(weights), key).parents()
        # The zero keeps each weight's derivative, without which the likelihood's would be biased.
        zero = jnp.where(jnp.isfinite(weights), cloud.log_weights - weights, 0)
        return Cloud(cloud.z[parents], zero[parents] + equal_weights(size)), parents

    def advance(
        now: tuple[Cloud, Array], numbered: tuple[Array, Any], loop: InnerLoop
    ) -> tuple[Any, Any]:
        (cloud, effective), (j, step) = now, numbered
        uneven = effective < RESAMPLE_BELOW * size
        renew = functools.partial(resampled, cloud, keys.at(j - 1)[1])
        cloud, parents = either(uneven, renew, lambda: (cloud, unchanged), branches=branches)
        key = keys.at(j)[0]
        moved = proposal.move(step, cloud.z, key, loop)
        ahead, density, health = weighted(cloud.log_weights, moved)
        outputs = read(Visit(cloud, parents, step, jax.random.fold_in(key, 1), loop))
        density = jnp.where(proposal.is_counted(step), density, 0)
        return (ahead, health.effective), (density, health, outputs)

    cloud, _, health = weighted(equal_weights(size), proposal.first(keys.first[0], size))
    rows = jnp.arange(len(steps.dt)), steps
    return scan_rows(advance, (cloud, health.effective), rows, branches=branches)[1]
