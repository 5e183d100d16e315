"""One step of the Kalman filter, and the joining of two. Each broadcasts over steps.

Nothing here factors or inverts the filter's covariance R, which may be singular.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .linalg import (
    Factors,
    Matrix,
    Vector,
    cholesky,
    diagonal,
    factor,
    identity,
    inverse,
    mm,
    mv,
    sandwich,
    sum_last,
    with_diagonal,
)
from .smoother_step import LowRankElement, SmootherElement

Moments = tuple[Vector, Matrix]


class FilterElement(NamedTuple):
    """What a step, or a run of steps, says about y at its start and at its end.

    The data have likelihood exp(eta·y - y·J y / 2) in the first y. Given them, the
    last is A y + b plus noise of covariance Q.
    """

    A: Matrix
    b: Vector
    Q: Matrix
    eta: Vector
    J: Matrix

    @classmethod
    def idle(cls, like: Float[Array, "l l"]) -> "FilterElement":
        """A step of zero length."""
        zero = jnp.zeros_like(like)
        return cls(identity(like), zero[0], zero, zero[0], zero)


class LinearStep(NamedTuple):
    """A step of a linear Gaussian system, as an `element` and as the data behind it:

        observation = H y dt + independent noises of `variances` dt.

    The data are `None` if the step is known only by its element.
    """

    element: FilterElement
    H: Float[Array, "*time k l"]
    observation: Float[Array, "*time k"]
    variances: Float[Array, "*time k"]
    dt: Float[Array, "*time"]

    @classmethod
    def of_element(cls, element: FilterElement) -> "LinearStep":
        return cls(element, None, None, None, None)  # pyright: ignore[reportArgumentType]

    @property
    def has_data(self) -> bool:
        return self.H is not None

    @property
    def information(self) -> Vector:
        """The diagonal of J."""
        if not self.has_data:
            return diagonal(self.element.J)
        return sum_last(self.H.mT**2 / self.variances[..., None, :]) * self.dt[..., None]


class Conditioned(NamedTuple):
    """What information J does to a covariance R."""

    U: Matrix  # the covariance that is left, R W
    W: Matrix  # (I + J R)⁻¹
    B: Matrix  # W J
    log_growth: Float[Array, "*batch"]  # log det(I + J R)


class Gain(NamedTuple):
    """For data with information J = Hᵀ diag(variances)⁻¹ H dt."""

    gain: Matrix  # Kalman's: R Hᵀ S⁻¹
    S: Factors  # of H R Hᵀ dt + diag(variances)


def observe(R: Matrix, H: Matrix, variances: Vector, dt: Matrix) -> tuple[Matrix, Gain]:
    """U and the gain, by factoring a matrix with a row for each of H's."""
    seen = mm(H, R)
    S = factor(with_diagonal(mm(seen, H.mT) * dt, variances))
    gain = S.solve(seen).mT
    U = R - mm(gain, seen) * dt
    # Joseph's correction: zero but for the rounding in that difference, which it removes.
    U = U - mm(mm(U, H.mT) - gain * variances[..., None, :], gain.mT) * dt
    return (U + U.mT) / 2, Gain(gain, S)


def condition(R: Matrix, J: Matrix) -> Conditioned:
    """For any R and J that are semi-definite."""
    if R.shape[-1] > 1:
        return _condition(R, J)
    growth = 1 + R * J
    return Conditioned(R / growth, 1 / growth, J / growth, jnp.log(growth[..., 0, 0]))


@jax.custom_jvp
def _condition(R: Matrix, J: Matrix) -> Conditioned:
    H = cholesky(J).root.mT
    U, (gain, S) = observe(R, H, jnp.ones_like(J[..., 0]), jnp.ones((), J.dtype))
    W = identity(R) - mm(H.mT, gain.mT)
    return Conditioned(U, W, mm(H.mT, S.solve(H)), sum_last(jnp.log(S.pivots)))


@_condition.defjvp
def _(
    primals: tuple[Matrix, Matrix], tangents: tuple[Matrix, Matrix]
) -> tuple[Conditioned, Conditioned]:
    # A root of J has no derivative where J is singular, as it is when a coupling is zero.
    (U, W, B, _), (dR, dJ) = (conditioned := _condition(*primals)), tangents
    return conditioned, Conditioned(
        sandwich(W.mT, dR) - sandwich(U, dJ),
        -mm(mm(W, dJ), U) - mm(mm(B, dR), W),
        sandwich(W, dJ) - sandwich(B, dR),
        sum_last(sum_last(B * dR + U * dJ)),
    )


def advance(now: Moments, step: FilterElement) -> tuple[Moments, SmootherElement]:
    """The next filter, and the smoother's element. `step` may stand for a run of steps."""
    (U, W, B, _), score = condition(now[1], step.J), step.eta - mv(step.J, now[0])
    return predict(now[0] + mv(U, score), U, step), SmootherElement(
        mm(W, step.A.mT), mv(W, score), B
    )


def advance_by_gain(now: Moments, system: LinearStep) -> tuple[Moments, tuple[Gain, Vector]]:
    """The next filter after one step, factoring only a matrix of the effect's size. Also
    gives the gain and the innovation, for `element_by_gain`."""
    step, H, observation, variances, dt = system
    U, gain = observe(now[1], H, variances, dt[..., None, None])
    innovation = observation - mv(H, now[0]) * dt[..., None]
    return predict(now[0] + mv(gain.gain, innovation), U, step), (gain, innovation)


def element_by_gain(gain: Gain, innovation: Vector, system: LinearStep) -> SmootherElement:
    unmixed = mm(gain.S.lower_inverse, system.H)
    weighted = unmixed.mT / gain.S.pivots[..., None, :]
    a, B = (
        mv(weighted, mv(gain.S.lower_inverse, innovation)),
        mm(weighted * system.dt[..., None, None], unmixed),
    )
    A, H = system.element.A, system.H * system.dt[..., None, None]
    return SmootherElement(A.mT - mm(H.mT, mm(gain.gain.mT, A.mT)), a, B)


def low_rank_element(gain: Gain, innovation: Vector, system: LinearStep) -> LowRankElement:
    """The same element, with B left as its root."""
    transfer, a, _ = element_by_gain(gain, innovation, system)
    return LowRankElement(transfer, a, scaled_root(mm(gain.S.whiten, system.H), system.dt))


def scaled_root(whitened: Matrix, dt: Float[Array, "*time"]) -> Matrix:
    """The root of B, from H whitened by the innovation. It has a derivative at an empty step."""
    weight = jnp.sqrt(jnp.where(dt > 0, dt, 1)) * (dt > 0)
    return whitened * weight[..., None, None]


def next_filter(now: Moments, system: LinearStep) -> Moments:
    """By the gain if the step has its data."""
    if system.has_data:
        return advance_by_gain(now, system)[0]
    return advance(now, system.element)[0]


def predict(mean: Vector, U: Matrix, step: FilterElement) -> Moments:
    return mv(step.A, mean) + step.b, mm(step.A, mm(U, step.A.mT)) + step.Q


def mirrored(step: FilterElement) -> FilterElement:
    """The step that takes the likelihood exp(h·y - y·K y / 2) of later data one sample
    back, as if (h, K) were a filter: noise and information change places."""
    return FilterElement(step.A.mT, step.eta, step.J, -step.b, step.Q)


def two_filter(now: Moments, later: Moments) -> tuple[Moments, Vector, Matrix]:
    """The smoother and the adjoint, from the filter and that likelihood. No covariance
    is found as a difference, so the filter may be as vague as it likes."""
    (mean, R), (h, K) = now, later
    U, W, B, _ = condition(R, K)
    score = h - mv(K, mean)
    return (mean + mv(U, score), U), mv(W, score), B


def join(first: FilterElement, second: FilterElement) -> FilterElement:
    """Two runs of steps as one: the associative operator of the parallel filter."""
    damping = inverse(identity(first.Q) + mm(first.Q, second.J))
    forward, backward = mm(second.A, damping), mm(damping, first.A).mT
    return FilterElement(
        A=mm(forward, first.A),
        b=mv(forward, first.b + mv(first.Q, second.eta)) + second.b,
        Q=mm(mm(forward, first.Q), second.A.mT) + second.Q,
        eta=mv(backward, second.eta - mv(second.J, first.b)) + first.eta,
        J=mm(mm(backward, second.J), first.A) + first.J,
    )
