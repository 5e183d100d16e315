"""The optimisation loop that `fit` and `calibrate` share."""

import re
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from .._base.arrays import as_count
from .._base.checks import collecting
from .._base.progress import progress_bar
from .._inputs.model import Model
from .coordinates import Coordinates
from .parameters import Flat, Parameters

_LBFGS = optax.lbfgs(memory_size=30)


class Objective(eqx.Module):
    """A loss as a function of the parameters. It is NaN where a check fails, so that a
    line search can back away from a model that does not run."""

    loss: Callable[[Model], Any]
    parameters: Parameters

    def __call__(self, values: Flat) -> Float[Array, ""]:
        with collecting() as passed:
            value = self.loss(self.parameters.at(values))
        if not eqx.is_array_like(value) or jnp.shape(value) != () or jnp.iscomplexobj(value):
            found = f"shape {value.shape}" if eqx.is_array(value) else type(value).__name__
            raise ValueError(
                f"The loss must return one real scalar, not {found}. Reduce it, as with `jnp.mean`."
            )
        return jnp.where(jnp.array([True, *passed]).all(), jnp.asarray(value, float), jnp.nan)

    def explain(self, values: Flat, what: str) -> NoReturn:
        """Raise the error that makes the loss or its gradient NaN at the start."""
        model = self.parameters.at(values)
        self.loss(model)
        try:  # some checks fail only once the model is traced
            jax.block_until_ready(eqx.filter_jit(lambda model: self.loss(model))(model))
        except eqx.EquinoxRuntimeError as error:
            found = re.search(r"EquinoxRuntimeError: (.*)", str(error))
            raise ValueError(found[1] if found else str(error)) from None
        raise ValueError(
            f"The {what} is not finite (NaN or infinity) at the starting parameters. Start "
            "elsewhere, or look for a root, logarithm or division at zero in the model or the loss."
        )


class Descent(NamedTuple):
    best: Flat  # in unbounded coordinates
    gradient: Flat
    losses: list[float]
    reason: str
    broke: bool


@eqx.filter_jit
def _step(
    objective: Objective,
    coordinates: Coordinates,
    optimizer: optax.GradientTransformation,
    free: Flat,
    state: Any,
) -> tuple[Float[Array, ""], Flat, Flat, Any]:
    """The loss and its gradient at `free`, then the optimiser's move and new state."""

    def loss(free: Flat) -> Float[Array, ""]:
        return objective(coordinates.constrain(free))

    if all(optax.tree.get(state, key) is not None for key in ("value", "grad")):
        # A line search has been here already.
        value, gradient = optax.value_and_grad_from_state(loss)(free, state=state)
    else:
        value, gradient = jax.value_and_grad(loss)(free)
    move, state = optax.with_extra_args_support(optimizer).update(
        gradient, state, free, value=value, grad=gradient, value_fn=loss
    )
    return value, gradient, move, state  # pyright: ignore[reportReturnType]


def check_optimizer(optimizer: optax.GradientTransformation | None, max_steps: int) -> None:
    as_count(max_steps, "max_steps", least=1)
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise ValueError(
            f"`optimizer` must be from Optax, as in `optax.adam(0.05)`, not {optimizer!r}."
        )


def descend(
    objective: Objective,
    coordinates: Coordinates,
    values: Flat,
    optimizer: optax.GradientTransformation | None,
    negligible: Callable[[float], float],
    steps: range,
    progress: bool,
) -> Descent:
    """Take these `steps` from `values`, until they gain no more than `negligible(loss)`."""
    patience, optimizer = (2, _LBFGS) if optimizer is None else (20, optimizer)
    free = coordinates.release(values)
    # Weakly typed entries would have the step compiled a second time.
    state = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), optimizer.init(free))
    losses: list[float] = []
    eps, first = float(jnp.finfo(free.dtype).eps), np.asarray(free)
    best, lowest, idle = (free, jnp.zeros_like(free)), np.inf, 0

    with progress_bar("fit", "step", None, progress, steps.start) as bar:
        for number in steps:
            value, gradient, move, state = _step(objective, coordinates, optimizer, free, state)
            value, slope, stride = (float(value), np.asarray(gradient), np.asarray(move))
            if not (np.isfinite(value) and np.isfinite(slope).all()):
                what = "gradient" if np.isfinite(value) else "loss"
                if number == 0:
                    objective.explain(values, what)
                reason = f"the {what} turned NaN or infinite at step {number}"
                return Descent(*best, losses, f"{reason}; this is the best model before that", True)
            losses.append(value)
            # Within rounding, the later point is the better: the gradient led to it.
            if value <= lowest + 4 * eps * abs(value):
                best, lowest = (free, gradient), min(value, lowest)
            bar.set_postfix_str(f"loss {value:.8g}", refresh=False)
            bar.update()
            small = np.abs(stride).max() <= eps**0.6 * (1 + np.abs(free - first).max())
            idle = idle + 1 if small or abs(slope @ stride) <= negligible(value) else 0
            if idle >= patience:
                return Descent(*best, losses, "the steps stopped making progress", False)
            free = free + move
    return Descent(*best, losses, f"it reached max_steps={steps.stop}", False)


def conclude(reason: str | None) -> str:
    """Why the optimiser stopped, with a warning to the user unless it converged."""
    if reason is None:
        return "it reached a minimum"
    warnings.warn(
        f"The optimiser did not converge: {reason}. Try another start, more steps, fewer "
        "parameters or float64 (`jax_enable_x64`).",
        stacklevel=3,
    )
    return reason
