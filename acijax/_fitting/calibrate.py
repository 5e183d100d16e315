"""Minimising any loss over a model's parameters."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._base.arrays import as_float, epsilon
from .._base.names import Names, listing
from .._inputs.model import Model
from .coordinates import Coordinates, start
from .descent import Descent, check_optimizer, conclude, descend
from .objective import Objective
from .parameters import Flat, Parameters

if TYPE_CHECKING:
    import optax


class CalibrationResult(eqx.Module):
    """The outcome of `calibrate`.

    - `model`: the best model found.
    - `losses`: the loss at each step.
    - `converged`, `reason`: whether that model is a minimum, and why the search stopped.
    """

    model: Model
    losses: Float[Array, " steps"]
    converged: bool = eqx.field(static=True)
    reason: str = eqx.field(static=True)


def calibrate(
    model: Model,
    loss: Callable[[Model], ArrayLike],
    *,
    parameters: Names,
    optimizer: "optax.GradientTransformation | None" = None,
    max_steps: int = 500,
    progress: bool = True,
) -> CalibrationResult:
    """Minimise `loss(model)` over the named parameters, within their bounds.

    **Arguments:**

    - `model`: holds the starting values, and the values of all other parameters.
    - `loss`: any differentiable function from a model to a scalar, such as the misfit of `aci` or
      `cir` to a target.
    - `parameters`: the names of the fields to estimate. A dotted path, such as "noise.x", picks
      part of one.
    - `optimizer`: any Optax optimiser. The default is L-BFGS.
    - `max_steps`: the most steps that the optimiser may take.
    - `progress`: whether to show a progress bar.
    """
    chosen = Parameters(model, parameters)
    chosen.check_start()
    check_optimizer(optimizer, max_steps)
    # Wrapped anew, so that a loss whose globals have changed is not taken from a cache.
    objective, eps = Objective(lambda model: loss(model), chosen), epsilon()
    coordinates, values = start(chosen, objective.evaluate)
    steps = range(max_steps)
    descent = descend(
        objective, coordinates, values, optimizer, lambda x: eps**0.75 * abs(x), steps, progress
    )
    doubt = descent.reason if descent.broke else _doubt(objective, coordinates, descent, eps)
    best = chosen.at(coordinates.constrain(descent.best))
    return CalibrationResult(best, as_float(descent.losses), doubt is None, conclude(doubt))


def _doubt(
    objective: Objective, coordinates: Coordinates, descent: Descent, eps: float
) -> str | None:
    """Why this is not a minimum, or `None` if a Newton step would move no parameter by a
    thousandth of its size.

    The curvature comes from differences of gradients, which also see a kink.
    """

    def gradient(free: Flat) -> tuple[np.ndarray, np.ndarray]:
        """In the parameters, and in the coordinates."""
        natural = objective.evaluate(coordinates.constrain(free))[1]
        return natural, natural * np.asarray(coordinates.slopes(free)[0])

    best, h = descent.best, max(1e-4, eps ** (1 / 3))
    around = np.array(
        [[gradient(best + side * e) for e in as_float(np.eye(len(best)))] for side in (h, -h)]
    )
    if not np.isfinite(around).all():
        return descent.reason
    if (flat := np.ravel(~around[:, :, 0].any((0, 1)))).any():
        names = listing([x for x, y in zip(objective.parameters.labels, flat, strict=True) if y])
        return (
            f"the loss has no slope in {names} here, so gradients cannot find its minimum "
            "(look for rounding, a comparison or a parameter that it does not use)"
        )
    hessian = (around[0, :, 1] - around[1, :, 1]) / (2 * h)
    bend, directions = np.linalg.eigh(hessian + hessian.T)
    bend, slope = bend / 2, directions.T @ np.asarray(descent.gradient, float)
    firmness = np.maximum(np.abs(bend), eps * np.abs(bend).max() + np.finfo(float).tiny ** 0.5)
    step = as_float(directions @ (slope / firmness).clip(-10, 10))
    here, there = coordinates.constrain(best), coordinates.constrain(best - step)
    size = np.where(objective.parameters.bounded, objective.parameters.sizes, 0)
    size = np.where(size > 0, size, coordinates.unit)
    settled = np.abs(there - here) <= 1e-3 * np.maximum(np.abs(here), 0.1 * size)
    return None if settled.all() and bend.min() >= -0.01 * np.abs(bend).max() else descent.reason
