"""A trace as a value, so that `jit` reuses its compiled code for an equal one."""

import weakref
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core

from .arrays import digest

# The calls that also hold a rule for derivatives, which is a new closure in each trace.
_WITH_RULES = {"custom_jvp_call", "custom_vjp_call"}
_keys = weakref.WeakKeyDictionary[core.Jaxpr, Hashable]()


@jax.tree_util.register_static
class Program:
    """A jaxpr that equals any other with the same operations on the same constants.

    Its own `constvars` are given at each call, so their values do not count. Rules for
    derivatives cannot be compared. So they are ignored, unless an equal program must be
    `differentiable` in its place: then one that has such a rule equals no other.
    """

    def __init__(self, jaxpr: core.Jaxpr, *, differentiable: bool = False):
        self.jaxpr = jaxpr
        self._key = object() if differentiable and _has_rules(jaxpr) else _operations(jaxpr)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key


def _has_rules(jaxpr: core.Jaxpr) -> bool:
    return any(equation.primitive.name in _WITH_RULES for equation in all_equations(jaxpr))


def all_equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """Its own, and those inside its calls, loops and branches."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from all_equations(inner)


def _key(part: Any) -> Hashable:
    if isinstance(part, core.ClosedJaxpr):  # first, since in later releases of JAX every jaxpr is
        return _remembered(part.jaxpr), digest(part.consts)
    if isinstance(part, core.Jaxpr):
        return _remembered(part)
    if isinstance(part, tuple | list):
        return type(part), *map(_key, part)
    if isinstance(part, np.ndarray | jax.Array):
        return digest([part])
    return part if isinstance(part, Hashable) else object()


def _remembered(jaxpr: core.Jaxpr) -> Hashable:
    """The traces of jitted functions recur, and are most of the size."""
    if jaxpr not in _keys:
        _keys[jaxpr] = _operations(jaxpr)
    return _keys[jaxpr]


def _operations(jaxpr: core.Jaxpr) -> Hashable:
    numbers: dict[core.Var, int] = {}

    def atom(x: Any) -> Hashable:
        if isinstance(x, core.Literal):
            return x.aval, digest([x.val])
        return x.aval, numbers.setdefault(x, len(numbers))

    def operation(equation: core.JaxprEqn) -> Hashable:
        params = equation.params
        if equation.primitive.name in _WITH_RULES:
            params = {"call_jaxpr": params["call_jaxpr"]}
        settings = tuple((name, _key(value)) for name, value in params.items())
        return equation.primitive, settings, *map(atom, (*equation.invars, *equation.outvars))

    inputs = tuple(map(atom, (*jaxpr.constvars, *jaxpr.invars)))
    return inputs, tuple(map(operation, jaxpr.eqns)), tuple(map(atom, jaxpr.outvars))
