"""What a call outside `jit` asks of XLA's compiler for CPUs.

Neither request is a stable interface. So they are made only of the release on which they
were measured and tested, and on any other the same programs compile in the usual way.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jaxlib
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

from .._base.arrays import T, is_eager
from .._base.devices import on_cpu


def tunable() -> bool:
    return on_cpu() and jaxlib.__version__.startswith("0.10.")  # pyright: ignore


def hurried_jit(fn: Callable[..., T]) -> Callable[..., T]:
    """`eqx.filter_jit`, with XLA's older emitters if the first argument is `hurried`.

    Those take half as long over each kernel. They are slower to run CIR's cells and
    `elimination`, so only programs without those should hurry.
    """
    usual = eqx.filter_jit(fn)
    quick = eqx.filter_jit(fn, compiler_options={"xla_cpu_use_fusion_emitters": False})  # pyright: ignore

    @functools.wraps(fn)
    def call(first: Any, *rest: Any) -> T:
        return (quick if first.hurried and tunable() and is_eager() else usual)(first, *rest)

    return call


def fused_scan(step: Callable[..., Any], state: Any, elements: Any, *, reverse: bool) -> Any:
    """`lax.scan` as one kernel, as XLA itself makes of a tiny loop.

    XLA aborts the process if such a kernel calls a library or ignores an argument. So `step` must
    be the package's own arithmetic, written out, and the barrier keeps a constant argument
    from being folded into the loop. The tests compile every shape of each such step.
    """
    loop = jax.jit(lambda *both: lax.scan(step, *both, reverse=reverse))
    last, outputs = loop(*jax.tree.map(lax.optimization_barrier, (state, elements)))
    # The mark goes to the call that made these.
    return last, set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")
