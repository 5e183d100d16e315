"""What a particle method asks of a problem."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..._base.checks import Check
from ..._execution.branches import InnerLoop

Positions = Float[Array, "size n"]


class Cloud(NamedTuple):
    z: Positions
    log_weights: Float[Array, " size"]


class Forecasts(NamedTuple):
    """Each particle's forecast of each series of the effect, beside that series' sample."""

    errors: Float[Array, "size k"]  # the sample less the forecast's mean
    variances: Float[Array, "size k"]
    chances: Float[Array, "size k"]  # of a value below the sample
    seen: Bool[Array, " k"]

    @classmethod
    def gaussian(cls, errors: Array, variances: Array, seen: Array) -> "Forecasts":
        variances = jnp.broadcast_to(variances, errors.shape)
        return cls(errors, variances, ndtr(errors / jnp.sqrt(variances + 1e-30)), seen)


class AbstractProposal(eqx.Module):
    """A particle may hold more than the problem's state, such as variables that are known.

    Any inner steps whose number depends on the particles are taken through the given `loop`.
    """

    @abc.abstractmethod
    def first(self, key: PRNGKeyArray, size: int) -> Cloud:
        """The filter at the first sample."""

    @abc.abstractmethod
    def move(self, step: Any, z: Positions, key: PRNGKeyArray, loop: InnerLoop) -> Cloud:
        """Each particle at the step's end, with the factor on its weight. The mean of that factor
        is the density of the step's observation. An empty step changes nothing."""

    @abc.abstractmethod
    def forecasts(self, step: Any, z: Positions, key: PRNGKeyArray, loop: InnerLoop) -> Forecasts:
        """By the model alone."""

    @abc.abstractmethod
    def state(self, z: Float[Array, "*batch n"]) -> Float[Array, "*batch l"]:
        """The problem's state, among all that a particle holds."""

    def is_counted(self, step: Any) -> Bool[Array, ""]:
        """Whether the step's observation belongs in a likelihood."""
        return step.dt > 0

    def is_blank(self, step: Any) -> Bool[Array, ""]:
        """Whether the step has no observation of the effect."""
        return step.dt == 0

    def checks(self) -> list[Check]:
        """Where the problem is beyond this proposal."""
        return []


def paired_normals(key: PRNGKeyArray, size: int, count: int) -> Float[Array, "count size"]:
    """Standard normal, with opposite values for neighbours, which are often copies of one particle.
    That halves the draws and steadies every mean. Single precision halves them again."""
    half = lax.optimization_barrier(jax.random.normal(key, (count, -(-size // 2)), jnp.float32))
    pairs = jnp.stack([half, -half], 2).reshape(count, -1)
    return lax.optimization_barrier(pairs[:, :size].astype(float))
