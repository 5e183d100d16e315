"""For a plain model. An increment's density is the weight, and depends only on the step's start."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..._execution.branches import InnerLoop
from ..._numerics.linalg import cholesky, mv, sum_last
from ..path.equations import Increments
from .base import AbstractProposal, Cloud, Forecasts, Positions, paired_normals

if TYPE_CHECKING:
    from ..path.problem import PathProblem


class PathProposal(AbstractProposal):
    problem: "PathProblem"

    def first(self, key: PRNGKeyArray, size: int) -> Cloud:
        prior = self.problem.prior
        draws = paired_normals(key, size, len(prior.mean)).T
        return Cloud(prior.mean + mv(cholesky(prior.cov).root, draws), jnp.zeros(size))

    def move(self, step: Increments, z: Positions, key: PRNGKeyArray, loop: InnerLoop) -> Cloud:
        dW = paired_normals(key, len(z), self.problem.noises(step)).T * jnp.sqrt(step.dt)
        return Cloud(self.problem.moved(step, z, dW), self.problem.log_densities(step, z))

    def forecasts(
        self, step: Increments, z: Positions, key: PRNGKeyArray, loop: InnerLoop
    ) -> Forecasts:
        rates, _, sigma, _ = self.problem.at_each(step, z)
        variances = sum_last(sigma.reshape(*rates.shape, -1) ** 2) * step.dt
        seen = jnp.broadcast_to(step.dt > 0, step.dx.shape)
        return Forecasts.gaussian(step.dx - rates * step.dt, variances, seen)

    def state(self, z: Float[Array, "*batch n"]) -> Float[Array, "*batch l"]:
        return z
