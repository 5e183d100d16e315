"""What the Hessian of a log-likelihood says about an estimate."""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float

from .._base.arrays import as_float
from .descent import Objective
from .parameters import Flat


class Curvature(NamedTuple):
    covariance: Float[np.ndarray, "p p"]  # infinite where `unidentified`
    unidentified: Bool[np.ndarray, " p"]
    pressed: Bool[np.ndarray, " p"]  # held back by a bound
    gain: float  # the log-likelihood that a Newton step would add


@eqx.filter_jit
def _column(objective: Objective, values: Flat, direction: Flat) -> tuple[Flat, Flat]:
    return jax.jvp(jax.grad(lambda x: objective.natural(x)), (values,), (direction,))


def curvature(objective: Objective, free: Flat) -> Curvature:
    values = objective.bounds.constrain(free)
    basis = as_float(np.eye(len(values)))
    gradients, columns = zip(*(_column(objective, values, e) for e in basis), strict=True)
    gradient, hessian = np.array(gradients[0], float), np.array(columns, float)
    hessian, size = (hessian + hessian.T) / 2, len(values)
    if not np.isfinite(hessian).all():
        return Curvature(
            np.full((size, size), np.inf), np.ones(size, bool), np.zeros(size, bool), np.inf
        )
    tolerance = max(1e-5, float(np.finfo(values.dtype).eps) ** 0.5)
    covariance, flat, _ = _invert(hessian, tolerance)

    # Convergence is judged in the unbounded coordinates, where a bound is a minimum too.
    slope, bend = (np.array(x, float) for x in objective.bounds.slopes(free))
    unbounded = hessian * np.outer(slope, slope) + np.diag(gradient * bend)
    inverse, _, saddle = _invert(unbounded, tolerance)
    gain = np.inf if saddle else (gradient * slope) @ inverse @ (gradient * slope) / 2
    pressed = (gradient * bend > np.abs(np.diag(hessian)) * slope**2) & ~flat
    covariance[np.ix_(flat, flat)] = np.inf
    return Curvature(covariance, flat, pressed, float(gain))


def _invert(
    hessian: Float[np.ndarray, "p p"], tolerance: float
) -> tuple[Float[np.ndarray, "p p"], Bool[np.ndarray, " p"], bool]:
    """The inverse on the directions that curve upward, the parameters that take part in
    the others, and whether any curves downward. Units are scaled out first."""
    scale = np.sqrt(np.abs(np.diag(hessian)))
    scale = 1 / np.where(scale > 0, scale, 1)
    strength, directions = np.linalg.eigh(hessian * np.outer(scale, scale))
    firm = strength > tolerance
    root = scale[:, None] * directions[:, firm] / np.sqrt(strength[firm])
    flat = (directions[:, ~firm] ** 2).sum(1) > 1e-3
    return root @ root.T, flat, bool(strength.min() < -0.01)
