"""Minimising any loss over a model's parameters."""

import warnings
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Float

from .._base.arrays import as_float
from .._base.names import Names
from .._inputs.model import Model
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
    # Wrapped anew, so that a loss whose globals have changed is not taken from a cache.
    objective = Objective(lambda model: loss(model), chosen, chosen.bounds)
    minimiser, eps = Minimiser(objective, optimizer), float(jnp.finfo(float).eps)
    descent = minimiser.run(lambda value: eps**0.75 * abs(value), max_steps, progress)
    converged = not descent.broke and _at_minimum(minimiser, descent, eps)
    reason = conclude(descent, converged)
    return CalibrationResult(objective.model(descent.best), descent.losses, converged, reason)


def _at_minimum(minimiser: Minimiser, descent: Descent, eps: float) -> bool:
    """Whether a Newton step would move no parameter by a thousandth of its size.

    The curvature comes from differences of gradients, which also see a kink.
    """
    bounds, best, h = minimiser.objective.bounds, descent.best, max(1e-4, eps ** (1 / 3))
    columns = [
        minimiser.gradient(best + h * e) - minimiser.gradient(best - h * e)
        for e in as_float(np.eye(len(best)))
    ]
    hessian, gradient = np.array(columns, float) / (2 * h), np.asarray(descent.gradient, float)
    if not np.isfinite(hessian).all():
        return False
    bend, directions = np.linalg.eigh(hessian + hessian.T)
    bend, slope = bend / 2, directions.T @ gradient
    firmness = np.maximum(np.abs(bend), eps * np.abs(bend).max() + np.finfo(float).tiny ** 0.5)
    step = directions @ (slope / firmness).clip(-10, 10)
    here, there = bounds.constrain(best), bounds.constrain(best - step)
    settled = jnp.abs(there - here) <= 1e-3 * jnp.maximum(jnp.abs(here), 0.1 * bounds.unit)
    return bool(settled.all() and bend.min() >= -0.01 * np.abs(bend).max())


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
