"""Checks that a model is conditionally Gaussian for a question."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, UInt32

from ..._base.checks import ColumnChecks
from ..._base.names import listing
from ..._inputs.gaussian import Gaussian
from ..._numerics.indexing import gather
from ..._numerics.linalg import mv, sum_last
from ..._numerics.structure import Dependence, dependence
from .coefficients import Coefficients
from .equations import Equations, Increments

_LEAST = 256  # probes for a record, however short


def finite_checks(equations: Equations, c: Coefficients) -> list[ColumnChecks]:
    """Whether each equation could be evaluated."""
    message = (
        "The drift or diffusion of {} is not finite {{where}}. Check the "
        "parameters, and that the record is in the model's domain. A model that is "
        "undefined where an unobserved variable is 0 is not conditionally "
        "Gaussian: it needs `linearize_at`, `Grid` or `Ensemble`."
    )
    tiny = jnp.full_like(c.f_y, 2.0**-30)
    return [
        ColumnChecks(
            ~jnp.isfinite(mv(slope, tiny) + f + sum_last(0 * sigma)),
            tuple(message.format(repr(name)) for name in names),
        )
        for names, slope, f, sigma in _blocks(equations, c)
    ]


def linearity_checks(
    equations: Equations, data: Increments, c: Coefficients, filter: Gaussian
) -> list[ColumnChecks]:
    """Whether the drift is affine in y and the noise free of it.

    Unless its trace proves that, the model is compared with its expansion at one point for
    each step, or at several if the steps are few.
    """
    if _proved(equations, data):
        return []
    c, filter = jax.lax.stop_gradient((c, filter))
    length, rounds, index = len(data.t), math.ceil(_LEAST / equations.samples), None
    if rounds > 1:
        (real,), count = jnp.nonzero(data.dt > 0, size=length), jnp.maximum((data.dt > 0).sum(), 1)
        index = real[jnp.arange(rounds * length) % count]
        data, c, filter = gather((data, c, filter), index)
    y = _probes(equations.prior, filter, data)
    probed = jax.vmap(equations.drift)(data.t, data.observed, y)
    noises = jax.vmap(equations.diffusion)(data.t, data.observed, y)

    eps = float(jnp.finfo(y.dtype).eps)
    unobserved = listing(equations.roles.unobserved)
    remedy = (
        "so the model is not conditionally Gaussian for this question. Use "
        "`Kalman(linearize_at=...)` to expand about a point, `Grid` (exact, for one "
        "unobserved variable) or `Ensemble` (any size)."
    )
    checks = []
    for (names, slope, f, sigma), rate, noise in zip(
        _blocks(equations, c), probed, noises, strict=True
    ):
        level = sum_last(jnp.abs(sigma))
        size = jnp.abs(f) + mv(jnp.abs(slope), jnp.abs(y)) + level
        bent = _exceeds(rate - f - mv(slope, y), eps**0.5 * size)
        moved = _exceeds(sum_last(jnp.abs(noise.reshape(sigma.shape) - sigma)), eps**0.5 * level)
        for failed, what, fault in (
            (bent, "drift", "is not affine in"),
            (moved, "noise", "depends on"),
        ):
            if index is not None:
                failed = jnp.zeros((length, len(names)), bool).at[index].max(failed)
            words = (f"The {what} of {x!r} {fault} {unobserved} {{where}}, {remedy}" for x in names)
            checks.append(ColumnChecks(failed, tuple(words)))
    return checks


def _proved(equations: Equations, data: Increments) -> bool:
    t, observed = jax.tree.map(lambda x: x[0], (data.t, data.observed))
    y = jnp.zeros(len(equations.roles.unobserved))
    drift, noise = (
        dependence(functools.partial(fn, t, observed), y)[0]
        for fn in (equations.drift, equations.diffusion)
    )
    return drift <= Dependence.AFFINE and noise == Dependence.NONE


def _blocks(
    equations: Equations, c: Coefficients
) -> list[tuple[tuple[str, ...], Array, Array, Array]]:
    """The names, slopes, offsets and noises of the equations that are used."""
    blocks = (
        (equations.roles.effect, c.lambda_x, c.f_x, c.sigma_x),
        (equations.roles.unobserved, c.lambda_y, c.f_y, c.sigma_y),
    )
    return [
        (names, slope, f, sigma.reshape(*f.shape, -1)) for names, slope, f, sigma in blocks if names
    ]


def _exceeds(error: Array, tolerance: Array) -> Bool[Array, "time equations"]:
    return ~(jnp.abs(error) <= tolerance)  # true for NaN as well


def _probes(prior: Gaussian, filter: Gaussian, data: Increments) -> Float[Array, "time l"]:
    """Points around the filter's mean, up to eight times y's scale away in each variable
    independently. That scale is the filter's spread for half of them, and at least the
    prior's for the rest."""
    centre, spread = (jnp.where(jnp.isfinite(x), x, 0) for x in (filter.mean, filter.std))
    wide = jnp.maximum(jnp.maximum(prior.std, jnp.abs(prior.mean)), 1.0)
    # Salted with the time, so that neither a stream's blocks nor a record's chunks repeat.
    salt = jax.lax.bitcast_convert_type(data.t.astype(jnp.float32), jnp.uint32)
    index = jnp.arange(centre.size, dtype=jnp.uint32).reshape(centre.shape)
    bits = _scrambled(index * np.uint32(2654435761) + salt[:, None])
    uniform = jax.lax.bitcast_convert_type(bits, jnp.int32).astype(centre.dtype) / 2.0**31
    scale = jnp.where(bits & 1 > 0, spread, jnp.maximum(spread, wide))
    return centre + scale * 8 * uniform**3


def _scrambled(x: UInt32[Array, "*shape"]) -> UInt32[Array, "*shape"]:
    """A cheap hash: `jax.random` would take longer than the whole analysis."""
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        x = (x ^ (x >> 15)) * np.uint32(multiplier)
    return x ^ (x >> 16)
