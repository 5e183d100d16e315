"""What the package asks of XLA's compiler for CPUs.

Its options and marks are no stable interface. So they are asked only where they were measured and
tested, and anywhere else the same programs compile in the usual way.
"""

import platform as host
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core
from jaxtyping import Array

from .._base.programs import all_equations

QUICK_EMITTERS, OWN_PRODUCTS = "quick emitters", "own products"

FLAGS: dict[str, dict[str, Any]] = {
    # The older emitters take half as long to compile each kernel.
    QUICK_EMITTERS: {"xla_cpu_use_fusion_emitters": False},
    # XLA's own code for a matrix product has no call to a library to pay for.
    OWN_PRODUCTS: {"xla_cpu_experimental_ynn_fusion_type": "", "xla_cpu_multi_thread_eigen": False},
}
_KNOWN = {"0.10": (QUICK_EMITTERS, OWN_PRODUCTS), "0.12": (OWN_PRODUCTS,)}

# The system, the processor and the release of jaxlib on which every fused loop has been compiled.
# In 0.10.2 XLA is given the whole loop as one kernel, and in 0.12 each step.
_WHOLE_LOOPS_TESTED = {("Linux", "x86_64", "0.10.2")}
_STEPS_TESTED = {("Linux", "x86_64", "0.12.2")}

_ONE_KERNEL = {"xla_cpu_small_call": "true", "inlineable": "false"}
_SMALL_BUFFER = 512  # bytes. XLA joins any kernels whose arrays are all this small.


def _release() -> str:
    return jaxlib.__version__  # pyright: ignore[reportPrivateImportUsage]


def known_options(platform: str) -> tuple[str, ...]:
    """Those of the `FLAGS` that XLA knows, and that have been measured with it."""
    series = ".".join(_release().split(".")[:2])
    return _KNOWN.get(series, ()) if platform == "cpu" else ()


def can_fuse_loops(platform: str, *, with_derivatives: bool = False) -> bool:
    """Whether `fused_scan` is safe. Where it fails, XLA 0.10 aborts the process."""
    tested = _STEPS_TESTED if with_derivatives else _STEPS_TESTED | _WHOLE_LOOPS_TESTED
    return platform == "cpu" and (host.system(), host.machine(), _release()) in tested


def joins_any_tiny_loop(platform: str) -> bool:
    """After 0.10, XLA makes one kernel of a tiny loop only if its body has at most eight."""
    return platform == "cpu" and _release().startswith("0.10.")


def has_fused_loop(jaxpr: core.Jaxpr) -> bool:
    """Under `vmap` its arrays are no longer small, so it is faster on one member at a time."""
    return any(x.primitive.name == "xla_metadata_call" for x in all_equations(jaxpr))


def fused_scan(step: Callable[..., Any], state: Any, elements: Any, *, reverse: bool) -> Any:
    """`lax.scan` over floats, as one kernel, as XLA itself makes of a tiny loop. `step` must be the
    package's own arithmetic, and use all its arguments."""
    scan = _by_steps if can_fuse_loops("cpu", with_derivatives=True) else _as_a_whole
    return scan(step, state, elements, reverse)


def _as_a_whole(step: Callable[..., Any], state: Any, elements: Any, reverse: bool) -> Any:
    """XLA aborts the process if such a kernel calls a library or ignores an argument. The barrier
    keeps a constant argument from being folded into it."""
    loop = jax.jit(lambda *both: lax.scan(step, *both, reverse=reverse))
    outputs = loop(*jax.tree.map(lax.optimization_barrier, (state, elements)))
    return set_xla_metadata(outputs, **_ONE_KERNEL)  # the mark goes to the call that made these


def _by_steps(step: Callable[..., Any], state: Any, elements: Any, reverse: bool) -> Any:
    """XLA joins a loop's kernels only if they are few, or touch no large array. So the step is one
    call on small arrays, and around it a few kernels move whole rows."""
    step = jax.jit(step)  # so that it is traced once
    first = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), elements)
    outputs = jax.eval_shape(step, state, first)[1]

    def on_rows(now: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
        ahead, output = step(_unpacked(now, state), _unpacked(row, first))
        return _packed(ahead, 0), _packed(output, 0)

    body = _one_kernel(on_rows)
    end, rows = lax.scan(body, _packed(state, 0), _packed(elements, 1), reverse=reverse)
    return _unpacked(end, state), _unpacked(rows, outputs)


def _one_kernel(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`fn` as a call of its own, and likewise each of its derivatives. JAX cannot split such a call
    into its value and its tangent, so the rule makes them two."""
    # JAX 0.10 does not have this.
    from jax.experimental.xla_metadata import xla_metadata_call  # pyright: ignore

    @jax.custom_jvp
    def call(*arguments: Any) -> Any:
        # With the checkpoint, a reverse pass finds what it needs again inside its own kernel.
        return xla_metadata_call(jax.checkpoint(fn, prevent_cse=False), **_ONE_KERNEL)(*arguments)

    @call.defjvp
    def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        slope = _one_kernel(lambda *both: jax.jvp(fn, *both)[1])
        return call(*primals), slope(primals, tangents)

    return call


def _groups(sizes: list[int], itemsize: int) -> list[list[int]]:
    """The arrays that share a row, which must stay small."""
    groups: list[list[int]] = [[]]
    for i, size in enumerate(sizes):
        if groups[-1] and (sum(sizes[j] for j in groups[-1]) + size) * itemsize > _SMALL_BUFFER:
            groups.append([])
        groups[-1].append(i)
    return groups


def _packed(tree: Any, axes: int) -> list[Array]:
    """Each array flattened after its first `axes`, and joined to its neighbours."""
    flat = [x.reshape(*x.shape[:axes], -1) for x in jax.tree.leaves(tree)]
    groups = _groups([x.shape[-1] for x in flat], flat[0].dtype.itemsize)
    return [jnp.concatenate([flat[i] for i in group], -1) for group in groups]


def _unpacked(rows: list[Array], like: Any) -> Any:
    leaves, structure = jax.tree.flatten(like)
    sizes, arrays = [x.size for x in leaves], []
    for row, group in zip(rows, _groups(sizes, rows[0].dtype.itemsize), strict=True):
        parts = lax.split(row, [sizes[i] for i in group], row.ndim - 1)
        for i, part in zip(group, parts, strict=True):
            arrays.append(part.reshape(*row.shape[:-1], *leaves[i].shape))
    return structure.unflatten(arrays)
