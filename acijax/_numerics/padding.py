"""Records at one of a few lengths, so that a new length seldom means a new compilation.

What is added repeats the last sample, which makes steps of zero length.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import is_traced
from .._base.devices import on_cpu

_CHEAP = 2**14  # numbers in an array that take about a millisecond to work through
_LARGE = 2**21  # and so many that a padded copy would cost time and memory that matter


def length_for(samples: int, size: int) -> int:
    """For a state of dimension `size`: at most a quarter more, or what is cheap."""
    if samples * max(8, size**2) > _LARGE:
        return samples
    whole = max(64, 1 << (samples - 1).bit_length())
    unit = max(whole // 8, min(whole, _CHEAP >> (size**2 - 1).bit_length()))
    return -(-samples // unit) * unit


def padded(x: Any, length: int) -> Any:
    if len(x) == length:
        return x
    widths = [(0, length - len(x))] + [(0, 0)] * (x.ndim - 1)
    return _like(x, np.pad(x, widths, "edge")) if _on_host(x) else jnp.pad(x, widths, "edge")


def trimmed(x: Any, length: int, every: int = 1) -> Any:
    """`x[:length:every]`."""
    if len(x) == length and every == 1:
        return x
    return _like(x, np.asarray(x)[:length:every]) if _on_host(x) else x[:length:every]


def _on_host(x: Any) -> bool:
    """There NumPy shares an array's memory, and has nothing to compile for each length."""
    if isinstance(x, np.ndarray):
        return True
    return on_cpu() and not is_traced(x) and len(x.devices()) == 1


def _like(old: Any, new: np.ndarray) -> Any:
    if isinstance(old, np.ndarray):
        return new
    return jax.device_put(new, old.sharding if old.committed else None, may_alias=True)
