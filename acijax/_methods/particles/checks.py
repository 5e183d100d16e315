"""When the particles are too few, the lag too short, or the memory too small."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._base.checks import Check, Checks, WarningCheck
from ..._execution.devices import memory_of, require_memory
from .basis import Basis
from .filtering import Health
from .smoothing import Smoothed

_FEWEST = 30.0  # effective particles in the filter
_COLLAPSED = 0.05  # of the samples, at which the smoother may have few
_MORE = (
    "Use more particles, and check the model with `diagnose`. The number that is needed grows "
    "exponentially with the variables, so for more than a few use `Kalman()`."
)


def check_memory(size: int, numbers: int, platform: str) -> None:
    """`numbers` is about how many are held at once for each particle."""
    each = numbers * jnp.result_type(float).itemsize
    most = float(f"{0.5 * (memory_of(platform) or 0) / each:.1g}")
    what = f"For this question, {size:,} particles"
    require_memory(size * numbers, what, f"Use at most {most:,.0f}.", platform)


def filter_checks(health: Health, size: int) -> Checks:
    """A step's health is that at the sample after it."""
    effective = health.effective
    return [
        Check(
            health.lost > 0.5,
            "Most of the particles are not finite {next}: the model is unstable or undefined where "
            "they went, or a count's rate is negative there. Check the parameters and that the "
            "prior is not too wide. If the model is stiff, give `Sampled` a shorter `step`.",
        ),
        Check(
            ~(effective >= min(2, 1 + size / 1000)),
            "No particle can explain the sample {next}. If it is an outlier, mark it as a gap with "
            "NaN. If no noise reaches it, give it measurement error. Otherwise the model or its "
            "prior is far off, the sample is far sharper than its forecast, or there are too many "
            "variables for so few particles: use more, or `Kalman()`.",
        ),
        WarningCheck(
            jnp.mean(effective < _FEWEST, where=effective > 0) * len(effective),
            0.5,
            f"The particles have collapsed: at {{value:.0f}} of the samples, under {_FEWEST:.0f} "
            f"of them hold the weight. The result is not to be trusted there, nor is its error. "
            f"{_MORE}",
        ),
        WarningCheck(
            health.lost.max(),
            1e-3,
            "In one step {value:.1%} of the particles left the finite numbers and were dropped, "
            "which biases the result. Keep the model defined wherever they may go, as with "
            "`jnp.abs` under a root. If it is stiff, give `Sampled` a shorter `step`.",
        ),
    ]


def smoother_warnings(found: Smoothed, basis: Basis) -> list[WarningCheck]:
    rows, lags, samples = found.rows, found.lags, len(found.lags)
    few = rows.survivors < max(_FEWEST, 5 * basis.count)
    noise, size = (jnp.sqrt(jnp.mean(x**2)) for x in (rows.error, rows.aci))

    # If δ decays exponentially, the share of ACI that the window misses is the square of the share
    # that is still to come halfway through it.
    cut = jnp.arange(samples) + lags[:, -1] < samples - 1
    halfway = jnp.take_along_axis(rows.delta, (2 * lags < lags[:, -1:]).sum(1, keepdims=True), 1)
    halfway = jnp.where(lags[:, -1] > 1, halfway[:, 0], rows.aci)
    unfaded = _sum(halfway, cut) > 0.15 * _sum(rows.aci, cut) + 0.5 * _sum(rows.error, cut)
    advised = 3 * _sum(lags[:, -1], cut) / cut.sum()
    return [
        WarningCheck(
            few.mean(),
            _COLLAPSED,
            "The smoother has collapsed: at {value:.0%} of the samples, few particles have "
            "descendants at the end of the lag, so ACI is not to be trusted. If the ranges are "
            f"short, give `Particles` a shorter `max_lag`. {_MORE}",
        ),
        WarningCheck(
            jnp.where(noise > 0.02, noise / size, 0),
            0.3,
            "The Monte Carlo `error` is {value:.0%} of ACI. It halves with four times the "
            "particles.",
        ),
        WarningCheck(
            jnp.where(unfaded & (few.mean() <= _COLLAPSED), jnp.minimum(advised, samples), 0),
            0.0,
            "The smoother's lag is too short: the effect is still revealing the cause when it "
            "stops looking, so ACI and the ranges are too low. Give `Particles` a `max_lag` of "
            "about {value:.0f} samples.",
        ),
    ]


def _sum(x: Array, where: Array) -> Float[Array, ""]:
    return jnp.where(where, x, 0).sum()
