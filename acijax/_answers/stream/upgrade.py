"""The window of a stream that was saved in format 1, as today's."""

import jax
import jax.numpy as jnp
import numpy as np

from ..._base.arrays import as_float, numbers_of
from ..._inputs.gaussian import Gaussian
from ..._numerics.filter_step import FilterElement
from ..._numerics.linalg import Matrix, mm, mv, sandwich, semidefinite_inverse
from ..._numerics.smoother_step import SmootherElement
from .fixed_lag import Steps


def upgraded(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Format 1 held smoother elements in the gain form for every method, with B negative, and
    for `Kalman` the covariance of each step's start given its end."""

    def old(name: str) -> jax.Array:
        return as_float(arrays[f"state.steps.{name}"])

    filter = Gaussian(old("filter.mean"), old("filter.cov"))
    moves = SmootherElement(old("links.E"), old("links.a"), -old("links.B"))
    if "state.steps.unexplained" in arrays:
        moves = _forward(moves, old("unexplained"), filter)
    return arrays | numbers_of({"state": {"steps": Steps(moves, old("dt"), filter)}})


def _forward(element: SmootherElement, unexplained: Matrix, end: Gaussian) -> FilterElement:
    """The steps that give these elements. The first has no filter before it, and is never used."""
    mean, R = jax.tree.map(lambda x: jnp.concatenate([x[:1], x[:-1]]), (end.mean, end.cov))
    U = unexplained + sandwich(element.transfer, end.cov)
    precision = semidefinite_inverse(U)
    J = mm(mm(precision, element.B), semidefinite_inverse(R))
    A, J = mm(mm(end.cov, element.transfer.mT), precision), (J + J.mT) / 2
    b, eta = end.mean - mv(A, mean + element.a), mv(J, mean) + mv(precision, element.a)
    return FilterElement(A, b, end.cov - sandwich(A, U), eta, J)
