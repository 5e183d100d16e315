"""The stochastic model that a user writes."""

import abc
import copy
import inspect
from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._base.arrays import as_float
from .._base.names import as_names, suggest
from .gaussian import Gaussian

if TYPE_CHECKING:  # a type checker would take these for arguments of `__init__`
    from typing import ClassVar as AbstractVar
else:
    from equinox import AbstractVar


def parameter(
    default: Any, *, lower: ArrayLike | None = None, upper: ArrayLike | None = None
) -> Any:
    """Declare a model's constant, as in `gamma: jax.Array = parameter(2.0)`.

    The value is stored as an array, so changing it seldom recompiles and
    `eqx.filter_grad` differentiates it. `lower` and `upper` bound it during fitting.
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


class Model(eqx.Module):
    """An Itô SDE, dz = drift(t, z) dt + diffusion(t, z) dW.

    A subclass names its `variables` and defines `drift` and `diffusion`. It may set:

    - `prior`: a `Gaussian` over all variables at the first sample (default N(0, I)).
    - `units` and `scales`: for each variable, a label such as "m/s", and how many of
      those make one model unit.
    - `time_unit`: the length of one unit of t, such as "2 months" or "6 hours". With
      it, t = 0 is a 1 January.
    - `step`: a time step that resolves the model, which the command line defaults to.
    """

    variables: AbstractVar[tuple[str, ...]]
    prior = _StandardPrior()
    units: ClassVar[Mapping[str, str]] = {}
    scales: ClassVar[Mapping[str, float]] = {}
    time_unit: ClassVar[str | None] = None
    step: ClassVar[float | None] = None

    @abc.abstractmethod
    def drift(self, t: Float[Array, ""], z: Float[Array, " n"]) -> Float[Array, " n"]:
        """The deterministic rate of change of each variable."""

    @abc.abstractmethod
    def diffusion(
        self, t: Float[Array, ""], z: Float[Array, " n"]
    ) -> Float[Array, " n"] | Float[Array, "n d"]:
        """One independent noise level for each variable, or a matrix of d noises."""


def variables_of(model: Model) -> tuple[str, ...]:
    """The model's variable names, once the model is seen to be well formed."""
    if isinstance(model, type) and issubclass(model, Model):
        name = model.__name__
        raise ValueError(f"Pass an instance of the model, `{name}()`, not its class.")
    if not isinstance(model, Model):
        raise ValueError(f"Expected an `acijax.Model`, not a {type(model).__name__}.")
    variables = as_names(model.variables, f"{type(model).__name__}.variables")
    for name in (*model.units, *model.scales):
        if name not in variables:
            raise ValueError(
                f"{type(model).__name__} gives a unit or scale to {name!r}, which is "
                f"not one of its variables. {suggest(name, variables)}"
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


def _in_full_precision() -> AbstractContextManager[Any]:
    """Some GPUs round float32 products to ten bits, after which `A @ z` is not affine."""
    return jax.default_matmul_precision("highest")


def drift_of(model: Model, t: Float[Array, ""], z: Float[Array, " n"]) -> Float[Array, " n"]:
    """`model.drift`, with its shape checked."""
    name = f"{type(model).__name__}.drift"
    with _in_full_precision():
        rate = as_float(model.drift(t, z), name)
    if rate.shape != z.shape:
        raise ValueError(
            f"{name} returned shape {rate.shape}. Return one rate for each of the "
            f"variables {model.variables}: shape {z.shape}."
        )
    return rate


def diffusion_of(
    model: Model, t: Float[Array, ""], z: Float[Array, " n"]
) -> Float[Array, " n"] | Float[Array, "n d"]:
    """`model.diffusion`, with its shape checked."""
    name, n = f"{type(model).__name__}.diffusion", len(z)
    with _in_full_precision():
        noise = as_float(model.diffusion(t, z), name)
    if noise.ndim not in (1, 2) or len(noise) != n or noise.size == 0:
        raise ValueError(
            f"{name} returned shape {noise.shape}. Return shape ({n},) for independent "
            f"noises on {model.variables}, or ({n}, d) for d shared ones."
        )
    return noise
