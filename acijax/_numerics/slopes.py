"""Jacobians that survive an infinite slope in another argument, and the rates that they imply.

A model takes all its variables in one array, so a derivative in one of them gives the
rest a zero tangent. Where the model takes the root of one of those at zero, that zero
meets an infinite slope and gives NaN.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jaxtyping import Array, Float

from .._base.arrays import T
from .linalg import Matrix, root_of_power
from .structure import writes_to_references

# The operations that have an infinite slope where their value is finite.
_STEEP = {lax.sqrt_p, lax.cbrt_p, lax.pow_p, lax.asin_p, lax.acos_p, lax.acosh_p, lax.atan2_p}

Point = Float[Array, " n"]


def value_and_slopes(fn: Callable[[Point], T], at: Point) -> tuple[T, T]:
    """`fn(at)`, a tree of vectors, and their Jacobians: NaN only where truly infinite."""
    traced, shapes = jax.make_jaxpr(fn, return_shape=True)(at)
    if writes_to_references(traced.jaxpr):
        raise ValueError(
            "The model writes to a mutable array (`jax.new_ref`), and JAX cannot take Jacobians "
            "through one reliably. Use ordinary arrays in its drift and diffusion, with "
            "`x = x.at[i].set(value)` in place of `x[i] = value`."
        )
    tamed = _tamed(traced)
    structure = jax.tree.structure(shapes)
    run = core.jaxpr_as_fun(tamed)
    slopes, values = jax.jacfwd(lambda x: (run(x),) * 2, has_aux=True)(at)
    if tamed is not traced:
        slopes = [jnp.where(jnp.abs(x) < _huge(x) ** 0.5, x, jnp.nan) for x in slopes]
    return structure.unflatten(values), structure.unflatten(slopes)


def _huge(like: Array) -> float:
    return float(jnp.finfo(like.dtype).max) / 2**10


def _tamed(part: Any) -> Any:
    """A jaxpr, or a parameter of one of its equations, with each steep operation capped.
    It is the same object if it holds none."""
    if type(part) is tuple:
        new = tuple(map(_tamed, part))
        return part if all(a is b for a, b in zip(new, part, strict=True)) else new
    if isinstance(part, core.Jaxpr):  # first, since in later releases of JAX a closed one is too
        new = _tamed(old := tuple(part.eqns))
        return part if new is old else part.replace(eqns=list(new))
    if isinstance(part, core.ClosedJaxpr):
        new = _tamed(part.jaxpr)
        return part if new is part.jaxpr else core.ClosedJaxpr(new, part.consts)
    if not isinstance(part, core.JaxprEqn):
        return part
    if part.primitive in _STEEP:
        shapes = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in part.invars]  # pyright: ignore
        (call,) = jax.make_jaxpr(_capped(part))(*shapes).eqns
        return call.replace(invars=part.invars, outvars=part.outvars)
    new = _tamed(old := tuple(part.params.values()))
    return part if new is old else part.replace(params=dict(zip(part.params, new, strict=True)))


def _capped(equation: core.JaxprEqn) -> Callable[..., Array]:
    """The operation, with a huge slope in place of an infinite one."""

    def plain(*args: Array) -> Array:
        return equation.primitive.bind(*args, **equation.params)

    def slope(args: tuple[Array, ...], i: int) -> Array:
        def along(x: Array) -> Array:
            return plain(*args[:i], x, *args[i + 1 :])

        return jax.jvp(along, (args[i],), (jnp.ones_like(args[i]),))[1]

    def rule(args: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
        value = plain(*args)
        change = jnp.zeros_like(value)
        inside = 2.0 if equation.primitive is lax.acosh_p else 0.5
        for i, tangent in enumerate(tangents):
            if jnp.issubdtype(args[i].dtype, jnp.floating):
                steep = ~jnp.isfinite(slope(lax.stop_gradient(args), i))
                # Moved inside the domain there, so that derivatives of this one are finite.
                safe = (jnp.where(steep, inside, args[0]), *args[1:])
                safe = tuple(jnp.broadcast_to(x, value.shape) for x in safe)
                change += jnp.where(steep, _huge(value), slope(safe, i)) * tangent
        return value, change

    capped = jax.custom_jvp(plain)
    capped.defjvp(rule)
    return capped


def fastest_rate(A: Matrix) -> Float[Array, "*batch"]:
    """A bound on A's eigenvalues that hardly depends on units: the 128th root of ‖|A|¹²⁸‖."""
    return root_of_power(jnp.abs(A), lambda x: x.max((-2, -1)), 7)


def largest_growth(fn: Callable[[Point], Point], at: Point) -> Float[Array, ""]:
    """About the size of the largest eigenvalue of `fn`'s Jacobian, without forming that."""
    slope = jax.linearize(fn, at)[1]

    def power(x: Point, _: None) -> tuple[Point, Float[Array, ""]]:
        x = slope(x)
        size = jnp.linalg.norm(x) + jnp.finfo(x.dtype).tiny
        return x / size, jnp.log(size)

    start = jax.random.normal(jax.random.key(0), at.shape, at.dtype)
    return jnp.exp(lax.scan(power, start, length=32)[1][8:].mean())
