"""A model without its names, so that models which differ only in those share compiled code."""

import dataclasses
import functools
import inspect
from collections.abc import Hashable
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
from .model import Model, diffusion_of, drift_of, stated_prior_of
from .sampled import averaged_of, errors_of, plain, with_instrument_of


class Anonymous(Model):
    """A model's `equations`, with aliases for `variables`.

    With an `order`, the variable in place i is the model's `order[i]`. That is an array, so one
    compiled program serves every order.
    """

    equations: Model
    order: Int[Array, " n"] | None
    places: Int[Array, " n"] | None  # the inverse of `order`
    variables: tuple[str, ...] = eqx.field(static=True)

    @property
    def prior(self) -> Gaussian | None:
        prior = stated_prior_of(self.equations)
        if prior is None or self.order is None:
            return prior
        return Gaussian(prior.mean[self.order], prior.cov[self.order][:, self.order])

    def drift(self, t: Float[Array, ""], z: Float[Array, " n"]) -> Float[Array, " n"]:
        if self.order is None:
            return drift_of(self.equations, t, z)
        return drift_of(self.equations, t, z[self.places])[self.order]

    def diffusion(self, t: Float[Array, ""], z: Float[Array, " n"]) -> Float[Array, "n *d"]:
        if self.order is None:
            return diffusion_of(self.equations, t, z)
        return diffusion_of(self.equations, t, z[self.places])[self.order]


def anonymous(
    model: Model,
    aliases: Aliases,
    *,
    reorder: bool = False,
    measured: tuple[str, ...] | None = None,
) -> Model:
    """The model and its instrument, under these aliases.

    With `reorder` its variables are in the order of the aliases. The instrument is kept only for
    the `measured` variables, if those are named.
    """
    order = places = None
    if reorder:
        order = np.array([model.variables.index(name) for name in aliases.names], np.int32)
        places = np.argsort(order).astype(np.int32)
    equations = Anonymous(_shared(plain(model)), order, places, aliases.of_all(aliases.names))  # pyright: ignore[reportArgumentType]
    measured = aliases.names if measured is None else measured
    errors = {aliases.of(x): level for x, level in errors_of(model).items() if x in measured}
    averaged = aliases.of_all([x for x in averaged_of(model) if x in measured])
    return with_instrument_of(model, equations, errors, averaged)


def _shared(model: Model) -> Model:
    """The model's arrays, in the first model of its class that was seen to have its equations.

    Names that are a field of a model are static, so JAX would compile anew for each set of them.
    They cannot just be replaced, since a user's equations may read them.
    """
    if "variables" not in {field.name for field in dataclasses.fields(model)}:
        return model
    arrays, layout = flatten(model)
    shapes = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in arrays)
    return _first_layout_like(layout, shapes, jnp.result_type(float))(arrays)


@dataclasses.dataclass(frozen=True)
class _Equations:
    """Equal for layouts that make the same computation of their arrays."""

    key: Hashable
    layout: Layout = dataclasses.field(compare=False)


@functools.lru_cache(256)
def _first_layout_like(layout: Layout, shapes: tuple[Any, ...], dtype: Any) -> Layout:
    def equations(arrays: list[Any], t: Array, z: Array) -> Any:
        model = layout(arrays)
        return drift_of(model, t, z), diffusion_of(model, t, z), stated_prior_of(model)

    blank = layout.structure.unflatten([0] * len(layout.slots))
    t, z = jax.ShapeDtypeStruct((), dtype), jax.ShapeDtypeStruct((len(blank.variables),), dtype)
    try:
        traced = jax.make_jaxpr(equations)(list(shapes), t, z)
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
