"""The optimisation loop that `fit` and `calibrate` share."""

from collections.abc import Callable
from typing import Any, NamedTuple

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
from .parameters import Bounds, Flat, Parameters

_LBFGS = optax.lbfgs(memory_size=30)


class Objective(eqx.Module):
    """A loss as a function of the parameters. It is NaN where a check fails, so that a
    line search can back away from a model that does not run."""

    loss: Callable[[Model], Any]
    parameters: Parameters
    bounds: Bounds

    def natural(self, values: Flat) -> Float[Array, ""]:
        with collecting() as passed:
            value = self.loss(self.parameters.at(values))
        if not eqx.is_array_like(value) or jnp.shape(value) != () or jnp.iscomplexobj(value):
            found = f"shape {value.shape}" if eqx.is_array(value) else type(value).__name__
            raise ValueError(
                f"The loss must return one real scalar, not {found}. Reduce it, as with `jnp.mean`."
            )
        return jnp.where(jnp.array([True, *passed]).all(), jnp.asarray(value, float), jnp.nan)

    def __call__(self, free: Flat) -> Float[Array, ""]:
        return self.natural(self.bounds.constrain(free))

    def model(self, free: Flat) -> Model:
        return self.parameters.at(self.bounds.constrain(free))


class Descent(NamedTuple):
    best: Flat  # in unbounded coordinates
    gradient: Flat
    losses: Float[Array, " steps"]
    reason: str
    broke: bool


@eqx.filter_jit
def _step(
    objective: Objective, optimizer: optax.GradientTransformation, free: Flat, state: Any
) -> tuple[Float[Array, ""], Flat, Flat, Any]:
    """The loss and its gradient at `free`, then the optimiser's move and new state."""

    def loss(free: Flat) -> Float[Array, ""]:
        return objective(free)

    if all(optax.tree.get(state, key) is not None for key in ("value", "grad")):
        # A line search has been here already.
        value, gradient = optax.value_and_grad_from_state(loss)(free, state=state)
    else:
        value, gradient = jax.value_and_grad(loss)(free)
    move, state = optax.with_extra_args_support(optimizer).update(
        gradient, state, free, value=value, grad=gradient, value_fn=loss
    )
    return value, gradient, move, state  # pyright: ignore[reportReturnType]


class Minimiser:
    """Runs an optimiser until its steps stop gaining more than `negligible(loss)`."""

    def __init__(self, objective: Objective, optimizer: optax.GradientTransformation | None):
        if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
            raise ValueError(
                f"`optimizer` must be from Optax, as in `optax.adam(0.05)`, not {optimizer!r}."
            )
        self.objective, self.optimizer = objective, optimizer or _LBFGS
        self.patience = 2 if optimizer is None else 20

    def _fresh(self, free: Flat) -> Any:
        # Weakly typed entries would have the step compiled a second time.
        return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), self.optimizer.init(free))

    def gradient(self, free: Flat) -> Flat:
        return _step(self.objective, self.optimizer, free, self._fresh(free))[1]

    def run(self, negligible: Callable[[float], float], max_steps: int, progress: bool) -> Descent:
        objective, max_steps = self.objective, as_count(max_steps, "max_steps", least=1)
        free = objective.bounds.release(objective.parameters.values)
        state, eps = self._fresh(free), float(jnp.finfo(free.dtype).eps)
        losses: list[float] = []
        best, lowest, idle = (free, jnp.zeros_like(free)), np.inf, 0

        def stop(reason: str, broke: bool = False) -> Descent:
            return Descent(*best, jnp.asarray(np.array(losses)), reason, broke)

        with progress_bar("fit", "step", None, progress) as bar:
            for number in range(max_steps):
                value, gradient, move, state = _step(objective, self.optimizer, free, state)
                value, slope, stride = (float(value), np.asarray(gradient), np.asarray(move))
                if not (np.isfinite(value) and np.isfinite(slope).all()):
                    what = "gradient" if np.isfinite(value) else "loss"
                    if number == 0:
                        objective.loss(objective.model(free))  # raises if it can say why
                        raise ValueError(
                            f"The {what} is not finite (NaN or infinity) at the starting "
                            "parameters. Start elsewhere, or look for a root, logarithm "
                            "or division at zero in the model or the loss."
                        )
                    reason = f"the {what} turned NaN or infinite at step {number}"
                    return stop(f"{reason}; this is the best model before that", True)
                losses.append(value)
                # Within rounding, the later point is the better: the gradient led to it.
                if value <= lowest + 4 * eps * abs(value):
                    best, lowest = (free, gradient), min(value, lowest)
                bar.set_postfix_str(f"loss {value:.8g}", refresh=False)
                bar.update()
                small = np.abs(stride).max() <= eps**0.6 * (1 + np.abs(free).max())
                idle = idle + 1 if small or abs(slope @ stride) <= negligible(value) else 0
                if idle >= self.patience:
                    return stop("the steps stopped making progress")
                free = free + move
        return stop(f"it reached max_steps={max_steps}")
