"""Which derivatives the particles give.

Resampling is not continuous, so the derivative of ACI along one run is not that of its mean. The
likelihood's is, because resampling keeps each weight's derivative (see `filtering`).
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend import core
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ..._base.arrays import T
from ..._inputs.model import DiscreteModel, Model, advance_of, diffusion_of, drift_of, inputs_of
from ..._inputs.sampled import lags_of, plain, sensors_of
from ..._inputs.sensors import reading_of
from ..._problems.base import AbstractProblem

_MOST_DIRECTIONS = 100
_JUMPS = {"lt", "le", "gt", "ge", "sign", "floor", "ceil", "round", "rem", "argmax", "argmin"}
_INSTEAD = "Use `Kalman()` for this derivative, or compare values of the parameter with `sweep`."


def without_derivative(what: str, fn: Callable[[Any], T], arguments: Any) -> T:
    """`fn(arguments)`, which raises if it is differentiated."""
    guarded = eqx.filter_custom_jvp(fn)

    @guarded.def_jvp
    def _(primals: Any, tangents: Any) -> Any:
        raise ValueError(
            f"`Particles` has no derivative of {what}, since resampling is not continuous. Only "
            f"its log-likelihood has one. {_INSTEAD}"
        )

    return guarded(arguments)


def by_forward_mode(
    fn: Callable[[tuple[AbstractProblem, Any]], tuple[Float[Array, " time"], T]],
    arguments: tuple[AbstractProblem, Any],
) -> tuple[Float[Array, " time"], T]:
    """`fn(arguments)`, of which the first output has derivatives in both modes. They are all found
    forward, so that no step's particles need be kept."""
    wrapped = eqx.filter_custom_jvp(fn)

    @wrapped.def_jvp
    def _(primals: Any, tangents: Any) -> Any:
        (arguments,), (tangents,) = primals, tangents
        moving = jax.tree.map(lambda x: x is not None, tangents, is_leaf=lambda x: x is None)
        varied, fixed = eqx.partition(arguments, moving, is_leaf=lambda x: x is None)
        values, unravel = ravel_pytree(varied)
        _check_differentiable(arguments[0].model, len(values))

        def with_outputs(values: Float[Array, " p"]) -> tuple[Array, Any]:
            outputs = fn(eqx.combine(unravel(values), fixed))
            return outputs[0], outputs

        slopes, outputs = jax.jacfwd(with_outputs, has_aux=True)(values)
        change = jnp.matmul(slopes, ravel_pytree(tangents)[0], precision="highest")
        return outputs, (change, jax.tree.map(jnp.zeros_like, outputs[1]))

    return wrapped(arguments)


def _check_differentiable(model: Model, directions: int) -> None:
    if directions > _MOST_DIRECTIONS:
        raise ValueError(
            f"`Particles` differentiates its likelihood in at most {_MOST_DIRECTIONS} numbers, and "
            f"this is in {directions:,}. Hold the others fixed. {_INSTEAD}"
        )
    arrays, rest = eqx.partition(model, eqx.is_inexact_array)

    def equations(arrays: Model, z: Array, t: Array, u: Any) -> Any:
        model = eqx.combine(arrays, rest)
        own, now = plain(model), z if lags_of(model) > 1 else z[0]
        mean = (
            advance_of(own, t, z, u) if isinstance(own, DiscreteModel) else drift_of(own, t, now, u)
        )
        readings = [reading_of(x, name, t, z[0], u) for name, x in sensors_of(model).items()]
        return mean, diffusion_of(own, t, now, u), readings

    z, inputs = jnp.zeros((lags_of(model), len(model.variables))), len(inputs_of(model))
    jaxpr = jax.make_jaxpr(equations)(
        arrays, z, jnp.zeros(()), jnp.zeros(inputs) if inputs else None
    ).jaxpr
    if _may_jump(jaxpr, {*jaxpr.invars[: len(jax.tree.leaves(arrays)) + 1]}):
        raise ValueError(
            "The model compares or rounds its state or a parameter, so its equations may jump. The "
            "particles' derivative would miss that. Write the switch smoothly, as with `jnp.tanh`, "
            "`jnp.maximum` or `jnp.abs`, or compare values of the parameter with `sweep`."
        )


def _may_jump(jaxpr: core.Jaxpr, varying: set[Any]) -> bool:
    """Whether anything that follows from the `varying` values is compared or rounded."""
    for equation in jaxpr.eqns:
        moves = [isinstance(x, core.Var) and x in varying for x in equation.invars]
        if not any(moves):
            continue
        if equation.primitive.name in _JUMPS:
            return True
        for inner in core.jaxprs_in_params(equation.params):
            aligned = len(inner.invars) == len(moves)
            own = {x for i, x in enumerate(inner.invars) if not aligned or moves[i]}
            if _may_jump(inner, own):
                return True
        varying.update(equation.outvars)
    return False
