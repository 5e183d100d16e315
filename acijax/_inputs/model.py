"""The stochastic model that a user writes."""

import abc
import copy
import inspect
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._base.arrays import as_count, as_float
from .._base.names import as_names, listing, suggest
from .gaussian import Gaussian

if TYPE_CHECKING:  # a type checker would take these for arguments of `__init__`
    from typing import ClassVar as AbstractVar
else:
    from equinox import AbstractVar


def parameter(
    default: Any, *, lower: ArrayLike | None = None, upper: ArrayLike | None = None
) -> Any:
    """Declare a model's constant, as in `gamma: jax.Array = parameter(2.0)`.

    The value is stored as an array, so changing it seldom recompiles and `eqx.filter_grad`
    differentiates it.

    **Arguments:**

    - `default`: a number or an array.
    - `lower`, `upper`: the bounds that `fit` and `calibrate` keep it within.
    """
    if lower is not None and upper is not None and np.any(np.less_equal(upper, lower)):
        raise ValueError(f"A parameter needs lower < upper, not {lower} and {upper}.")
    default, lower, upper = copy.deepcopy((default, lower, upper))
    return eqx.field(
        default_factory=lambda: default, converter=as_float, metadata={"bounds": (lower, upper)}
    )


class _StandardPrior:
    """N(0, I). Unlike a property, it lets a subclass make `prior` a field."""

    def __get__(self, model: "Model | None", owner: type | None = None) -> Gaussian:
        if model is None:
            raise AttributeError("prior")
        return Gaussian(jnp.zeros(len(model.variables)), 1.0)


class _Default:
    """An attribute that a subclass may replace by a field, with or without a default."""

    def __init__(self, value: Any):
        self.value = value

    def __get__(self, model: "Model | None", owner: type | None = None) -> Any:
        if model is None:
            raise AttributeError
        return self.value


# The inputs at one time, or `None` for a model that has none.
Inputs = Float[Array, " inputs"] | None


# Levels, a matrix, or a linear function from n independent noises to the variables' own.
Noise = (
    Float[Array, " n"] | Float[Array, "n d"] | Callable[[Float[Array, " n"]], Float[Array, " n"]]
)


class Conventions(NamedTuple):
    """How a learned model is to meet a record."""

    unrecorded: tuple[str, ...] = ()  # the variables that are hidden without being named
    logarithms: tuple[str, ...] = ()  # the series of which it models the logarithm
    epoch: int | None = None  # the year in which t = 0, if the phase of a cycle depends on that


class Model(eqx.Module):
    """An Itô SDE, dz = drift(t, z) dt + diffusion(t, z) dW.

    A subclass names its `variables` and defines `drift` and `diffusion`. It may set:

    - `prior`: a `Gaussian` over all variables at the first sample (default N(0, I)).
    - `inputs`: the names of series that force the model and have no equation. With any, the
      methods are `drift(t, z, u)` and `diffusion(t, z, u)`, with u in this order.
    - `units` and `scales`: for each variable or input, a label such as "m/s", and how many of
      those make one model unit.
    - `time_unit`: the length of one unit of t, such as "2 months" or "6 hours". With
      it, t = 0 is a 1 January.
    - `step`: a time step that resolves the model, which the command line defaults to.
    - `fields`: a `Field` for each run of variables that lies on a grid.
    """

    variables: AbstractVar[tuple[str, ...]]
    prior = _StandardPrior()
    inputs = _Default(())
    units: ClassVar[Mapping[str, str]] = {}
    scales: ClassVar[Mapping[str, float]] = {}
    time_unit: ClassVar[str | None] = None
    step: ClassVar[float | None] = None

    @property
    def _conventions(self) -> Conventions:
        return Conventions()

    def _cycles_at(self, t: Float[Array, ""]) -> Float[Array, "#lags #columns"]:
        """The part of each variable and input that is a fixed cycle, and so passes through no link.
        A discrete model has a row for each lag."""
        return jnp.zeros((1, 1))

    @abc.abstractmethod
    def drift(self, t: Float[Array, ""], z: Float[Array, " n"]) -> Float[Array, " n"]:
        """The deterministic rate of change of each variable."""

    @abc.abstractmethod
    def diffusion(self, t: Float[Array, ""], z: Float[Array, " n"]) -> Noise:
        """One independent noise level for each variable, or a matrix of d noises. In place of a
        large square matrix, it may be the function that multiplies a vector by it."""


class DiscreteModel(Model):
    """A model that takes one step for each row: the next state is `advance(t, z)`, plus
    `diffusion(t, z)` times standard normal noise.

    A subclass names its `variables` and defines those two. Beside all that a `Model` may set:

    - `lags`: how many rows the next one depends on. With more than one, z has a row for each, the
      newest first. The record's first `lags` rows are then independent draws from the prior.
    - `step`: the time between rows, which is otherwise the record's usual one.
    """

    lags = _Default(1)

    @abc.abstractmethod
    def advance(self, t: Float[Array, ""], z: Float[Array, "*lags n"]) -> Float[Array, " n"]:
        """The mean of the next row, for the row at time t."""

    def drift(self, t: Float[Array, ""], z: Float[Array, " n"], *u: Inputs) -> Float[Array, " n"]:
        """The change in one row, from a state that has stayed at z over all the lags."""
        return advance_of(self, t, z, *u) - z


def inputs_of(model: Model) -> tuple[str, ...]:
    """Only names count. A model may have an array or a function that it calls `inputs`."""
    inputs = model.inputs
    if isinstance(inputs, list | tuple):
        named = all(isinstance(x, str) for x in inputs)
    else:
        named = isinstance(inputs, str)
    return as_names(inputs, f"{type(model).__name__}.inputs") if named else ()


def variables_of(model: Model) -> tuple[str, ...]:
    """The model's variable names, once the model is seen to be well formed."""
    if isinstance(model, type) and issubclass(model, Model):
        name = model.__name__
        raise ValueError(f"Pass an instance of the model, `{name}()`, not its class.")
    if not isinstance(model, Model):
        raise ValueError(f"Expected an `acijax.Model`, not a {type(model).__name__}.")
    variables = as_names(model.variables, f"{type(model).__name__}.variables")
    inputs = inputs_of(model)
    if both := [name for name in inputs if name in variables]:
        raise ValueError(
            f"{type(model).__name__} has {listing(both)} both as an input and as a variable. An "
            "input has no equation, so take it out of `variables`, or else out of `inputs`. If "
            "that attribute means something else in this model, rename it."
        )
    if isinstance(model, DiscreteModel):
        as_count(model.lags, f"{type(model).__name__}.lags", least=1)
    known = {*variables, *inputs}
    for name in (*model.units, *model.scales):
        if name not in known:
            raise ValueError(
                f"{type(model).__name__} gives a unit or scale to {name!r}, which is "
                f"not one of its variables. {suggest(name, variables + inputs)}"
            )
    return variables


def stated_prior_of(model: Model) -> Gaussian | None:
    """The model's own prior, with its type and shape checked, or `None` if it states none."""
    if isinstance(inspect.getattr_static(model, "prior"), _StandardPrior):
        return None
    prior, n = model.prior, len(model.variables)
    if prior is not None and not (isinstance(prior, Gaussian) and prior.mean.shape == (n,)):
        raise ValueError(
            f"{type(model).__name__}.prior must be a `Gaussian` over all {n} variables "
            f"(an attribute, field or property), not {prior!r}."
        )
    return prior


def prior_of(model: Model) -> Gaussian:
    """The model's own prior, or else the default."""
    prior = stated_prior_of(model)
    return _StandardPrior().__get__(model) if prior is None else prior


def accepts(fn: Callable[..., Any], count: int) -> bool:
    """Whether it can be called with so many positional arguments, as far as can be told."""
    try:
        inspect.signature(fn).bind(*[None] * count)
    except TypeError:
        return False
    except ValueError:  # it has no signature
        pass
    return True


def _in_full_precision(fn: Callable[..., Any], *arguments: Any) -> Any:
    """Some GPUs round float32 products to ten bits unless told otherwise, after which a user's
    `A @ z` is not affine."""
    with jax.default_matmul_precision("highest"):
        return fn(*arguments)


def evaluated(fn: Callable[..., Any], name: str, *arguments: Any) -> Float[Array, "..."]:
    """The value of a user's function."""
    return as_float(_in_full_precision(fn, *arguments), name)


def _called(model: Model, member: str, t: Array, z: Array, u: Inputs) -> Any:
    fn, name = getattr(model, member), f"{type(model).__name__}.{member}"
    arguments = (t, z) if u is None else (t, z, u)
    try:
        returned = _in_full_precision(fn, *arguments)
        return (
            returned if member == "diffusion" and callable(returned) else as_float(returned, name)
        )
    except TypeError:
        if accepts(fn, len(arguments)):
            raise
    if u is None:
        raise ValueError(
            f"{name} must take the arguments (self, t, z). For it to take inputs u as well, name "
            "them, as in `inputs = ('heater',)`."
        )
    raise ValueError(
        f"{name} must take the arguments (self, t, z, u), since the model has the inputs "
        f"{listing(inputs_of(model))}. Add u, even if it does not use them. If "
        "`inputs` means something else in this model, rename it."
    )


def _with_lags(model: DiscreteModel, z: Float[Array, "*lags n"]) -> Float[Array, "*lags n"]:
    """In the shape that the model takes. A single row stands for all the lags."""
    if model.lags == 1:
        return z.reshape(-1)
    return jnp.broadcast_to(z, (model.lags, z.shape[-1]))


def _check_one_each(model: Model, member: str, what: str, returned: Array) -> None:
    shape = (len(model.variables),)
    if returned.shape != shape:
        raise ValueError(
            f"{type(model).__name__}.{member} returned shape {returned.shape}. Return one {what} "
            f"for each of the variables ({listing(model.variables)}): shape {shape}."
        )


def drift_of(
    model: Model, t: Float[Array, ""], z: Float[Array, " n"], u: Inputs = None
) -> Float[Array, " n"]:
    """`model.drift`, with its arguments and shape checked."""
    rate = _called(model, "drift", t, z, u)
    _check_one_each(model, "drift", "rate", rate)
    return rate


def advance_of(
    model: DiscreteModel, t: Float[Array, ""], z: Float[Array, "*lags n"], u: Inputs = None
) -> Float[Array, " n"]:
    """`model.advance`, with its arguments and shape checked."""
    mean = _called(model, "advance", t, _with_lags(model, z), u)
    _check_one_each(model, "advance", "value", mean)
    return mean


def noise_of(
    model: Model, t: Float[Array, ""], z: Float[Array, "*lags n"], u: Inputs = None
) -> Noise:
    """`model.diffusion`, with its arguments and shape checked."""
    n, name = z.shape[-1], f"{type(model).__name__}.diffusion"
    if isinstance(model, DiscreteModel):
        z = _with_lags(model, z)
    noise = _called(model, "diffusion", t, z, u)
    if callable(noise):

        def applied(draws: Float[Array, " n"]) -> Float[Array, " n"]:
            mixed = evaluated(noise, f"The function from {name}", draws)
            _check_one_each(model, "diffusion's function", "noise", mixed)
            return mixed

        return applied
    if noise.ndim not in (1, 2) or len(noise) != n or noise.size == 0:
        raise ValueError(
            f"{name} returned shape {noise.shape}. Return shape ({n},) for independent noises on "
            f"({listing(model.variables)}), or ({n}, d) for d shared ones."
        )
    return noise


def diffusion_of(
    model: Model, t: Float[Array, ""], z: Float[Array, "*lags n"], u: Inputs = None
) -> Float[Array, " n"] | Float[Array, "n d"]:
    """The same, with a matrix for a function."""
    noise = noise_of(model, t, z, u)
    return jax.vmap(noise, out_axes=1)(jnp.eye(z.shape[-1])) if callable(noise) else noise
