"""What the Hessian of a log-likelihood says about an estimate."""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._base.arrays import as_float, epsilon
from .._execution.devices import for_threads
from .._execution.execute import execute
from .coordinates import Coordinates
from .objective import Objective
from .parameters import Flat


class Curvature(NamedTuple):
    covariance: Float[np.ndarray, "p p"]  # infinite where `unidentified`
    unidentified: Bool[np.ndarray, " p"]
    at_bound: Bool[np.ndarray, " p"]  # held back by a bound
    gain: float  # the log-likelihood that a Newton step would add
    hessian: Float[np.ndarray, "p p"]  # in the unbounded coordinates


def flatness() -> float:
    """The curvature below which a direction is flat, where each parameter's own is 1."""
    return max(1e-5, epsilon() ** 0.5)


def _product(objective: Objective, values: Flat, direction: Flat) -> Flat:
    return jax.jvp(jax.grad(lambda x: objective(x)), (values,), (direction,))[1]


def _column(
    objective: Objective, values: Flat, gradient: Float[np.ndarray, " p"], i: int, size: float
) -> Float[np.ndarray, " p"]:
    """Of the Hessian, for a parameter whose scale is about `size`.

    In float64 a difference of gradients is good to six digits, and saves compiling a
    program three times the gradient's size.
    """
    along = np.eye(len(values))[i]
    if values.dtype != np.float64:
        return (
            np.asarray(execute(_product, None, objective, values, as_float(size * along)), float)
            / size
        )
    lower, upper = objective.parameters.bounds
    here = np.asarray(values)
    room = max(upper[i] - here[i], lower[i] - here[i], key=abs)
    step = abs(size) * 1e-6
    longest = min(abs(size) * 1e10, abs(room) / 2)
    while True:  # until it is 1e-7 of a standard error, and so clear of rounding
        move = np.copysign(min(step, longest), room)
        change = objective.evaluate(here + move * along)[1] - gradient
        if step >= longest or not abs(change[i] * move) < 1e-14:
            return change / move
        step *= 100


def curvature(
    objective: Objective, coordinates: Coordinates, free: Flat, threads: int
) -> Curvature:
    values = coordinates.constrain(free)
    count = len(free)
    slope, second_derivative = (np.array(x, float) for x in coordinates.slopes(free))
    gradient = objective.evaluate(values)[1]
    column = for_threads(lambda i: _column(objective, values, gradient, i, float(slope[i]) or 1))
    with ThreadPoolExecutor(threads) as pool:
        hessian = np.array([*(pool.map if threads > 1 else map)(column, range(count))])
    hessian = (hessian + hessian.T) / 2
    if not np.isfinite(hessian).all():
        return Curvature(
            np.full((count, count), np.inf),
            np.ones(count, bool),
            np.zeros(count, bool),
            np.inf,
            np.zeros((count, count)),
        )
    tolerance = flatness()
    covariance, flat, _ = _invert(hessian, tolerance)

    # Convergence is judged in the unbounded coordinates, where a bound is a minimum too.
    unbounded = hessian * np.outer(slope, slope) + np.diag(gradient * second_derivative)
    inverse, _, saddle = _invert(unbounded, tolerance)
    gain = np.inf if saddle else (gradient * slope) @ inverse @ (gradient * slope) / 2
    at_bound = (gradient * second_derivative > np.abs(np.diag(hessian)) * slope**2) & ~flat
    covariance[np.ix_(flat, flat)] = np.inf
    return Curvature(covariance, flat, at_bound, float(gain), unbounded)


def conditioned(
    coordinates: Coordinates, estimate: Curvature, bounded: Bool[np.ndarray, " p"], *, first: bool
) -> tuple[Coordinates, Float[np.ndarray, "p p"]]:
    """Coordinates in units of the standard errors, and directions in them along which the
    curvature is about 1. At `first`, little curvature may only mean a poor start, so
    no unit grows."""
    diagonal = np.abs(np.diag(estimate.hessian))
    old = np.asarray(coordinates.unit)
    unit = old / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    unit = np.minimum(unit, np.where(bounded, 1, old if first else np.inf))
    eigenvalues, eigenvectors = np.linalg.eigh(estimate.hessian * np.outer(unit / old, unit / old))
    return coordinates.with_unit(unit), eigenvectors / np.sqrt(
        np.maximum(np.abs(eigenvalues), 0.01)
    )


def _invert(
    hessian: Float[np.ndarray, "p p"], tolerance: float
) -> tuple[Float[np.ndarray, "p p"], Bool[np.ndarray, " p"], bool]:
    """The inverse on the directions that curve upward, the parameters that take part in
    the others, and whether any curves downward. Units are scaled out first."""
    scale = np.sqrt(np.abs(np.diag(hessian)))
    scale = 1 / np.where(scale > 0, scale, 1)
    eigenvalues, eigenvectors = np.linalg.eigh(hessian * np.outer(scale, scale))
    positive = eigenvalues > tolerance
    root = scale[:, None] * eigenvectors[:, positive] / np.sqrt(eigenvalues[positive])
    flat = (eigenvectors[:, ~positive] ** 2).sum(1) > 1e-3
    return root @ root.T, flat, bool(eigenvalues.min() < -0.01)
