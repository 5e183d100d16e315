"""Euler steps of the continuous-time equations of Andreou, Chen and Bollt (2026)."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._base.checks import Check, Findings
from .._base.names import listing
from .._divergences.relative_entropy import marginal_entropy
from .._inputs.gaussian import Gaussian
from .._numerics.linalg import Matrix, Vector, factor, identity, mm, mv, sandwich, total
from .base import Diagnosis, Posterior
from .chain import Chain, Link
from .closed_form import AbstractClosedForm, optional_point
from .coefficients import Coefficients, Step
from .kalman.step import Moments
from .question import Question


def filter_step(now: Moments, step: Step) -> Moments:
    """The filter equations. `step` already holds the gain's shared-noise part."""
    mean, cov = now
    flow = mm(step.A - identity(cov), cov)
    return (
        mv(step.A, mean) + step.b + mv(cov, step.eta - mv(step.J, mean)),
        cov + flow + flow.mT + step.Q - sandwich(cov, step.J),
    )


def smooth(filter: Gaussian, steps: Step) -> Gaussian:
    """The backward equations: coefficients and filter at j, smoother at j + 1."""
    pull = factor(filter.cov).solve(steps.Q).mT
    rate = steps.A - identity(pull) + pull
    offset = mv(pull, filter.mean) - steps.b

    def step(later: Moments, now: tuple[Matrix, Vector, Matrix]) -> tuple[Moments, Moments]:
        (mean, cov), (rate, offset, Q) = later, now
        flow = mm(rate, cov)
        earlier = mean - mv(rate, mean) + offset, cov - flow - flow.mT + Q
        return earlier, earlier

    end = filter.mean[-1], filter.cov[-1]
    return Gaussian(*lax.scan(step, end, (rate, offset, steps.Q), reverse=True)[1])


def online_links(
    c: Coefficients, filter: Gaussian, dx: Float[Array, "time k"], dt: Float[Array, " time"]
) -> Link:
    """E, F and the one-step corrections of the online smoother theorem."""
    sigma_x, sigma_y = c.sigma_x, c.sigma_y
    if sigma_x.ndim == 2:
        full = jax.vmap(jnp.diag)(jnp.concatenate([sigma_x, sigma_y], -1))
        sigma_x, sigma_y = jnp.split(full, [sigma_x.shape[-1]], axis=1)
    s_xx = factor(mm(sigma_x, sigma_x.mT))
    s_xy, s_yy = mm(sigma_x, sigma_y.mT), mm(sigma_y, sigma_y.mT)
    R, unit, dt = filter.cov, identity(filter.cov), dt[:, None, None]
    R_inverse = factor(R).solve(unit)

    G_x = c.lambda_x + mm(s_xy, R_inverse)
    G_y = c.lambda_y + mm(s_yy, R_inverse)
    H = mm(R_inverse, mm(c.lambda_y, R) + mm(R, c.lambda_y.mT) + s_yy)
    K = s_xx.solve(G_x)
    gain = mm(R, K.mT)  # the filter's Kalman gain
    KRK = mm(K, gain)
    E = unit + (mm(s_xy.mT, K) - G_y) * dt
    slow = mm(G_x.mT, KRK) - mm(mm(R_inverse, H.mT), gain) + mm(c.lambda_y.mT, K.mT)
    direct = s_xx.solve(c.lambda_x).mT + mm(c.lambda_x.mT, KRK) * dt
    F = -mm(R, K.mT + slow * dt - direct)

    innovation = dx - (mv(c.lambda_x, filter.mean) + c.f_x) * dt[:, 0]
    ahead = jnp.concatenate([R[1:], R[-1:]])
    kept = mm(E, unit + c.lambda_y * dt) + mm(F, c.lambda_x) * dt
    return Link(E, mv(mm(E, gain) + F, innovation), sandwich(E, ahead) - mm(kept, R))


def _indefinite(path: Gaussian) -> Bool[Array, " time"]:
    return ~(factor(path.cov).pivots > 0).all(1)


class KalmanBucy(AbstractClosedForm):
    """The published equations in Euler steps, which give the authors' numbers.

    It needs a fine step and a tight prior, and differs from `Kalman` by O(Δt). As in
    the authors' code, `smoother` and `value` come from the backward equations, while
    lags and CIR come from the online smoother.

    **Arguments:**

    - `linearize_at`: as for `Kalman`.
    """

    linearize_at: Float[Array, " #l"] | None = eqx.field(default=None, converter=optional_point)
    symmetric: ClassVar[bool] = False

    def filter(self, question: Question) -> Gaussian:
        prior, (_, system) = question.prior, self.system(question, question.increments)
        _, moments = lax.scan(
            lambda now, step: (filter_step(now, step), now), (prior.mean, prior.cov), system.steps
        )
        return Gaussian(*moments)

    def links(self, question: Question) -> tuple[Gaussian, Link, None, Findings]:
        data, filter = question.increments, self.filter(question)
        c, system = self.system(question, data)
        checks = self.checks(question, data, c, system, filter)
        checks.append(Check(_indefinite(filter), self.breakdown(question)))
        links = online_links(c, filter, data.dx, data.dt).only(data.dt > 0)
        return filter, links, None, Findings(checks, question.samples)

    def posterior(self, question: Question) -> tuple[Posterior, Diagnosis]:
        filter, links, _, findings = self.links(question)
        smoother = smooth(filter, self.system(question, question.increments)[1].steps)
        value = total(marginal_entropy(smoother, filter, len(question.roles.cause)))
        # The smoother runs backward, so its fault starts at the last bad sample.
        bad = _indefinite(smoother)
        onset = Check(bad & ~jnp.pad(bad[1:], (0, 1)), self.breakdown(question))
        chain = Chain.of(filter, links, symmetric=False)
        diagnosis = Diagnosis([findings, onset], [self.caution(question)])
        return Posterior(filter, smoother, value, chain), diagnosis

    def breakdown(self, question: Question) -> str:
        return (
            f"KalmanBucy's covariance of {listing(question.roles.unobserved)} went "
            "negative or overflowed {where}: its Euler step is unstable there. Use "
            "`Kalman()`, which stays positive, or a smaller step or a tighter prior."
        )
