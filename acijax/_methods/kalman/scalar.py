"""The Kalman filter and smoother of one unobserved variable, as two minimal loops.

The smoother is the filter times the likelihood of the later data, whose recursion is the
filter's own with the roles of noise and information exchanged. Neither loop waits for the
other, no variance is ever subtracted, and a missing link leaves the filter untouched.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._inputs.gaussian import Gaussian
from ..chain import Chain
from ..coefficients import Step
from .step import Moments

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


def scalar_chain(filter: Gaussian, steps: Step) -> Chain:
    def retreat(later: Pair, step: Step) -> tuple[Pair, Pair]:
        now = _step(later, Step(step.A, step.eta, step.J, -step.b, step.Q))
        return now, now

    # The data after sample j have likelihood exp(h y - K y² / 2) in y_j.
    nothing = jnp.zeros((), steps.b.dtype)
    _, (h, K) = lax.scan(retreat, (nothing, nothing), _flat(steps), reverse=True)
    (A, _, Q, _, J), mean, R = _flat(steps), filter.mean[:, 0], filter.cov[:, 0, 0]
    mean, cov = (mean + R * h) / (1 + R * K), R / (1 + R * K)
    E = A * R / ((A * A + Q * J) * R + Q)
    return Chain(filter, Gaussian(mean[:, None], cov[:, None, None]), E[:, None, None])
