"""A model without its names, so that models which differ only in those share compiled code."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._base.arrays import digest, dotted
from .._base.names import Aliases
from .._base.programs import Program
from .._base.trees import Layout, flatten
from .gaussian import Gaussian
from .model import (
    DiscreteModel,
    Inputs,
    Model,
    advance_of,
    diffusion_of,
    drift_of,
    inputs_of,
    stated_prior_of,
)
from .sampled import averaged_of, errors_of, is_discrete, plain, sensors_of, with_instrument_of


class Anonymous(Model):
    """A model's `equations`, with aliases for `variables` and `inputs`.

    With an `order`, the variable in place i is the model's `order[i]`. That is an array, so one
    compiled program serves every order.
    """

    equations: Model
    order: Int[Array, " n"] | None
    places: Int[Array, " n"] | None  # the inverse of `order`
    variables: tuple[str, ...] = eqx.field(static=True)
    inputs: tuple[str, ...] = eqx.field(static=True)

    @property
    def prior(self) -> Gaussian | None:
        prior = stated_prior_of(self.equations)
        if prior is None or self.order is None:
            return prior
        return Gaussian(prior.mean[self.order], prior.cov[self.order][:, self.order])

    def _in_order(self, member: Callable[..., Array], t: Array, z: Array, u: Inputs) -> Array:
        if self.order is None:
            return member(self.equations, t, z, u)
        return member(self.equations, t, z[..., self.places], u)[self.order]

    def drift(
        self, t: Float[Array, ""], z: Float[Array, " n"], u: Inputs = None
    ) -> Float[Array, " n"]:
        return self._in_order(drift_of, t, z, u)

    def diffusion(
        self, t: Float[Array, ""], z: Float[Array, "*lags n"], u: Inputs = None
    ) -> Float[Array, "n *d"]:
        return self._in_order(diffusion_of, t, z, u)


class AnonymousMap(Anonymous, DiscreteModel):  # pyright: ignore[reportIncompatibleMethodOverride]
    """The same for a discrete model."""

    equations: DiscreteModel

    @property
    def lags(self) -> int:
        return self.equations.lags

    def advance(
        self, t: Float[Array, ""], z: Float[Array, "*lags n"], u: Inputs = None
    ) -> Float[Array, " n"]:
        return self._in_order(advance_of, t, z, u)


def anonymous(
    model: Model,
    aliases: Aliases,
    *,
    reorder: bool = False,
    measured: tuple[str, ...] | None = None,
) -> Model:
    """The model and its instrument, under these aliases.

    With `reorder` its variables are in the order of the aliases, which a model with sensors does
    not allow. Errors and means are kept only for the `measured` series, if those are named.
    """
    variables, order, places = aliases.names[: len(model.variables)], None, None
    if reorder:
        order = np.array([model.variables.index(name) for name in variables], np.int32)
        places = np.argsort(order).astype(np.int32)
    kind: Any = AnonymousMap if is_discrete(model) else Anonymous
    names = aliases.of_all(variables), aliases.of_all(inputs_of(model))
    equations = kind(_shared(plain(model)), order, places, *names)
    measured = aliases.names if measured is None else measured
    errors = {aliases.of(x): level for x, level in errors_of(model).items() if x in measured}
    averaged = aliases.of_all([x for x in averaged_of(model) if x in measured])
    sensors = {aliases.of(name): sensor for name, sensor in sensors_of(model).items()}
    return with_instrument_of(model, equations, errors, averaged, sensors)


def _shared(model: Model) -> Model:
    """The model's arrays, in the first model of its class that was seen to have its equations.

    Names that are a field of a model are static, so JAX would compile anew for each set of them.
    They cannot just be replaced, since a user's equations may read them.
    """
    if "variables" not in {field.name for field in dataclasses.fields(model)}:
        return model
    arrays, layout = flatten(model)
    shapes = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in arrays)
    lags = (model.lags,) if isinstance(model, DiscreteModel) else ()
    argument_shapes = (), (*lags, len(model.variables)), (len(inputs_of(model)),)
    return _first_layout_like(layout, shapes, argument_shapes, jnp.result_type(float))(arrays)


@dataclasses.dataclass(frozen=True)
class _Equations:
    """Equal for layouts that make the same computation of their arrays."""

    key: Hashable
    layout: Layout = dataclasses.field(compare=False)


@functools.lru_cache(256)
def _first_layout_like(
    layout: Layout, shapes: tuple[Any, ...], argument_shapes: tuple[Any, ...], dtype: Any
) -> Layout:
    def equations(arrays: list[Any], t: Array, z: Array, u: Any) -> Any:
        model, u = layout(arrays), u if u.size else None
        mean_of = advance_of if isinstance(model, DiscreteModel) else drift_of
        return mean_of(model, t, z, u), diffusion_of(model, t, z, u), stated_prior_of(model)  # pyright: ignore[reportArgumentType]

    blank = layout.structure.unflatten([0] * len(layout.slots))
    t, z, u = (jax.ShapeDtypeStruct(shape, dtype) for shape in argument_shapes)
    try:
        traced = jax.make_jaxpr(equations)(list(shapes), t, z, u)
        constants = digest(traced.consts)
    except Exception:
        # The model is faulty, or closes over a traced value. Its own run will say what is wrong.
        return layout
    paths = tuple(dotted(path) for path, _ in jax.tree.leaves_with_path(blank))
    program = Program(traced.jaxpr, differentiable=True)
    # Two functions that agree now may not later, since either can read a global.
    functions = tuple(x for kind, x in layout.slots if kind == "fixed" and callable(x))
    functions += tuple(x for x in vars(blank).values() if inspect.isfunction(x))
    return _first_seen(_Equations((type(blank), paths, program, constants, functions), layout))


@functools.lru_cache(256)
def _first_seen(equations: _Equations) -> Layout:
    return equations.layout
