"""The Kalman filter of one unobserved variable, as two minimal loops.

Each loop carries one number through the shortest possible chain of operations, and
everything else is vectorised outside them.
"""

from jax import lax
from jaxtyping import Array, Float

from .._coefficients import Step
from .._linalg import Matrix, Vector

Moments = tuple[Vector, Matrix]


def scalar_filter(start: Moments, steps: Step) -> tuple[Moments, Moments]:
    """The filter after all the steps, and before each."""
    A, b, Q, eta, J = (x.reshape(-1) for x in steps)

    def riccati(R: Float[Array, ""], step: tuple[Array, ...]) -> tuple[Array, Array]:
        slope, Q, J = step
        return (slope * R + Q) / (J * R + 1), R

    def affine(mean: Float[Array, ""], step: tuple[Array, ...]) -> tuple[Array, Array]:
        return step[0] * mean + step[1], mean

    last_R, R = lax.scan(riccati, start[1][0, 0], (A * A + Q * J, Q, J))
    kept = A / (J * R + 1)
    last_mean, mean = lax.scan(affine, start[0][0], (kept, kept * R * eta + b))
    return (last_mean[None], last_R[None, None]), (mean[:, None], R[:, None, None])
