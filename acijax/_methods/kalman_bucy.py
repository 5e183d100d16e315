"""Euler steps of the continuous-time equations of Andreou, Chen and Bollt (2026)."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._base.arrays import T
from .._base.checks import Check, Checks, FirstFailures, WarningCheck, not_finite
from .._base.names import listing
from .._inputs.gaussian import Gaussian
from .._numerics.filter_step import FilterElement, Moments
from .._numerics.linalg import Matrix, Vector, cholesky, factor, identity, mm, mv, sandwich
from .._numerics.smoother_step import SmootherElement
from .._posteriors.chain import Chain
from .._posteriors.gaussian import ChainPosterior
from .._problems.base import AbstractProblem
from .._problems.path.coefficients import Coefficients
from .._problems.path.problem import PathLinearisation
from .closed_form import AbstractClosedForm, Read, optional_point
from .requirements import require_path, singular_filter


def filter_step(now: Moments, step: FilterElement) -> Moments:
    """The filter equations. `step` already holds the gain's shared-noise part."""
    mean, cov = now
    flow = mm(step.A - identity(cov), cov)
    return (
        mv(step.A, mean) + step.b + mv(cov, step.eta - mv(step.J, mean)),
        cov + flow + flow.mT + step.Q - sandwich(cov, step.J),
    )


def smooth(filter: Gaussian, steps: FilterElement) -> Gaussian:
    """The backward equations: coefficients and filter at j, smoother at j + 1."""
    attraction = factor(filter.cov).solve(steps.Q).mT
    rate = steps.A - identity(attraction) + attraction
    offset = mv(attraction, filter.mean) - steps.b

    def step(later: Moments, now: tuple[Matrix, Vector, Matrix]) -> tuple[Moments, Moments]:
        (mean, cov), (rate, offset, Q) = later, now
        flow = mm(rate, cov)
        earlier = mean - mv(rate, mean) + offset, cov - flow - flow.mT + Q
        return earlier, earlier

    end = filter.mean[-1], filter.cov[-1]
    return Gaussian(*lax.scan(step, end, (rate, offset, steps.Q), reverse=True)[1])


def online_elements(
    c: Coefficients, filter: Gaussian, dx: Float[Array, "time k"], dt: Float[Array, " time"]
) -> SmootherElement:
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
    return SmootherElement(E, mv(mm(E, gain) + F, innovation), mm(kept, R) - sandwich(E, ahead))


def _indefinite(path: Gaussian) -> Bool[Array, " time"]:
    return ~(factor(path.cov).pivots > 0).all(1)


def _undamped(filter: Gaussian, steps: FilterElement) -> WarningCheck:
    """Without noise, a variance that falls forward in time grows backward, and so does
    the error of each Euler step."""
    pivots = factor(filter.cov).pivots
    noiseless = ~cholesky(steps.Q.sum(0)).free.all()
    return WarningCheck(
        jnp.where(noiseless, (lax.cummax(pivots) / pivots).max(), 0),
        100.0,
        "Some unobserved direction has no noise, and its variance falls {value:.2g}-fold. "
        "KalmanBucy's backward steps magnify their errors as much. Use `Kalman()`.",
    )


class KalmanBucy(AbstractClosedForm):
    """The published equations in Euler steps, which give the authors' numbers.

    It needs a fine step and a tight prior, and differs from `Kalman` by O(Δt). As in
    the authors' code, `smoother` and `value` come from the backward equations, while
    lags and CIR come from the online smoother.

    **Arguments:**

    - `linearize_at`: as for `Kalman`.
    """

    linearize_at: Float[Array, " #l"] | None = eqx.field(default=None, converter=optional_point)

    def _check_problem(self, problem: AbstractProblem) -> None:
        require_path(self, problem)

    def posterior(self, problem: AbstractProblem) -> tuple[ChainPosterior, Checks]:
        filter, linear, checks = self._forward(problem)
        focus, steps = problem.focus, linear.system.element
        smoother = smooth(filter, steps)
        measures = focus.measures(*focus.standardised(smoother, filter, definite=True))
        # The published online covariance of several variables is slightly asymmetric.
        focus = dataclasses.replace(focus, symmetric=len(problem.state) == 1)
        chain = Chain.from_elements(filter, _elements(linear, filter), focus, problem.plan)

        # The smoother runs backward, so its fault starts at the last bad sample.
        bad = _indefinite(smoother)
        checks.append(Check(bad & ~jnp.pad(bad[1:], (0, 1)), _breakdown(problem)))
        checks += [*problem.step_warnings(self.linearize_at), _undamped(filter, steps)]
        return ChainPosterior.of(chain, measures, backward_smoother=smoother), checks

    def _along_filter(self, problem: AbstractProblem, read: Read[T]) -> tuple[T, Checks]:
        filter, linear, checks = self._forward(problem)
        return read(linear, filter), checks

    def _online(self, problem: AbstractProblem) -> tuple[Gaussian, SmootherElement, Checks]:
        filter, linear, checks = self._forward(problem)
        return filter, _elements(linear, filter), checks

    def _forward(self, problem: AbstractProblem) -> tuple[Gaussian, PathLinearisation, Checks]:
        problem = require_path(self, problem)
        prior, linear = problem.prior, problem.linearise_ahead(self.linearize_at, problem.steps)
        _, moments = lax.scan(
            lambda now, step: (filter_step(now, step), now),
            (prior.mean, prior.cov),
            linear.system.element,
        )
        filter = Gaussian(*moments)
        checks = [
            *linear.checks(problem, filter),
            singular_filter(self, problem, filter.cov),
            Check(not_finite(filter.mean) | _indefinite(filter), _breakdown(problem)),
        ]
        return filter, linear, [FirstFailures(checks, problem.samples)]


def _elements(linear: PathLinearisation, filter: Gaussian) -> SmootherElement:
    steps = linear.steps
    return online_elements(linear.coefficients, filter, steps.dx, steps.dt).only(steps.dt > 0)


def _breakdown(problem: AbstractProblem) -> str:
    return (
        f"KalmanBucy's covariance of {listing(problem.state)} went "
        "negative or overflowed {where}: its Euler step is unstable there. Use "
        "`Kalman()`, which stays positive, or a smaller step or a tighter prior."
    )
