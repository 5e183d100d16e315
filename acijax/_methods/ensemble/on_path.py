"""The filter for a fine record, which yields the chain."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ..._base.checks import Check, Checks, not_finite
from ..._base.names import listing
from ..._inputs.gaussian import Gaussian
from ..._numerics.linalg import Matrix, diagonal, dot, factor, mm, mv, take
from ..._numerics.smoother_step import SmootherElement
from ..._problems.path.coefficients import noise_checks
from ..._problems.path.equations import Increments, weighted_innovation
from ..._problems.path.problem import PathProblem
from ..requirements import singular_filter
from .serial import centred

if TYPE_CHECKING:
    from .method import Ensemble

Members = Float[Array, "members l"]


class Tapers(NamedTuple):
    """The localisation's blocks, for the unobserved variables y and the effect x."""

    yy: Matrix | float
    xy: Matrix | float
    xx: Matrix | float


def _anomalies(x: Float[Array, "members n"]) -> Float[Array, "members n"]:
    """Departures from the mean, scaled so that their products are covariances."""
    return centred(x.T).T / math.sqrt(len(x) - 1)


def _root(cov: Matrix) -> tuple[Matrix, Matrix]:
    """The Cholesky factor, and its inverse."""
    factors = factor(cov)
    return factors.lower * jnp.sqrt(factors.pivots), factors.whiten


def analyse(
    y: Members, rates: Float[Array, "members k"], noise: Matrix, step: Increments, tapers: Tapers
) -> tuple[Members, Float[Array, " l"], Matrix, Float[Array, ""]]:
    """Update the members with one increment of the effect, by a square-root filter.

    Also gives a and B, straight from the gain, and the increment's log density.
    """
    dt, Y, F = step.dt, _anomalies(y), _anomalies(rates)
    root, whiten = _root(noise + tapers.xx * mm(F.T, F) * dt)
    cross = mm(whiten, tapers.xy * mm(F.T, Y))
    innovation = mv(whiten, step.dx - rates.mean(0) * dt)
    a, B = mv(cross.T, innovation), mm(cross.T, cross) * dt
    # Andrews' gain shrinks the anomalies by exactly B, with no perturbed observations.
    summed = factor(root + _root(noise)[0], symmetric=False)  # a triangle, so U = I
    shrink = mm(summed.lower_inverse.T, cross / summed.pivots[:, None])
    y = y + a - mm(F, shrink) * (dt * math.sqrt(len(y) - 1))
    span = jnp.where(dt > 0, dt, 1.0)
    volume = jnp.log(2 * math.pi * span * diagonal(root) ** 2).sum()
    return y, a, B, jnp.where(dt > 0, -(dot(innovation, innovation) / span + volume) / 2, 0)


def forecast(problem: PathProblem, y: Members, step: Increments, key: PRNGKeyArray) -> Members:
    """Move each member on, by noises that average to zero."""
    dW = jax.random.normal(key, (len(y), problem.noises(step)))
    return problem.moved(step, y, _anomalies(dW) * jnp.sqrt(step.dt * (len(y) - 1)))


def _tapers(method: "Ensemble", problem: PathProblem) -> Tapers:
    roles = problem.roles
    taper, l = method._matrix(len(roles.variables)), len(roles.unobserved)
    if taper is None:
        if method.size <= l:
            raise ValueError(
                f"{method.size} members cannot give a full covariance for {l} "
                "unobserved variables. Use more members than that, or a "
                "`localization` such as `gaspari_cohn(distances, radius)`."
            )
        return Tapers(1.0, 1.0, 1.0)
    x, y = roles.indices(roles.effect), roles.indices(roles.unobserved)
    return Tapers(*(take(take(taper, i, 0), j, 1) for i, j in ((y, y), (x, y), (x, x))))


def run(
    method: "Ensemble", problem: PathProblem
) -> tuple[Gaussian, SmootherElement, tuple[Array, Array], Checks]:
    """The filter, the smoother's elements, and each step's log density and innovation."""
    tapers, prior = _tapers(method, problem), problem.prior

    def cov(a: Members, b: Members) -> Matrix:
        return tapers.yy * mm(_anomalies(a).T, _anomalies(b))

    def advance(now: tuple[Members, Matrix], inputs: Any) -> tuple[Any, Any]:
        (y, R), (step, key) = now, inputs
        rates, _, sigma, _ = problem.at_each(step, y)
        independent = sigma.ndim == 2
        noise = jnp.diag((sigma**2).mean(0)) if independent else mm(sigma, sigma.mT).mean(0)
        updated, a, B, density = analyse(y, rates, noise, step, tapers)
        innovation = weighted_innovation(step, rates, sigma, jnp.full(method.size, 1 / method.size))
        moved = forecast(problem, updated, step, key)
        ahead = moved + (jnp.sqrt(method.inflation) - 1) * (moved - moved.mean(0))
        R_ahead = cov(ahead, ahead)
        # Inflation counts as noise: it adds to the next covariance but not to this.
        E = factor(R_ahead).solve(cov(moved, updated)).T
        if method.localization is not None:
            # Tapering and updating do not commute. Rescaling E from the one order to
            # the other keeps every lagged covariance positive.
            E = mm(mm(_root(R - B)[0], _root(cov(updated, updated))[1]), E)
        spread = jnp.sqrt(diagonal(noise)), factor(noise).pivots
        return (ahead, R_ahead), (
            y.mean(0),
            R,
            SmootherElement(E, a, B),
            (density, innovation),
            spread,
        )

    first, rest = jax.random.split(method.key)
    draws = _anomalies(jax.random.normal(first, (method.size, len(prior.mean))))
    y = prior.mean + mm(draws, _root(prior.cov)[0].T) * math.sqrt(method.size - 1)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(rest, jnp.arange(problem.samples))
    _, (mean, R, elements, scores, (level, variances)) = lax.scan(
        jax.checkpoint(advance, prevent_cse=False), (y, cov(y, y)), (problem.steps, keys)
    )
    alive = ~not_finite(mean)
    lost = (diagonal(R) < (1e3 * jnp.finfo(R.dtype).eps * mean) ** 2).any(1)  # in rounding
    singular = noise_checks(problem, level[..., None], variances)
    checks = [
        *method._own_checks(),
        singular_filter(method, problem, prior.cov[None]),
        *(Check(check.failed & alive, check.message) for check in singular),
        singular_filter(method, problem, R),
        Check(
            ~alive | lost | not_finite(elements.transfer),
            f"The ensemble of {listing(problem.roles.unobserved)} diverged or "
            "collapsed {where}. Use a smaller step, more members or less inflation, "
            "and check that the model is defined wherever the members go.",
        ),
    ]
    return Gaussian(mean, R), elements, scores, [*checks, *problem.step_warnings(mean.mean(0))]
