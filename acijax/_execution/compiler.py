"""What the package asks of XLA's compiler for CPUs.

Its options and marks are no stable interface. So they are asked only of the release on which
they were measured and tested, and on any other the same programs compile in the usual way.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jaxlib
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, Bool, Float

from .._base.arrays import T, is_eager
from .devices import on_cpu


def tunable() -> bool:
    return on_cpu() and jaxlib.__version__.startswith("0.10.")  # pyright: ignore


# The options for a program, by what its first argument says of itself.
_OPTIONS: dict[str, dict[str, Any]] = {
    # The older emitters take half as long over each kernel. They are slower to run CIR's cells
    # and a large `elimination`, so programs that are mostly those should not hurry.
    "hurried": {"xla_cpu_use_fusion_emitters": False},
    # XLA's own code for a product has no call to pay for, but a library wins past some thirty rows.
    "modest": {"xla_cpu_experimental_ynn_fusion_type": "", "xla_cpu_multi_thread_eigen": False},
}


def tuned_jit(fn: Callable[..., T]) -> Callable[..., T]:
    """`eqx.filter_jit`, with the options that suit the first argument."""

    @functools.cache
    def jitted(*options: tuple[str, Any]) -> Callable[..., T]:
        return eqx.filter_jit(fn, compiler_options=dict(options) or None)  # pyright: ignore

    @functools.wraps(fn)
    def call(*args: Any) -> T:
        if not is_eager():
            return jitted()(*args)
        traits = [x for x in _OPTIONS if tunable() and getattr(args[0], x, False)]
        return jitted(*(pair for x in traits for pair in _OPTIONS[x].items()))(*args)

    return call


def fused(loop: Callable[..., Any], *arguments: Any) -> Any:
    """`loop(*arguments)` as one kernel, as XLA itself makes of a tiny loop.

    XLA aborts the process if such a kernel calls a library or ignores an argument. So `loop` must
    be the package's own arithmetic, written out, and the barrier keeps a constant argument
    from being folded into it. The tests compile every shape of each such loop.
    """
    outputs = jax.jit(loop)(*jax.tree.map(lax.optimization_barrier, arguments))
    # The mark goes to the call that made these.
    return set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")


def fused_scan(step: Callable[..., Any], state: Any, elements: Any, *, reverse: bool) -> Any:
    return fused(lambda *both: lax.scan(step, *both, reverse=reverse), state, elements)


@jax.custom_jvp
def summed_apart(x: Float[Array, "time *ones"], valid: Bool[Array, " time"]) -> Array:
    """`x`, with its derivative where `valid`, which is everywhere unless a check fails.

    A parameter's cotangent is a sum over time. XLA gives that to a library with all the arithmetic
    before it, which is slow on axes of length one, unless a selection stands between.
    """
    return x


@summed_apart.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Any]) -> tuple[Array, Array]:
    (x, valid), dx = primals, tangents[0]
    return x, jnp.where(valid.reshape(x.shape), dx, 0)
