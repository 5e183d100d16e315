"""One function, mapped over many inputs."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import PyTree

from .._base.arrays import as_count, is_traced
from .._base.checks import warn_user
from .._base.progress import progress_bar
from .._base.trees import flatten
from .._execution.devices import local_devices
from .._storage.atomic import PathLike
from .batches import Batching, Capacity, Rows, mapped, run_batch
from .checkpoint import Checkpoint
from .member import Member


def sweep(
    fn: Callable[[Any], PyTree],
    inputs: PyTree,
    *,
    batch_size: int | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
    return_failed: bool = False,
) -> PyTree:
    """`fn` applied to each member of `inputs`, in batches, on every device and host.

    `fn` is traced anew, and compiled only if that trace is new. Its outputs are stacked.
    A member fails if one of acijax's checks does or if it outputs NaN. A failed check turns
    that member's outputs into NaN (or zero, in a type without NaN) and the others carry on.

    **Arguments:**

    - `inputs`: a PyTree whose arrays have the members on their leading axis, or a list
      of models or records. A scalar is shared, so `Dyad(gamma=many)` is a batch.
    - `batch_size`: members in a batch, rounded up to divide among the devices. By
      default, what fits in memory.
    - `checkpoint`: a folder in which finished batches are kept, so that the same call
      resumes a sweep that was killed.
    - `progress`: whether a long sweep shows a progress bar.
    - `return_failed`: return `(outputs, failed)`, with a flag for each member, instead
      of warning about failures.
    """
    inputs = _stacked(inputs)
    count = _count(inputs)
    inputs = jax.tree.map(lambda x: jnp.broadcast_to(x, (count,)) if _is_scalar(x) else x, inputs)
    arrays, _ = flatten(inputs)
    if batch_size is not None:
        batch_size = as_count(batch_size, "batch_size", least=1)
    member, rebuild = Member.trace(fn, inputs)
    traced = is_traced((arrays, member))
    batching = Batching.choose(
        member, count, batch_size, Capacity.here() if traced else Capacity.agreed()
    )

    if traced:
        if checkpoint is not None:
            raise ValueError("A sweep under `jit` or `grad` cannot have a `checkpoint`.")
        *outputs, failed = mapped(member, arrays, together=batching.together)
    else:
        arrays = [np.asarray(x) for x in arrays]
        store = None if checkpoint is None else Checkpoint(checkpoint, member, arrays, rebuild)
        *outputs, failed = _run(member, arrays, batching, store, progress)
        outputs = _on_device(outputs)
    if not return_failed and not is_traced(failed) and failed.any():
        which = ", ".join(map(str, np.flatnonzero(failed)[:10]))
        warn_user(
            f"{failed.sum()} of {count} members failed, starting with {which}. Call the "
            "function on one of them to see why, or pass `return_failed=True`."
        )
    output = rebuild(outputs)
    return (output, jnp.asarray(failed)) if return_failed else output


def _run(
    member: Member,
    arrays: list[np.ndarray],
    batching: Batching,
    store: Checkpoint | None,
    progress: bool,
) -> Rows:
    count, leader = len(arrays[0]), jax.process_index() == 0
    table = [np.empty((count, *x.shape), x.dtype) for x in member.outputs]
    table.append(np.empty(count, bool))
    done, same = store.restore(table) if store else (0, True)
    if store and jax.process_count() > 1:
        agreed = multihost_utils.process_allgather(np.array([done, same])).min(0)
        done, same = int(agreed[0]), bool(agreed[1])

    with ThreadPoolExecutor(batching.shares) as pool:

        def run(start: int) -> Rows:
            return run_batch(member, arrays, start, batching, pool)

        if store and done and not same:
            store.confirm(table, done, run)
        with progress_bar("sweep", "member", count, progress and leader, done) as bar:
            for start in range(done, count, batching.batch):
                rows = run(start)
                for column, part in zip(table, rows, strict=True):
                    column[start : start + len(part)] = part
                if store and leader:
                    store.save(start, rows)
                bar.update(len(rows[0]))
    return table


def _stacked(inputs: PyTree) -> PyTree:
    """A list of separate members as one PyTree of arrays. Anything else is unchanged."""
    if isinstance(inputs, range):
        return np.asarray(inputs)
    if not isinstance(inputs, list) or not inputs:
        return inputs
    if all(np.isscalar(x) and not isinstance(x, str) for x in inputs):
        return np.asarray(inputs)
    scalars = all(map(_is_scalar, inputs))
    if not (scalars or all(isinstance(x, eqx.Module) for x in inputs)):
        return inputs
    columns, layouts = zip(*map(flatten, inputs), strict=True)
    for i, (arrays, layout) in enumerate(zip(columns, layouts, strict=True)):
        if layout != layouts[0] or [x.shape for x in arrays] != [x.shape for x in columns[0]]:
            raise ValueError(
                f"Member {i} differs from member 0 in type, structure or shape. Members "
                "may differ only in the values of their arrays."
            )
    stack = jnp.stack if is_traced(columns) else np.stack
    return layouts[0]([stack(column) for column in zip(*columns, strict=True)])


def _is_scalar(x: Any) -> bool:
    return eqx.is_array(x) and x.ndim == 0


def _count(inputs: PyTree) -> int:
    shapes = {
        f"inputs{jax.tree_util.keystr(path)}": leaf.shape
        for path, leaf in jax.tree.leaves_with_path(inputs)
        if eqx.is_array(leaf) and not _is_scalar(leaf)
    }
    leading = {shape[:1] for shape in shapes.values()}
    if len(leading) != 1 or leading == {(0,)}:
        raise ValueError(
            "Every array in `inputs` needs the same, non-empty leading axis of members, "
            f"but the shapes are {shapes}. Let the function close over what is shared."
        )
    return leading.pop()[0]


def _on_device(outputs: Rows) -> list[Any]:
    """JAX arrays, unless they would crowd the device."""
    limit = (local_devices()[0].memory_stats() or {}).get("bytes_limit", np.inf)
    return jax.device_put(outputs) if sum(x.nbytes for x in outputs) < limit / 4 else outputs
