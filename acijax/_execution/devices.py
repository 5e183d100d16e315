"""Which device the work will run on, and how many threads can share it."""

import contextlib
import contextvars
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import PyTree

from .._base.arrays import T


def _default_device() -> Any:
    """What `jax.default_device` has set: a device, the name of a platform, or `None`."""
    return jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]


def platform_of(arguments: PyTree = ()) -> str:
    """Where JAX will run a call with these arguments, such as "cpu" or "gpu".

    An argument that was put on a device decides. Failing that `jax.default_device` does, and
    failing that the default backend.
    """
    for leaf in jax.tree.leaves(arguments):
        if isinstance(leaf, jax.Array) and not isinstance(leaf, Tracer) and leaf.committed:
            return next(iter(leaf.devices())).platform
    device = _default_device()
    if device is None:
        return jax.default_backend()
    return device if isinstance(device, str) else device.platform


def local_devices() -> list[Any]:
    """This host's devices of the kind that work goes to by default."""
    if _default_device() is None:
        return jax.local_devices()
    return jax.local_devices(backend=platform_of())


def memory_of(platform: str) -> int | None:
    """The bytes that a program on such a device can hope for, or `None` if that is not known."""
    if platform != "cpu":
        return (jax.local_devices(backend=platform)[0].memory_stats() or {}).get("bytes_limit")
    try:
        limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    except (AttributeError, ValueError):  # as on Windows
        return None
    for name in ("memory.max", "memory/memory.limit_in_bytes"):  # a container's
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)


def require_memory(numbers: float, what: str, remedy: str, platform: str | None = None) -> None:
    """Refuse work that would hold so many floats at once, if those cannot fit."""
    needed = numbers * np.dtype(jax.dtypes.canonicalize_dtype(float)).itemsize
    if needed > 2**28 and needed > (available := memory_of(platform or platform_of()) or np.inf):
        raise ValueError(
            f"{what} would need about {needed / 1e9:,.0f} GB of memory, and there is "
            f"{available / 1e9:,.0f} GB. {remedy}"
        )


def useful_threads() -> int:
    """For each device. One call to XLA cannot keep a CPU's cores busy, but several can."""
    import joblib

    if platform_of() != "cpu":
        return 1
    return max(1, joblib.cpu_count() // len(local_devices()))


def for_threads(fn: Callable[..., T]) -> Callable[..., T]:
    """`fn` with the present precision, device and context, which a thread would not inherit."""
    context, device = contextvars.copy_context(), _default_device()
    x64 = jax.config.jax_enable_x64  # pyright: ignore[reportAttributeAccessIssue]

    def call(*args: Any) -> T:
        with jax.enable_x64(x64), jax.default_device(device):
            return context.copy().run(fn, *args)

    return call
