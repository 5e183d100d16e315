"""What a function's trace proves about it, whatever values it closes over."""

import enum
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core


class Dependence(enum.IntEnum):
    NONE = 0
    AFFINE = 1
    ANY = 2  # or just not proved to be less


# Affine in all their operands together, as long as no index or condition varies.
_AFFINE = set(
    """add add_any sub neg broadcast_in_dim concatenate convert_element_type copy copy_p cumsum
    dynamic_slice dynamic_update_slice gather pad reduce_sum reshape rev scatter scatter-add
    select_n slice split squeeze stack tile transpose unstack""".split()
)
_PRODUCTS = {"mul", "dot_general", "conv_general_dilated"}


def dependence(fn: Callable[..., Any], *args: Any) -> list[Dependence]:
    """How the outputs of `fn` depend on each of its arguments, which are arrays."""
    jaxpr = jax.make_jaxpr(fn)(*args).jaxpr
    cases = ([Dependence(i == k) for k in range(len(args))] for i in range(len(args)))
    return [max(_through(jaxpr, inputs)) for inputs in cases]


def _through(jaxpr: core.Jaxpr, inputs: Sequence[Dependence]) -> list[Dependence]:
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atoms: Sequence[Any]) -> list[Dependence]:
        none = Dependence.NONE
        return [none if isinstance(x, core.Literal) else known.get(x, none) for x in atoms]

    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, read(equation.invars)
        if name == "jit":
            known.update(
                zip(
                    equation.outvars,
                    _through(equation.params["jaxpr"].jaxpr, operands),
                    strict=True,
                )
            )
            continue
        result = max(operands, default=Dependence.NONE)
        single = sum(map(bool, operands)) == 1
        affine = name in _AFFINE or (
            single and (name in _PRODUCTS or (name == "div" and operands[0]))
        )
        for x in equation.outvars:
            real = jnp.issubdtype(getattr(x.aval, "dtype", bool), jnp.floating)
            known[x] = result if (affine and real) or not result else Dependence.ANY
    return read(jaxpr.outvars)
