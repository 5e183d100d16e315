"""What the Hessian of a log-likelihood says about an estimate."""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base.arrays import as_float
from .coordinates import Coordinates
from .descent import Objective
from .parameters import Flat


class Curvature(NamedTuple):
    covariance: Float[np.ndarray, "p p"]  # infinite where `unidentified`
    unidentified: Bool[np.ndarray, " p"]
    pressed: Bool[np.ndarray, " p"]  # held back by a bound
    gain: float  # the log-likelihood that a Newton step would add
    firmness: Float[np.ndarray, " p"]  # the size of the curvature along each coordinate


@eqx.filter_jit
def _along(
    objective: Objective, values: Flat, direction: Flat
) -> tuple[Float[Array, ""], Flat, Flat]:
    (value, gradient), (_, column) = jax.jvp(
        jax.value_and_grad(lambda x: objective(x)), (values,), (direction,)
    )
    return value, gradient, column


def value_and_gradient(objective: Objective, values: Flat) -> tuple[Float[Array, ""], Flat]:
    """By the code that gives the Hessian, so that nothing more is compiled."""
    return _along(objective, values, values)[:2]


def curvature(objective: Objective, coordinates: Coordinates, free: Flat) -> Curvature:
    values = coordinates.constrain(free)
    slope, bend = (np.array(x, float) for x in coordinates.slopes(free))
    # Along steps of the parameters' own sizes, so that float32 holds the products.
    size = np.where(slope != 0, slope, 1)
    _, gradients, columns = zip(
        *(_along(objective, values, e) for e in as_float(np.diag(size))), strict=True
    )
    gradient, hessian = np.array(gradients[0], float), np.array(columns, float) / size[:, None]
    hessian, count = (hessian + hessian.T) / 2, len(values)
    if not np.isfinite(hessian).all():
        return Curvature(
            np.full((count, count), np.inf),
            np.ones(count, bool),
            np.zeros(count, bool),
            np.inf,
            np.zeros(count),
        )
    tolerance = max(1e-5, float(np.finfo(values.dtype).eps) ** 0.5)
    covariance, flat, _ = _invert(hessian, tolerance)

    # Convergence is judged in the unbounded coordinates, where a bound is a minimum too.
    unbounded = hessian * np.outer(slope, slope) + np.diag(gradient * bend)
    inverse, _, saddle = _invert(unbounded, tolerance)
    gain = np.inf if saddle else (gradient * slope) @ inverse @ (gradient * slope) / 2
    pressed = (gradient * bend > np.abs(np.diag(hessian)) * slope**2) & ~flat
    covariance[np.ix_(flat, flat)] = np.inf
    return Curvature(covariance, flat, pressed, float(gain), np.abs(np.diag(unbounded)))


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
