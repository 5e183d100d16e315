"""Series that are functions of the state."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context, eval_jaxpr
from jaxtyping import Array, Float

from .._base.arrays import is_traced
from .._base.checks import Check
from .._base.trees import Layout, flatten
from .model import Inputs, accepts, evaluated

_PROBES = 200


def as_tree(fn: Any) -> Any:
    """A plain function as a PyTree with no leaves, so that `jax.jit` takes a model that has it."""
    is_leaf = jax.tree_util.treedef_is_leaf(jax.tree.structure(fn)) and jax.tree.leaves(fn)
    return jax.tree_util.Partial(fn) if is_leaf and callable(fn) else fn


class Poisson(eqx.Module):
    """A sensor that counts, as in `Sampled(model, sensors={"n": Poisson(rate)})`.

    `rate(t, z)` is the mean of the count in a row, and must not be negative. It may be a module
    with parameters, which `fit` knows as "sensors.n.rate.gain" and so on.
    """

    rate: Callable[..., Any] = eqx.field(converter=as_tree)

    def __check_init__(self) -> None:
        if not callable(self.rate):
            raise ValueError(
                "The rate of `Poisson` must be a function of the time and the state, as in "
                f"`Poisson(lambda t, z: jnp.exp(z[0]))`, not {self.rate!r}."
            )


Sensor = Callable[..., Any] | Poisson


def reading_of(
    sensor: Sensor, name: str, t: Float[Array, ""], z: Float[Array, " n"], u: Inputs
) -> Float[Array, ""]:
    """A sensor's value without its error, or a count's mean. It gets u only if it needs that."""
    fn = sensor.rate if isinstance(sensor, Poisson) else sensor
    arguments = (t, z) if u is None or accepts(fn, 2) else (t, z, u)
    if not accepts(fn, len(arguments)):
        raise ValueError(
            f"The sensor {name!r} must take the arguments (t, z), or (t, z, u) if the model has "
            "inputs."
        )
    value = evaluated(fn, f"The sensor {name!r}", *arguments)
    if value.shape != ():
        raise ValueError(
            f"The sensor {name!r} returned shape {value.shape}, but must return a scalar. Its z "
            f"has shape {z.shape}. Give each series a sensor of its own."
        )
    return value


def negative_rate(name: str) -> str:
    return (
        f"The rate of the count {name!r} is negative {{where}}. Write it so that it cannot be, as "
        "with `jnp.exp` or `jax.nn.softplus`."
    )


def series_checks(
    name: str, x: Float[Array | np.ndarray, " time"], *, is_count: bool
) -> list[Check]:
    """For a series that may have gaps, on the host or in compiled code."""
    failures = {
        f"The series {name!r} is infinite {{where}}. Mark a gap with NaN.": abs(x) == np.inf
    }
    if is_count:
        remedy = "Mark a gap with NaN. If it is not a count, use a plain sensor with `noise`."
        failures[f"The count {name!r} is negative {{where}}. {remedy}"] = x < 0
        message = f"The count {name!r} is fractional {{where}}, and not a whole number. {remedy}"
        failures[message] = (x.round() < x) | (x.round() > x)
    return [Check(failed, message) for message, failed in failures.items()]  # pyright: ignore[reportArgumentType]


def places_read(sensor: Sensor, name: str, variables: int, inputs: int) -> tuple[int, ...]:
    """Which entries of z the sensor's value changes with.

    It is probed with random values for its own parameters. So one of those that is zero today
    changes no role, and the answer is the same when they are traced.
    """
    arrays, layout = flatten(sensor)
    shapes = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in arrays)
    return _places_read(layout, shapes, name, variables, inputs)


@functools.lru_cache(256)
def _places_read(
    layout: Layout, shapes: tuple[Any, ...], name: str, n: int, inputs: int
) -> tuple[int, ...]:
    random = np.random.default_rng(0)

    def any_like(x: Any) -> np.ndarray:
        return random.uniform(0.5, 1.0, x.shape).astype(x.dtype)

    def spread(*shape: int, most: int = 3) -> np.ndarray:
        """Of sizes up to that power of ten. Half of the probes have one size for all entries, and
        half are all positive, for a root or a logarithm."""
        probe, powers = np.arange(_PROBES), random.uniform(-3, most, (*shape, _PROBES))
        x = random.normal(size=powers.shape) * 10 ** np.where(probe % 4 < 2, powers, probe % 5 - 2)
        return np.where(probe % 2, x, np.abs(x)).T.astype(jnp.result_type(float))

    arrays = list(map(any_like, shapes))

    def read(t: Array, z: Array, u: Array) -> Float[Array, ""]:
        sensor = layout(list(map(jnp.asarray, arrays)))
        return reading_of(sensor, name, t, z, u if inputs else None)

    t, z, other, u = spread(most=10), spread(n), spread(n), spread(inputs)
    traced = jax.make_jaxpr(read)(t[0], z[0], u[0])
    unknown = [*shapes, *filter(is_traced, traced.consts)]
    if not all(jnp.issubdtype(x.dtype, jnp.floating) for x in unknown):
        return tuple(range(n))  # it may hold an index or a mask
    constants = [any_like(x) if is_traced(x) else x for x in traced.consts]
    # Each variable in turn takes its other value. The last row is the unchanged state.
    moved = np.where(np.eye(n + 1, n, dtype=bool), other[:, None], z[:, None])

    def evaluate(t: Array, z: Array, u: Array) -> Float[Array, ""]:
        return eval_jaxpr(traced.jaxpr, constants, t, z, u)[0]

    with eval_context():
        values = np.asarray(jax.jit(jax.vmap(jax.vmap(evaluate, (None, 0, None))))(t, moved, u))
    same = np.isclose(
        values[:, :-1], values[:, -1:], 4 * np.finfo(values.dtype).eps, 0, equal_nan=True
    )
    return tuple(np.flatnonzero(~same.all(0)).tolist())
