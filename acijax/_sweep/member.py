"""One member of a sweep: the user's function, traced once, with its failures caught."""

import hashlib
import inspect
import math
import re
from collections.abc import Callable, Sequence
from types import CodeType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array, Bool, PyTree

from .._base.arrays import is_key
from .._base.checks import collecting
from .._base.trees import Layout, flatten


@jax.tree_util.register_static
class _Surroundings:
    """The objects that a function's global and enclosing names are bound to, and those
    of its helpers. As part of `jit`'s key, it has `fn` traced again once one is rebound."""

    def __init__(self, fn: Any):
        self.objects, pending = [], [fn]
        while pending:
            item = pending.pop()
            if inspect.isfunction(item) and item.__module__ == getattr(fn, "__module__", None):
                found = list(inspect.getclosurevars(item).nonlocals.values())
                found += [item.__globals__.get(name) for name in _names(item.__code__)]
                pending += [x for x in found if not any(x is y for y in self.objects)]
                self.objects += found

    def __hash__(self) -> int:
        return hash(tuple(map(id, self.objects)))

    def __eq__(self, other: object) -> bool:
        return hash(self) == hash(other)


def _names(code: CodeType) -> list[str]:
    inner = (x for x in code.co_consts if isinstance(x, CodeType))
    return [*code.co_names, *(name for x in inner for name in _names(x))]


class Member(eqx.Module):
    """`fn` as a jaxpr from a member's arrays to its output's arrays and a failure flag.

    Random keys travel as their raw data, so that NumPy can hold every array.
    """

    consts: list[Any]
    jaxpr: core.Jaxpr = eqx.field(static=True)
    rebuild: Callable[[Sequence[Any]], PyTree] = eqx.field(static=True)

    @classmethod
    def trace(cls, fn: Callable[[PyTree], PyTree], inputs: PyTree) -> "Member":
        arrays, layout = flatten(inputs)
        one = [jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in arrays]
        bound, fixed = flatten(fn)
        seen = _Surroundings(fn)
        # `jit` keeps the trace, so a later sweep of this function is not compiled again.
        traced = _flagged.trace(bound, one, fixed, layout, seen)
        closed = traced.jaxpr
        if len(closed.in_avals) > len(bound) + len(one):  # `fn` closes over tracers
            closed = jax.make_jaxpr(_flagged)(bound, one, fixed, layout, seen)
        rebuild = traced.out_info[2]
        return cls([list(closed.consts), bound], closed.jaxpr, rebuild)

    def __call__(self, arrays: list[Array]) -> tuple[list[Array], Bool[Array, ""]]:
        consts, bound = self.consts
        run = core.jaxpr_as_fun(core.ClosedJaxpr(self.jaxpr, consts))
        *outputs, failed = run(*bound, *arrays)
        return outputs, failed

    @property
    def outputs(self) -> list[Any]:
        """The shape and type of each output array."""
        return [variable.aval for variable in self.jaxpr.outvars[:-1]]

    @property
    def edge_bytes(self) -> int:
        """The memory for one member's inputs and outputs."""
        own = self.jaxpr.invars[len(self.consts[1]) :]
        return sum(_bytes(v.aval) for v in (*own, *self.jaxpr.outvars))

    @property
    def largest_bytes(self) -> int:
        """The size of the largest intermediate array."""
        return _largest(self.jaxpr)

    @property
    def fingerprint(self) -> str:
        """Equal only for the same computation, but apt to change with any upgrade."""
        text = re.sub(r"0x[0-9a-f]+", "", str(self.jaxpr))
        return digest([text, *jax.tree.leaves(self.consts), *_inner_consts(self.jaxpr)])


@jax.jit
def _flagged(
    bound: list[Array], arrays: list[Array], fn: Layout, layout: Layout, _: _Surroundings
) -> tuple[list[Array], Bool[Array, ""], Layout]:
    with collecting() as passed:
        output = fn(bound)(layout(arrays))
    output = jax.tree.map(lambda x: jnp.asarray(x) if eqx.is_array_like(x) else x, output)
    outputs, rebuild = flatten(output)
    ok = jnp.all(jnp.array([True, *passed]))
    floats = [x for x in outputs if eqx.is_inexact_array(x)]
    failed = ~ok | jnp.any(jnp.array([False, *(jnp.isnan(x).any() for x in floats)]))
    if passed:
        outputs = [jnp.where(ok, x, blank(x.dtype)) for x in outputs]
    return outputs, failed, rebuild


def blank(dtype: Any) -> np.ndarray:
    """What a failed member outputs: NaN, or zero in a type without it."""
    return np.array(np.nan if jnp.issubdtype(dtype, jnp.inexact) else 0, dtype)


def digest(items: Sequence[Any]) -> str:
    """A hash of strings and arrays."""
    state = hashlib.sha256()
    for item in items:
        array = np.ascontiguousarray(jax.random.key_data(item) if is_key(item) else item)
        state.update(f"{array.dtype}{array.shape}".encode())
        state.update(array.reshape(-1).view(np.uint8).data)
    return state.hexdigest()


def _bytes(aval: Any) -> int:
    itemsize = getattr(getattr(aval, "dtype", None), "itemsize", 8)
    return math.prod(getattr(aval, "shape", ())) * itemsize


def _largest(jaxpr: core.Jaxpr) -> int:
    own = [_bytes(v.aval) for equation in jaxpr.eqns for v in equation.outvars]
    return max([8, *own, *map(_largest, core.subjaxprs(jaxpr))])


def _inner_consts(jaxpr: core.Jaxpr) -> list[Any]:
    """The arrays that jitted functions inside close over."""
    closed = [equation.params.get("jaxpr") for equation in jaxpr.eqns]
    own = [x for inner in closed for x in getattr(inner, "consts", ())]
    return own + [x for inner in core.subjaxprs(jaxpr) for x in _inner_consts(inner)]
