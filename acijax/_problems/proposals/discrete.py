"""For a discrete model, whose one move is the last."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ..._execution.branches import InnerLoop
from ..._inputs.stepping import noise_matrix
from ..._numerics.linalg import cholesky, take
from ..._numerics.structure import dependence
from ..samples.equations import Intervals
from .base import Positions
from .conditioning import Samples
from .rows import AbstractRowProposal, LastMove

if TYPE_CHECKING:
    from ..discrete import DiscreteProblem


class DiscreteProposal(AbstractRowProposal):
    problem: "DiscreteProblem"

    def _approach(
        self, step: Intervals, z: Positions, key: PRNGKeyArray, samples: Samples, loop: InnerLoop
    ) -> LastMove:
        problem, when = self.problem, self.problem.start_of(step)

        def one(z: Array) -> tuple[Array, Array]:
            mean, root = problem._advance(when, z), problem._noise(when, z)
            root = noise_matrix(root)
            if step.from_prior is not None:
                prior = problem.initial
                mean = jnp.where(step.from_prior, prior.mean, mean)
                drawn = step.from_prior * cholesky(prior.cov).root
                root = jnp.hstack([jnp.where(step.from_prior, 0, root), drawn])
            earlier = take(z, problem._shifted, 0)
            return jnp.concatenate([mean, earlier]), jnp.pad(root, ((0, len(earlier)), (0, 0)))

        varies = dependence(lambda z: problem._noise(when, z), z[0])[0]
        mean, root = jax.vmap(one)(z)
        return LastMove(mean, root if varies else root[0], jnp.zeros(len(z)))
