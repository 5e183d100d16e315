"""What the package asks of XLA's compiler for CPUs.

Its options and marks are no stable interface. So they are asked only where they were measured and
tested, and anywhere else the same programs compile in the usual way.
"""

import platform as host
from collections.abc import Callable
from typing import Any

import jax
import jaxlib
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

QUICK_EMITTERS, OWN_PRODUCTS = "quick emitters", "own products"

FLAGS: dict[str, dict[str, Any]] = {
    # The older emitters take half as long to compile each kernel.
    QUICK_EMITTERS: {"xla_cpu_use_fusion_emitters": False},
    # XLA's own code for a matrix product has no call to a library to pay for.
    OWN_PRODUCTS: {"xla_cpu_experimental_ynn_fusion_type": "", "xla_cpu_multi_thread_eigen": False},
}

# The system, the processor and the release of jaxlib on which every fused loop has been compiled.
_FUSED_LOOPS_TESTED = {("Linux", "x86_64", "0.10.2")}


def _release() -> str:
    return jaxlib.__version__  # pyright: ignore[reportPrivateImportUsage]


def takes_options(platform: str) -> bool:
    """Whether XLA knows the `FLAGS`."""
    return platform == "cpu" and _release().startswith("0.10.")


def can_fuse_loops(platform: str) -> bool:
    """Whether `fused` is safe. Where it fails, XLA aborts the process."""
    return platform == "cpu" and (host.system(), host.machine(), _release()) in _FUSED_LOOPS_TESTED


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
