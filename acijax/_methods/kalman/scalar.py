"""The Kalman filter and smoother of one unobserved variable, as two minimal loops.

These are `advance` and `two_filter` of `step`, tuned. Neither loop waits for the other,
no variance is ever subtracted or divided by, and a missing link leaves the filter untouched.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._divergences.focus import Focus, Measures
from ..._inputs.gaussian import Gaussian
from ..._numerics.logarithm import log_excess
from ..base import Posterior
from ..chain import Chain
from ..coefficients import Step
from ..links import Column
from .step import Moments, mirrored

Pair = tuple[Float[Array, ""], Float[Array, ""]]


def _step(now: Pair, step: Step) -> Pair:
    """Arranged so that the chain from one variance to the next is as short as can be."""
    (mean, R), (A, b, Q, eta, J) = now, step
    growth = J * R + 1
    return A * (mean + R * eta) / growth + b, ((A * A + Q * J) * R + Q) / growth


def _flat(steps: Step) -> Step:
    return Step(*(x.reshape(-1) for x in steps))


def scalar_filter(start: Moments, steps: Step) -> tuple[Moments, Moments]:
    """The filter after all the steps, and before each."""
    first = start[0][0], start[1][0, 0]
    end, path = lax.scan(lambda now, step: (_step(now, step), now), first, _flat(steps))
    return (end[0][None], end[1][None, None]), (path[0][:, None], path[1][:, None, None])


def scalar_posterior(filter: Gaussian, steps: Step, focus: Focus) -> Posterior:
    def retreating(step: Step) -> Step:  # inside the loop, where it costs no array
        return Step(*(x.reshape(()) for x in mirrored(step._replace(A=step.A[None, None]))))

    nothing = jnp.zeros((), steps.b.dtype)
    _, (h, K) = lax.scan(
        lambda later, step: ((now := _step(later, retreating(step))), now),
        (nothing, nothing),
        _flat(steps),
        reverse=True,
    )
    mean, R = filter.mean[:, 0], filter.cov[:, 0, 0]
    growth = 1 + R * K
    pull, resolved = (h - K * mean) / growth, K / growth
    dispersion = log_excess(R * K) / 2
    value = entropy = R * pull * pull / 2 + dispersion
    if not focus.is_entropy:
        std = jnp.sqrt(jnp.where(R > 0, R * growth, 1)) * (R > 0)
        value = focus.standard((std * pull)[:, None], (R * K)[:, None, None])
    measures = Measures(value, entropy, dispersion + R * resolved / 2)
    smoother = Gaussian((mean + R * pull)[:, None], (R / growth)[:, None, None])
    adjoint = Column(pull[:, None], resolved[:, None, None])
    chain = Chain(filter, smoother, steps.A / (1 + filter.cov * steps.J), adjoint, focus)
    return Posterior(filter, smoother, measures, chain)
