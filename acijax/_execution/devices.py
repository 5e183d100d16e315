"""The one place that asks what kind of device code is being compiled for."""

import contextvars
from collections.abc import Callable
from typing import Any

import jax

from .._base.arrays import T


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def useful_threads() -> int:
    """For each device. One call to XLA cannot keep a CPU's cores busy, but several can."""
    import joblib

    return max(1, joblib.cpu_count() // jax.local_device_count()) if on_cpu() else 1


def for_threads(fn: Callable[..., T]) -> Callable[..., T]:
    """`fn` in the present precision and context, which another thread would not inherit."""
    context = contextvars.copy_context()
    x64 = jax.config.jax_enable_x64  # pyright: ignore[reportAttributeAccessIssue]

    def call(*args: Any) -> T:
        with jax.enable_x64(x64):
            return context.copy().run(fn, *args)

    return call
