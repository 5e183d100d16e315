"""One step of the Kalman filter, and the joining of two. Each broadcasts over steps."""

from jaxtyping import Array, Float

from ..._numerics.linalg import Matrix, Vector, factor, identity, inverse, mm, mv, sandwich
from ..chain import Link
from ..coefficients import Discretised, Step

Moments = tuple[Vector, Matrix]
# How the next sample moves y_j's mean and covariance, and the covariance it leaves.
Update = tuple[Vector, Matrix, Matrix]
# The next filter, and this one with its link.
Advance = tuple[Moments, tuple[Moments, Link]]


def condition(cov: Matrix, J: Matrix) -> tuple[Matrix, Float[Array, "*batch l"]]:
    """(cov⁻¹ + J)⁻¹, and factors whose product is det(I + cov J).

    Nothing is subtracted, so the result stays positive however vague `cov` is.
    """
    if cov.shape[-1] == 1:
        growth = 1 + cov * J
        return cov / growth, growth[..., 0]
    prior = factor(cov)
    precision = identity(cov) * (1 / prior.pivots)[..., None]
    posterior = factor(precision + sandwich(prior.lower.mT, J))
    root = mm(prior.lower, posterior.lower_inverse.mT)
    scaled = root * (1 / posterior.pivots)[..., None, :]
    return mm(scaled, root.mT), prior.pivots * posterior.pivots


def update(now: Moments, step: Step) -> Update:
    """In information form, which serves a run of steps as well as one."""
    mean, cov = now
    updated, _ = condition(cov, step.J)
    return (mv(updated, step.eta - mv(step.J, mean)), -mm(mm(updated, step.J), cov), updated)


def update_by_gain(now: Moments, system: Discretised) -> Update:
    """The same for one step, factoring only a matrix of the effect's size."""
    (mean, cov), (_, H, surprise, variances, dt) = now, system
    dt = dt[..., None, None]
    seen = mm(H, cov)
    S = mm(seen, H.mT) * dt
    gain = factor(S + identity(S) * variances[..., None]).solve(seen).mT
    B = -mm(gain, seen) * dt
    # Joseph's correction: zero but for the rounding in cov + B, which it removes.
    error = mm(cov + B, H.mT) - gain * variances[..., None, :]
    updated = cov + B - mm(error, gain.mT) * dt
    a = mv(gain, surprise - mv(H, mean) * dt[..., 0])
    return a, B, (updated + updated.mT) / 2


def predict(now: Moments, change: Update, step: Step) -> Advance:
    """The next filter; and this one with its link, whose E is as yet only the
    covariance of y_j with y_{j+1}."""
    a, B, updated = change
    cross = mm(updated, step.A.mT)
    ahead = mv(step.A, now[0] + a) + step.b, mm(step.A, cross) + step.Q
    return ahead, (now, Link(cross, a, B))


def advance(now: Moments, step: Step) -> Advance:
    return predict(now, update(now, step), step)


def advance_by_gain(now: Moments, system: Discretised) -> Advance:
    return predict(now, update_by_gain(now, system), system.steps)


def join(first: Step, second: Step) -> Step:
    """Two runs of steps as one: the associative operator of the parallel filter."""
    damping = inverse(identity(first.Q) + mm(first.Q, second.J))
    forward, backward = mm(second.A, damping), mm(damping, first.A).mT
    return Step(
        A=mm(forward, first.A),
        b=mv(forward, first.b + mv(first.Q, second.eta)) + second.b,
        Q=mm(mm(forward, first.Q), second.A.mT) + second.Q,
        eta=mv(backward, second.eta - mv(second.J, first.b)) + first.eta,
        J=mm(mm(backward, second.J), first.A) + first.J,
    )


def unexplained(cov: Matrix, step: Step, E: Matrix) -> Matrix:
    """The covariance of y_j given y_{j+1}, in Joseph's form: a sum of positive terms."""
    updated, _ = condition(cov, step.J)
    return sandwich(identity(E) - mm(E, step.A), updated) + sandwich(E, step.Q)
