"""Users' numbers as arrays of the working precision, and the trees that hold them."""

import dataclasses
import hashlib
from collections.abc import Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer, eval_context
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

T = TypeVar("T")


def is_traced(tree: PyTree) -> bool:
    """Whether any value is abstract, as under `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def is_eager() -> bool:
    """Whether no transformation is under way. Concrete arguments do not show that, since a
    model may close over a tracer."""
    now = get_opaque_trace_state()
    with eval_context():
        return now == get_opaque_trace_state()


def as_float64(value: Any, what: str) -> Float[np.ndarray, "..."]:
    """A copy of concrete numbers, on the host. Masked entries become NaN.

    On a CPU, JAX may share a NumPy array's memory. Without the copy, a later edit of the caller's
    array would change a record or a model.
    """
    try:
        array = np.ma.asanyarray(value) if np.ma.isMA(value) else np.asarray(value)
        if array.dtype.kind in "cmMSU":
            raise TypeError(f"its type is {array.dtype}")
        return np.ma.filled(array.astype(np.float64), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{what} must hold real numbers, but {error}.") from None


def as_float(value: Any, what: str = "A parameter") -> Float[Array, "..."]:
    """An array of JAX's default float type, never weakly typed."""
    if not (isinstance(value, jax.Array) or is_traced(value)):
        value = as_float64(value, what)
    elif jnp.iscomplexobj(jnp.asarray(value)):
        raise ValueError(f"{what} must hold real numbers, but it is complex.")
    return jnp.asarray(value, dtype=jnp.result_type(float))


def is_whole(series: Float[Array, " time"]) -> bool:
    """Whether it is known to have no gap, which a traced series is not."""
    return not is_traced(series) and not np.isnan(series).any()


def epsilon() -> float:
    """That of the working precision. `jnp.finfo(float)` is float64's, whichever that is."""
    return float(jnp.finfo(jnp.result_type(float)).eps)


def stacked(arrays: Sequence[Any]) -> Float[Array, "count ..."]:
    """Concrete ones are joined on the host, since thousands would take XLA long to compile."""
    return as_float(jnp.stack(arrays) if is_traced(arrays) else np.array(arrays, float))


def as_count(value: Any, what: str, least: int = 0) -> int:
    """A whole number that fixes the shape of an array."""
    whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
    if isinstance(value, jax.Array | np.ndarray) and not is_traced(value):
        whole = value.ndim == 0 and value.dtype.kind in "iu"
    if not whole or value < least:
        raise ValueError(
            f"`{what}` must be a whole number of at least {least}, fixed outside "
            f"`jit`, not {value!r}."
        )
    return int(value)


def as_chance(value: Any, what: str, example: float) -> float:
    if np.ndim(value) or np.asarray(value).dtype.kind != "f" or not 0 < value < 1:
        raise ValueError(f"`{what}` must lie between 0 and 1, as {example} does, not {value!r}.")
    return float(value)


def choose(which: Bool[Array, ""], first: T, second: T) -> T:
    """`jnp.where`, over two trees."""
    return jax.tree.map(lambda a, b: jnp.where(which, a, b), first, second)


def held_constant(tree: T) -> T:
    """With no derivative through its arrays. Its other leaves stay as they are."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, tree)


def replaced(module: T, **changes: Any) -> T:
    """A copy of a module with some fields changed, static ones too; no `__init__`."""
    copy = object.__new__(type(module))
    for field in dataclasses.fields(module):  # pyright: ignore[reportArgumentType]
        value = changes[field.name] if field.name in changes else getattr(module, field.name)
        object.__setattr__(copy, field.name, value)
    return copy


def dotted(path: Any) -> str:
    """A leaf's path as text, such as "net.layers.0.weight"."""
    return jax.tree_util.keystr(path, simple=True, separator=".")


def arrays_of(tree: PyTree) -> dict[str, Float[Array, "..."]]:
    """The floating-point leaves by dotted path."""
    return {
        dotted(path): leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
        if eqx.is_inexact_array(leaf)
    }


def is_key(x: Any) -> bool:
    return isinstance(x, jax.Array) and jnp.issubdtype(x.dtype, jax.dtypes.prng_key)


def as_key(key: Any) -> PRNGKeyArray:
    """One JAX random key, in the new style or the old."""
    if is_key(key) and key.shape == ():
        return key
    if eqx.is_array(key) and not is_key(key) and (key.dtype, key.shape) == ("uint32", (2,)):
        return jax.random.wrap_key_data(key)
    raise ValueError(f"`key` must be one JAX random key, as from `jax.random.key(0)`, not {key!r}.")


def non_negative(value: Any, name: str, ndim: int = 0) -> Float[Array, "..."]:
    array = as_float(value, f"`{name}`")
    if array.ndim > ndim or not (is_traced(value) or np.all(np.asarray(value) >= 0)):
        what = "a list of numbers that are" if ndim else "a number that is"
        raise ValueError(f"`{name}` must be {what} zero or positive, not {value!r}.")
    return array


def numbers_of(tree: Any) -> dict[str, np.ndarray]:
    """Every array and number in a PyTree, by dotted path."""
    return {
        dotted(path): np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)
        for path, leaf in jax.tree.leaves_with_path(tree)
        if eqx.is_array_like(leaf)
    }


def digest(items: Sequence[Any]) -> str:
    """A hash of strings and arrays."""
    state = hashlib.sha256()
    for item in items:
        array = np.ascontiguousarray(jax.random.key_data(item) if is_key(item) else item)
        state.update(f"{array.dtype}{array.shape}".encode())
        state.update(array.reshape(-1).view(np.uint8).data)
    return state.hexdigest()
