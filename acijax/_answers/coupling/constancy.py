"""The test that a link's strength is constant.

Time is counted in information, and the scores are projected on cosines in that time. The statistic
weights their squares as the likelihood ratio of a random walk would. Its distribution comes from
the scores' own squares, so it holds when the noise changes in size.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from .scores import Scores

_BLOCKS = 256
_WAVES = 32
_WALK = 10.0  # how far the rival's strength wanders over the record, in its standard errors


class Blocks(NamedTuple):
    """Sums over stretches that hold about equal information. Scores may correlate within one."""

    score: Float[Array, " blocks"]  # about the best constant strength
    information: Float[Array, " blocks"]

    @classmethod
    def of(cls, scores: Scores) -> "Blocks":
        total = scores.information.sum()
        share = (jnp.cumsum(scores.information) - scores.information / 2) / total
        blocks = jnp.clip((share * _BLOCKS).astype(jnp.int32), 0, _BLOCKS - 1)
        score, information = (jax.ops.segment_sum(x, blocks, _BLOCKS) for x in scores)
        return cls(score - information * score.sum() / total, information)

    @property
    def dispersion(self) -> Float[Array, ""]:
        """The scores' variance over what the model expects, if that is above 1. It is taken from
        neighbours, whose strengths are alike."""
        order = jnp.argsort(self.information == 0, stable=True)
        score, information = self.score[order], self.information[order]
        paired = information[1:] > 0
        first, second = (jnp.where(paired, x, 1) for x in (information[:-1], information[1:]))
        squares = (score[:-1] / first - score[1:] / second) ** 2 / (1 / first + 1 / second)
        return jnp.maximum(jnp.where(paired, squares, 0).sum() / jnp.maximum(paired.sum(), 1), 1)

    @property
    def p_value(self) -> Float[Array, ""]:
        shares, k = self.information / self.information.sum(), np.arange(1, _WAVES + 1)[:, None]
        waves = jnp.cos(math.pi * k * (jnp.cumsum(shares) - shares / 2))
        waves = waves - (waves * shares).sum(1, keepdims=True)
        terms = waves * self.score / np.sqrt(1 + (math.pi * k / _WALK) ** 2)
        covariance = jnp.matmul(terms, terms.T, precision="highest")
        return chance_above((terms.sum(1) ** 2).sum(), jnp.linalg.eigvalsh(covariance))


def chance_above(value: Float[Array, ""], weights: Float[Array, " k"]) -> Float[Array, ""]:
    """That a sum of independent χ² variables, with one degree of freedom each and these weights,
    exceeds the value. It is the saddlepoint approximation, in Barndorff-Nielsen's form."""
    largest = weights.max()
    scale = jnp.where(largest > 0, largest, 1)
    weights = jnp.maximum(weights / scale, 0)
    value = jnp.maximum(value / scale, 1e-6)

    def cumulant(order: int, s: Array) -> Array:
        """A derivative of the cumulant generating function."""
        terms = (weights / (1 - 2 * s * weights)) ** order
        return 2 ** (order - 1) * math.factorial(order - 1) * terms.sum()

    def newton(s: Array, _: None) -> tuple[Array, None]:
        """On the reciprocal of the mean, which is concave and nearly straight."""
        mean = cumulant(1, s)
        return s + mean * (1 - mean / value) / cumulant(2, s), None

    # The largest weight alone would have its saddlepoint here, which is never below the true one.
    s, _ = lax.scan(newton, (1 - 1 / value) / 2, length=12)
    square = 2 * s * value + jnp.log1p(-2 * s * weights).sum()
    near_mean = square < 1e-3  # where the formula is 0 / 0
    root = jnp.sign(s) * jnp.sqrt(jnp.where(near_mean, 1, square))
    wald = s * jnp.sqrt(cumulant(2, s))
    corrected = root + jnp.log(jnp.where(near_mean, 1, wald / root)) / root
    limit = wald + cumulant(3, s) / cumulant(2, s) ** 1.5 / 6
    return jnp.where(largest > 0, ndtr(-jnp.where(near_mean, limit, corrected)), 1)
