"""Tapers that keep a small ensemble from trusting distant correlations."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._base.arrays import as_float, is_eager, is_traced
from ..._inputs.field import fields_of
from ..._numerics.linalg import mm
from ..._problems.large import LargeProblem


def gaspari_cohn(distances: Any, radius: Any) -> Float[Array, "..."]:
    """The taper of Gaspari and Cohn (1999): 1 at distance 0, and 0 from twice `radius`.

    Applied to the distances between a model's variables, it gives a `localization`.
    """
    radius = as_float(radius, "`radius`")
    if not is_traced(radius) and not (radius > 0).all():
        raise ValueError(f"`radius` must be positive, not {radius}.")
    r = jnp.abs(as_float(distances, "`distances`")) / radius
    inner = 1 + r**2 * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    r = jnp.clip(r, 1, 2)
    outer = (2 - r) ** 4 * (r**2 + 2 * r - 1 / 2) / (12 * r)
    return jnp.where(r > 1, outer, inner)


class Patches(NamedTuple):
    """For each effect, the variables and sensors that its sample moves, and by how much."""

    rows: Int[Array, "k near"]
    tapers: Float[Array, "k near"]

    @classmethod
    def from_matrix(cls, taper: Float[Array, "n n"], problem: LargeProblem) -> "Patches":
        # A sensor lies at the variable that is nearest to all that it reads.
        places, effects = _places(problem, mm(_read_by_sensors(problem), taper).argmax(1))
        rows = jnp.tile(jnp.arange(len(places)), (len(effects), 1))
        return cls(rows, taper[effects][:, places])

    @classmethod
    def within(cls, radius: float, problem: LargeProblem) -> "Patches":
        from scipy.spatial import KDTree

        if not is_eager():
            raise ValueError(
                "The neighbours within a `radius` are found outside `jit`, `vmap` and `grad`. Make "
                "this call there, or give `Ensemble` a `localization`."
            )
        points, periods = _positions(problem)
        turns = np.asarray(_read_by_sensors(problem)) @ np.exp(2j * np.pi * points / periods)
        centres = np.angle(turns) / (2 * np.pi) * periods % periods
        nearest = KDTree(points, boxsize=periods).query(centres % periods)[1]
        places, effects = map(np.array, _places(problem, jnp.asarray(nearest)))
        tree = KDTree(points[places], boxsize=periods)
        most = tree.query_ball_point(points[effects], 2 * radius, return_length=True).max()
        distances, rows = tree.query(points[effects], range(1, most + 1))  # pyright: ignore[reportArgumentType]
        return cls(jnp.asarray(rows), gaspari_cohn(distances, radius))


def _read_by_sensors(problem: LargeProblem) -> Float[Array, "sensors n"]:
    """How strongly each reads each variable."""
    if not problem.sensors:
        return jnp.zeros((0, problem.size))
    z = problem.prior.mean + problem.prior.std * jnp.sin(1.0 + jnp.arange(problem.size))
    return jnp.abs(jax.jacrev(lambda z: problem.sensor_readings(0, z))(z))


def _places(
    problem: LargeProblem, of_sensors: Int[Array, " sensors"]
) -> tuple[Int[Array, " n+sensors"], Int[Array, " k"]]:
    """The variable at which each variable and sensor lies, and at which each effect does."""
    return jnp.append(jnp.arange(problem.size), of_sensors), jnp.append(problem.places, of_sensors)


def _positions(problem: LargeProblem) -> tuple[Float[np.ndarray, "n dims"], np.ndarray]:
    """Of each variable, from zero up; and the period of each axis, which is vast if it has none."""
    fields = fields_of(problem.model)
    grids = {(field.dims, field.periodic) for field in fields}
    if len(grids) != 1 or sum(field.size for field in fields) != problem.size:
        raise ValueError(
            "A `radius` needs a place for every variable. Give the model `fields` that hold them "
            "all and have the same axes, or give `Ensemble` a `localization`."
        )
    first = next(iter(fields))
    points = np.zeros((problem.size, len(first.dims)))
    for field, place in fields.items():
        points[place] = np.stack(np.meshgrid(*field.axes, indexing="ij"), -1).reshape(
            field.size, -1
        )
    points, spans = points - points.min(0), np.array([np.ptp(axis) for axis in first.axes])
    wrapped = spans * np.array(first.shape) / (np.array(first.shape) - 1)
    periods = np.where(np.isin(first.dims, first.periodic), wrapped, 4 * points.max(0))
    return points % periods, periods
