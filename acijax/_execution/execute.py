"""Compiling a function as its plan says, and keeping a bounded number of such programs."""

import contextlib
import functools
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from .._base.arrays import T, is_eager
from .._base.trees import Layout, flatten
from .._numerics.linalg import compactly
from .compiler import FLAGS
from .plan import ChainPlan, Plan

MOST_PROGRAMS = 64
# Each kernel of a program is mapped into memory, and by default Linux kills a process that has
# 65,530 maps. A large gradient has some thousands.
_MOST_MAPS = 40_000
_FEW_PROGRAMS = 8  # enough for any one call. If there are fewer, the maps are not these programs'.

_logger = logging.getLogger("acijax")


def execute(fn: Callable[..., T], plan: Plan | ChainPlan | None, *arguments: Any) -> T:
    """`fn(*arguments)`, compiled. Arrays are traced and all else is static, as in `eqx.filter_jit`.

    Unlike `jit`, this frees the programs that have gone unused for longest.
    """
    options, compact = (), False
    if plan is not None:
        _logger.debug("%s runs by %s", fn.__name__, plan)
        compact = plan.compact
        if is_eager():
            options = plan.options
    arrays, layout = flatten(arguments)
    shapes = tuple((x.shape, x.dtype) for x in arrays)
    distinct, places, rebuild = _program(fn, options, compact, layout, shapes)(arrays)
    return rebuild([distinct[i] for i in places(())])


@functools.lru_cache(MOST_PROGRAMS)
def _program(
    fn: Callable[..., Any], options: tuple[str, ...], compact: bool, layout: Layout, shapes: Any
) -> Callable[[list[Any]], tuple[list[Any], Layout, Layout]]:
    """A new function for each key, since JAX keeps compiled code as long as its function lives."""
    if _program.cache_info().currsize >= _FEW_PROGRAMS and _memory_maps() > _MOST_MAPS:
        _program.cache_clear()

    def on_arrays(arrays: list[Any]) -> tuple[list[Any], Layout, Layout]:
        with compactly() if compact else contextlib.nullcontext():
            outputs, rebuild = flatten(fn(*layout(arrays)))
        # XLA would copy an array that is returned twice.
        distinct = {id(x): x for x in outputs}
        place_of = {identity: i for i, identity in enumerate(distinct)}
        _, places = flatten([place_of[id(x)] for x in outputs])
        return list(distinct.values()), places, rebuild

    on_arrays.__name__ = fn.__name__
    flags = {name: value for option in options for name, value in FLAGS[option].items()}
    return jax.jit(on_arrays, compiler_options=flags or None)


def _memory_maps() -> int:
    """How many this process has, or zero where the system does not say."""
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return 0
