"""One member of a sweep: the user's function, traced, with its failures caught."""

import math
import re
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.dtypes import canonicalize_dtype
from jax.extend import core
from jaxtyping import Array, Bool, PyTree

from .._base.arrays import digest
from .._base.checks import collecting
from .._base.programs import Program
from .._base.trees import Layout, flatten


class Member(eqx.Module):
    """`fn` as a jaxpr from a member's arrays to its output's arrays and a failure flag.

    Random keys travel as their raw data, so that NumPy can hold every array.
    """

    consts: list[Any]
    program: Program

    @classmethod
    def trace(cls, fn: Callable[[PyTree], PyTree], inputs: PyTree) -> tuple["Member", Layout]:
        """Also gives the means to rebuild `fn`'s output from its arrays."""
        arrays, layout = flatten(inputs)
        one = [jax.ShapeDtypeStruct(x.shape[1:], canonicalize_dtype(x.dtype)) for x in arrays]
        # A new function each time, since anything that `fn` reads may have changed.
        trace = jax.make_jaxpr(lambda arrays: _flagged(fn, layout(arrays)), return_shape=True)
        closed, (_, _, rebuild) = trace(one)
        # After JAX 0.10 a jaxpr holds its constants, which the compiler's cache would keep alive.
        bare = core.ClosedJaxpr(closed.jaxpr, [None] * len(closed.consts)).jaxpr
        return cls(list(closed.consts), Program(bare)), rebuild

    def __call__(self, arrays: list[Array]) -> tuple[list[Array], Bool[Array, ""]]:
        *outputs, failed = core.jaxpr_as_fun(core.ClosedJaxpr(self.jaxpr, self.consts))(*arrays)
        return outputs, failed

    @property
    def jaxpr(self) -> core.Jaxpr:
        return self.program.jaxpr

    @property
    def outputs(self) -> list[Any]:
        """The shape and type of each output array."""
        return [variable.aval for variable in self.jaxpr.outvars[:-1]]

    @property
    def edge_bytes(self) -> int:
        """The memory for one member's inputs and outputs."""
        return sum(_bytes(v.aval) for v in (*self.jaxpr.invars, *self.jaxpr.outvars))

    @property
    def largest_bytes(self) -> int:
        """The size of the largest intermediate array."""
        return _largest(self.jaxpr)

    @property
    def fingerprint(self) -> str:
        """Equal only for the same computation, but apt to change with any upgrade."""
        text = re.sub(r"0x[0-9a-f]+", "", str(self.jaxpr))
        return digest([text, *jax.tree.leaves(self.consts), *_inner_consts(self.jaxpr)])


def _flagged(
    fn: Callable[[PyTree], PyTree], member: PyTree
) -> tuple[list[Array], Bool[Array, ""], Layout]:
    with collecting() as (passed, _):
        output = fn(member)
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
