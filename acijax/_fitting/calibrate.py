"""Minimising any loss over a model's parameters."""

import warnings
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Float

from .._model import Model
from .._names import Names
from .descent import Descent, Minimiser, Objective
from .parameters import Parameters


class CalibrationResult(eqx.Module):
    """The best `model` found, the loss at each step, whether that model is a minimum,
    and the `reason` for stopping."""

    model: Model
    losses: Float[Array, " steps"]
    converged: bool = eqx.field(static=True)
    reason: str = eqx.field(static=True)


def calibrate(
    model: Model,
    loss: Callable[[Model], ArrayLike],
    *,
    parameters: Names,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = 500,
    progress: bool = True,
) -> CalibrationResult:
    """Minimise `loss(model)` over the named parameters, within their bounds.

    The loss is any differentiable scalar, such as the misfit of `aci` or `cir` to a
    target. `optimizer` is any Optax optimiser, and defaults to L-BFGS.
    """
    chosen = Parameters(model, parameters)
    chosen.check_start()
    objective = Objective(loss, chosen, chosen.bounds)
    minimiser, eps = Minimiser(objective, optimizer), float(jnp.finfo(float).eps)
    descent = minimiser.run(lambda value: eps**0.75 * abs(value), max_steps, progress)
    converged = not descent.broke and _at_minimum(minimiser, descent, eps)
    reason = conclude(descent, converged)
    return CalibrationResult(objective.model(descent.best), descent.losses, converged, reason)


def _at_minimum(minimiser: Minimiser, descent: Descent, eps: float) -> bool:
    """Whether the loss turns upward within a thousandth of the best point, going
    downhill, or is level to rounding. Neither depends on the loss's units."""
    gradient = np.asarray(descent.gradient, float)
    steepness, losses = np.linalg.norm(gradient), np.asarray(descent.losses)
    if steepness <= eps**0.6 * abs(losses.min()):
        return True
    downhill = -gradient / steepness
    # One coordinate pressed against its bound has no turn, but nothing left to gain.
    if steepness <= eps**0.6 * np.ptp(losses) and "progress" in descent.reason:
        return True
    return bool(minimiser.gradient(descent.best + 1e-3 * downhill) @ downhill > 0)


def conclude(descent: Descent, converged: bool) -> str:
    """The reason for stopping, with a warning to the user if it is a bad one."""
    if converged:
        return "it reached a minimum"
    warnings.warn(
        f"The optimiser did not converge: {descent.reason}. Try another start, more "
        "steps, fewer parameters or float64 (`jax_enable_x64`).",
        stacklevel=3,
    )
    return descent.reason
