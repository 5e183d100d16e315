"""What a function's trace proves about it, whatever values it closes over."""

import enum
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.ref import AbstractRef

from .._base.programs import all_equations


class Dependence(enum.IntEnum):
    NONE = 0
    AFFINE = 1
    ANY = 2  # or just not proved to be less


# Affine in all their operands together, as long as no index or condition varies.
_AFFINE = set(
    """add add_any sub neg copy copy_p cumsum dynamic_slice dynamic_update_slice gather pad
    reduce_sum reshape rev scatter scatter-add select_n split tile transpose""".split()
)
_PRODUCTS = {"mul", "dot_general", "conv_general_dilated"}


def _broadcast(x: np.ndarray, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    new = tuple(i for i in range(len(shape)) if i not in broadcast_dimensions)
    return np.broadcast_to(np.expand_dims(x, new), shape)


def _slice(x: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


# These take a state apart and put rates together. Through them each entry is followed alone.
_MOVES: dict[str, Callable[..., Sequence[Any]]] = {
    "broadcast_in_dim": lambda *x, **how: [_broadcast(*x, **how)],
    "concatenate": lambda *x, dimension: [np.concatenate(x, dimension)],
    "convert_element_type": lambda x, **_: [x],
    "slice": lambda x, **how: [_slice(x, **how)],
    "squeeze": lambda x, dimensions: [np.squeeze(x, dimensions)],
    "stack": lambda *x, axis: [np.stack(x, axis)],
    "unstack": lambda x, axis: list(np.moveaxis(x, axis, 0)),
}


def dependence(fn: Callable[..., Any], *args: Any) -> list[Dependence]:
    """How the outputs of `fn` depend on each of its arguments, which are arrays.

    Nothing is proved of a function with references, callbacks or other effects.
    """
    jaxpr = jax.make_jaxpr(fn)(*args).jaxpr
    if _has_effects(jaxpr):
        return [Dependence.ANY] * len(args)
    cases = ([int(i == k) for k in range(len(args))] for i in range(len(args)))
    return [Dependence(max(map(_most, _through(jaxpr, inputs)))) for inputs in cases]


def _any_reference(variables: Sequence[Any]) -> bool:
    return any(isinstance(x.aval, AbstractRef) for x in variables)


def _has_effects(jaxpr: core.Jaxpr) -> bool:
    """Whether a value could travel other than from an equation's inputs to its outputs."""
    return any(
        equation.effects
        or _any_reference([*equation.invars, *equation.outvars])
        or "callback" in equation.primitive.name  # a pure one declares no effect
        for equation in all_equations(jaxpr)
    )


def writes_to_references(jaxpr: core.Jaxpr) -> bool:
    """Whether it makes a mutable array, or changes one."""
    return any(
        _any_reference(equation.outvars) or equation.primitive.name in ("swap", "addupdate")
        for equation in all_equations(jaxpr)
    )


def _most(entries: Any) -> int:
    return int(np.max(entries, initial=Dependence.NONE))


def _through(jaxpr: core.Jaxpr, inputs: Sequence[Any]) -> list[np.ndarray]:
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atoms: Sequence[Any]) -> list[np.ndarray]:
        entries = (0 if isinstance(x, core.Literal) else known.get(x, 0) for x in atoms)
        shapes = (getattr(x.aval, "shape", ()) for x in atoms)
        return list(map(np.broadcast_to, entries, shapes))

    for equation in jaxpr.eqns:
        name = equation.primitive.name
        operands = read(equation.invars)
        if name == "jit":
            results = _through(equation.params["jaxpr"].jaxpr, operands)
        elif name in _MOVES:
            results = _MOVES[name](*operands, **equation.params)
        else:
            results = [_whole(name, list(map(_most, operands)))] * len(equation.outvars)
        for x, result in zip(equation.outvars, results, strict=True):
            real = jnp.issubdtype(getattr(x.aval, "dtype", bool), jnp.floating)
            known[x] = result if real else np.where(result, Dependence.ANY, 0)
    return read(jaxpr.outvars)


def _whole(name: str, operands: list[int]) -> int:
    single = sum(map(bool, operands)) == 1
    affine = name in _AFFINE or (single and (name in _PRODUCTS or (name == "div" and operands[0])))
    return _most(operands) if affine or not any(operands) else Dependence.ANY
