"""Time axes, whose steps stay exact in float32."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._base.arrays import as_float, as_float64, is_traced
from .._base.checks import warn_user
from .frame import Frame


def steps(
    t: Float[Array, " time"], residual: Float[Array, " time"] | None, *, xp: Any = jnp
) -> Float[Array, " steps"]:
    """The differences of the times, accurate even where float32 times are not. With NumPy as `xp`,
    the same numbers are found on the host."""
    dt = xp.diff(xp.asarray(t, jnp.result_type(float)))
    return dt if residual is None else dt + xp.diff(xp.asarray(residual, dt.dtype))


def exact_times(
    t: Float[Array, " time"], residual: Float[Array, " time"] | None
) -> Float[np.ndarray, " time"]:
    """Concrete times in float64, even after `jit` has rounded them."""
    times = np.asarray(t, np.float64)
    return times if residual is None or t.dtype == np.float64 else times + np.asarray(residual)


def even_times(t0: float, t1: float, dt: float) -> Float[np.ndarray, " time"]:
    """t0, t0 + dt, ... up to t1, which is included if a step lands on it."""
    t0, t1, dt = float(t0), float(t1), float(dt)
    if not 0 < dt < np.inf:
        raise ValueError(f"The step `dt` must be positive and finite, not {dt}.")
    count = (t1 - t0) / dt
    # A step that was once a float32, or times far from zero, may fall just short.
    count += min(0.25, 1e-7 * count + 4 * np.spacing(max(abs(t0), abs(t1))) / dt)
    if not 1 <= count < np.inf:
        raise ValueError(
            f"From t = {t0:g} to {t1:g} there is no room for a step of {dt:g}, and a "
            "record needs at least two samples. Use a smaller `dt` or a later end."
        )
    return t0 + dt * np.arange(int(count) + 1)


def span(t: Float[Array, "*batch time"], frame: Frame) -> str:
    """A time axis in words, for a `repr`."""
    if is_traced(t) or np.ndim(t) != 1:
        return f"times of shape {np.shape(t)}"
    ends = np.asarray(t)[[0, -1]]
    if frame.origin is None:
        return f"{len(t):,} samples, t = {ends[0]:.8g} to {ends[1]:.8g}"
    first, last = frame.dates(ends).astype("datetime64[D]")
    return f"{len(t):,} samples, {first} to {last}"


def locator(t: Float[ArrayLike, " time"], frame: Frame, first: int = 0) -> Callable[[int], str]:
    """How a message names a sample of these times, of which the first has that number."""

    def where(sample: int) -> str:
        sample = min(sample, np.shape(t)[-1] - 1)  # padding repeats the last
        words = f"at sample {max(first + sample, 0)}"
        if is_traced(t):
            return words
        time, date = np.asarray(t)[sample : sample + 1], ""
        if frame.origin is not None and np.isfinite(time[0]):
            date = f", {frame.dates(time)[0].astype('datetime64[D]')}"
        return f"{words} (t = {time[0]:.8g}{date})"

    return where


def checked_times(t: Any) -> tuple[Any, Float[Array, " time"] | None]:
    """Checked times, and their float32 residual. `aci` checks traced times."""
    traced = is_traced(t)
    if getattr(getattr(t, "dtype", None), "kind", "") == "M":
        raise ValueError("A record's times must be numbers. For dates, use `Record.from_pandas`.")
    times = as_float(t) if traced else as_float64(t, "The times")
    if times.ndim != 1 or len(times) < 2:
        raise ValueError(
            "A record needs at least two samples, with the times in one dimension, but "
            f"`t` has shape {times.shape}. Supply a longer, flat series."
        )
    if not isinstance(times, np.ndarray):
        return times, jnp.zeros_like(times) if times.dtype == jnp.float32 else None
    _check_times(times, getattr(t, "dtype", None) == np.float32)
    return split_times(times)


def split_times(t: Float[np.ndarray, " time"]) -> tuple[Any, Float[Array, " time"] | None]:
    if jnp.result_type(float) == jnp.float32:
        return t.copy(), as_float(t - t.astype(np.float32))
    return as_float(t), None


def _check_times(t: Float[np.ndarray, " time"], rounded: bool) -> None:
    if not np.isfinite(t).all():
        j = np.argmin(np.isfinite(t))
        raise ValueError(
            f"The time of sample {j} is {t[j]}, but times must be finite (no NaN or "
            "infinity). Remove that sample."
        )
    dt = np.diff(t)
    advice = "Build the times in float64 with NumPy, or start them nearer to zero."
    if dt.min() <= 0:
        j = np.argmax(dt <= 0) + 1
        fault = "repeats the time of" if dt[j - 1] == 0 else "goes backward from"
        hint = f" These times are float32. {advice}" if rounded else ""
        raise ValueError(
            f"Times must be strictly increasing, but sample {j} (t = {t[j]:.10g}) "
            f"{fault} sample {j - 1} (t = {t[j - 1]:.10g}). Sort the samples and "
            f"remove duplicates.{hint}"
        )
    grain = np.spacing(np.float32(max(abs(t[0]), abs(t[-1]))))
    if rounded and np.ptp(dt) > 0 and grain > 0.02 * np.median(dt):
        warn_user(
            f"These float32 times are only good to {grain:.2g}, so steps of "
            f"{np.median(dt):.2g} are noisy and results will be too. {advice}"
        )
