"""Checks that a model is conditionally Gaussian for a question."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base.checks import Check, not_finite
from .._base.names import listing
from .._numerics.linalg import sum_last
from .coefficients import Coefficients
from .question import Increments, Question


def finite_checks(question: Question, c: Coefficients) -> list[Check]:
    """Whether each equation could be evaluated."""
    checks = []
    for name, *parts in _equations(question, c):
        failed = not_finite(parts[0]) | not_finite(parts[1]) | not_finite(parts[2])
        message = (
            f"The drift or diffusion of {name!r} is not finite {{where}}. Check the "
            "parameters, and that the record is in the model's domain. A model that is "
            "undefined where an unobserved variable is 0 is not conditionally "
            "Gaussian: it needs `linearize_at`, `Grid` or `Ensemble`."
        )
        checks.append(Check(failed, message))
    return checks


def linearity_checks(
    question: Question, data: Increments, c: Coefficients, centre: Float[Array, "time l"]
) -> list[Check]:
    """Whether the drift is affine in y and the noise free of it.

    The model is compared with its expansion at one point for each step, scattered
    around the filter's mean at distances of up to eight times y's scale.
    """
    centre, c = jax.lax.stop_gradient((centre, c))
    prior = question.prior
    scale = jnp.maximum(jnp.maximum(prior.std, jnp.abs(prior.mean)), 1.0)
    y = jnp.where(jnp.isfinite(centre), centre, 0) + scale * _scatter(centre)
    probed = jax.vmap(question.drift)(data.t, data.observed, y)
    noises = jax.vmap(question.diffusion)(data.t, data.observed, y)
    rates = [part[:, i] for part in probed for i in range(part.shape[1])]
    noises = [part[:, i] for part in noises for i in range(part.shape[1])]

    eps = float(jnp.finfo(y.dtype).eps)
    unobserved = listing(question.roles.unobserved)
    remedy = (
        "so the model is not conditionally Gaussian for this question. Use "
        "`Kalman(linearize_at=...)` to expand about a point, `Grid` (exact, for one "
        "unobserved variable) or `Ensemble` (any size)."
    )
    checks = []
    for (name, slope, f, sigma), rate, noise in zip(
        _equations(question, c), rates, noises, strict=True
    ):
        sigma, noise = sigma.reshape(len(y), -1), noise.reshape(len(y), -1)
        level = sum_last(jnp.abs(sigma))
        size = jnp.abs(f) + sum_last(jnp.abs(slope * y)) + level
        bent = _exceeds(rate - f - sum_last(slope * y), eps**0.5 * size)
        moved = _exceeds(sum_last(jnp.abs(noise - sigma)), eps**0.5 * level)
        checks += [
            Check(bent, f"The drift of {name!r} is not affine in {unobserved} {{where}}, {remedy}"),
            Check(moved, f"The noise of {name!r} depends on {unobserved} {{where}}, {remedy}"),
        ]
    return checks


def _equations(question: Question, c: Coefficients) -> list[tuple[str, Array, Array, Array]]:
    """The name, slope, offset and noise of each equation that is used."""
    blocks = (
        (question.roles.effect, c.lambda_x, c.f_x, c.sigma_x),
        (question.roles.unobserved, c.lambda_y, c.f_y, c.sigma_y),
    )
    return [
        (name, slope[:, i], f[:, i], sigma[:, i])
        for names, slope, f, sigma in blocks
        for i, name in enumerate(names)
    ]


def _exceeds(error: Array, tolerance: Array) -> Bool[Array, " time"]:
    return ~(jnp.abs(error) <= tolerance)  # true for NaN as well


def _scatter(like: Float[Array, "time l"]) -> Float[Array, "time l"]:
    """Fixed numbers of both signs, spread over magnitudes up to eight."""
    index = jnp.arange(1, like.size + 1, dtype=jnp.uint32).reshape(like.shape)
    mixed = index * np.uint32(2654435761)  # steps of the golden ratio, modulo one
    uniform = jax.lax.bitcast_convert_type(mixed, jnp.int32).astype(like.dtype) / 2.0**31
    return 8 * uniform**3
