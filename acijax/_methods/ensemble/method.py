"""An ensemble Kalman filter that yields the chain."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ..._base.arrays import as_count, as_float, as_key
from ..._base.checks import Check, not_finite
from ..._base.names import listing
from ..._divergences.focus import Focus
from ..._inputs.gaussian import Gaussian
from ..._numerics.linalg import Matrix, diagonal, dot, factor, identity, mm, mv, take
from ..._numerics.smoother_step import SmootherElement
from ..._posteriors.chain import Chain
from ..._problems.path.coarseness import coarseness
from ..._problems.path.coefficients import Noise, noise_checks
from ..._problems.question import Increments, Question
from ..base import AbstractMethod, Posterior, Review, singular_filter, standardised

Members = Float[Array, "members l"]


class Tapers(NamedTuple):
    """The localisation's blocks, for the unobserved variables y and the effect x."""

    yy: Matrix | float
    xy: Matrix | float
    xx: Matrix | float


def _anomalies(x: Float[Array, "members n"]) -> Float[Array, "members n"]:
    """Departures from the mean, scaled so that their products are covariances. Members
    that agree exactly give exactly zero."""
    x = x - x[:1]
    return (x - x.mean(0)) / math.sqrt(len(x) - 1)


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


def forecast(question: Question, y: Members, step: Increments, key: PRNGKeyArray) -> Members:
    """Move each member on, with the noise that the effect's increment has not revealed."""
    f_x, f_y, sigma_x, sigma_y = question.at_each(step, y)
    dW = jax.random.normal(key, (len(y), sigma_y.shape[-1]))
    dW = _anomalies(dW) * jnp.sqrt(step.dt * (len(y) - 1))
    coupling = Noise.of(sigma_x, sigma_y, independent=sigma_x.ndim == 2).coupling
    if coupling is None:
        return y + f_y * step.dt + sigma_y * dW
    revealed = step.dx - f_x * step.dt - mv(sigma_x, dW)
    return y + f_y * step.dt + mv(sigma_y, dW) + mv(coupling, revealed)


class Ensemble(AbstractMethod):
    """An ensemble Kalman filter and smoother, for any model of any size.

    Posteriors are Gaussian and every update is linear in the data, so the answer is only
    approximate for a model that is not conditionally Gaussian, however many members.

    **Arguments:**

    - `size`: the number of members.
    - `key`: the random key for their start and their noise.
    - `inflation`: a factor of at least 1 on the ensemble's covariance at every step.
    - `localization`: an (n, n) correlation matrix over `model.variables` that tapers
      every sample covariance, as from `gaspari_cohn`.
    """

    size: int = eqx.field(static=True)
    key: PRNGKeyArray
    inflation: Float[Array, ""]
    localization: Float[Array, "n n"] | None

    def __init__(
        self, size: int, key: PRNGKeyArray, *, inflation: Any = 1.0, localization: Any = None
    ):
        self.size, self.key = as_count(size, "size", least=2), as_key(key)
        self.inflation = as_float(inflation, "`inflation`").reshape(())
        self.localization = (
            None if localization is None else as_float(localization, "`localization`")
        )

    def _tapers(self, question: Question) -> Tapers:
        roles, taper = question.roles, self.localization
        n, l = len(roles.variables), len(roles.unobserved)
        if taper is None:
            if self.size <= l:
                raise ValueError(
                    f"{self.size} members cannot give a full covariance for {l} "
                    "unobserved variables. Use more members than that, or a "
                    "`localization` such as `gaspari_cohn(distances, radius)`."
                )
            return Tapers(1.0, 1.0, 1.0)
        if taper.shape != (n, n):
            raise ValueError(
                f"`localization` must have shape ({n}, {n}), a row and a column for each "
                f"of the model's variables, not {taper.shape}."
            )
        x, y = roles.indices(roles.effect), roles.indices(roles.unobserved)
        return Tapers(*(take(take(taper, i, 0), j, 1) for i, j in ((y, y), (x, y), (x, x))))

    def _run(
        self, question: Question
    ) -> tuple[Gaussian, SmootherElement, tuple[Array, Array], Review]:
        """The filter, the links, and each step's log density and innovation."""
        tapers, prior = self._tapers(question), question.prior

        def cov(a: Members, b: Members) -> Matrix:
            return tapers.yy * mm(_anomalies(a).T, _anomalies(b))

        def advance(now: tuple[Members, Matrix], inputs: Any) -> tuple[Any, Any]:
            (y, R), (step, key) = now, inputs
            rates, _, sigma, _ = question.at_each(step, y)
            independent = sigma.ndim == 2
            noise = jnp.diag((sigma**2).mean(0)) if independent else mm(sigma, sigma.mT).mean(0)
            updated, a, B, density = analyse(y, rates, noise, step, tapers)
            innovation = standardised(step, rates, sigma, jnp.full(self.size, 1 / self.size))
            moved = forecast(question, updated, step, key)
            ahead = moved + (jnp.sqrt(self.inflation) - 1) * (moved - moved.mean(0))
            R_ahead = cov(ahead, ahead)
            # Inflation counts as noise: it adds to the next covariance but not to this.
            E = factor(R_ahead).solve(cov(moved, updated)).T
            if self.localization is not None:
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

        first, rest = jax.random.split(self.key)
        draws = _anomalies(jax.random.normal(first, (self.size, len(prior.mean))))
        y = prior.mean + mm(draws, _root(prior.cov)[0].T) * math.sqrt(self.size - 1)
        keys = jax.vmap(jax.random.fold_in, (None, 0))(rest, jnp.arange(question.samples))
        _, (mean, R, elements, scores, (level, variances)) = lax.scan(
            jax.checkpoint(advance, prevent_cse=False), (y, cov(y, y)), (question.increments, keys)
        )
        alive = ~not_finite(mean)
        lost = (diagonal(R) < (1e3 * jnp.finfo(R.dtype).eps * mean) ** 2).any(1)  # in rounding
        singular = noise_checks(question, level[..., None], variances)
        checks = [
            *self._own_checks(),
            singular_filter(self, question, prior.cov[None]),
            *(Check(check.failed & alive, check.message) for check in singular),
            singular_filter(self, question, R),
            Check(
                ~alive | lost | not_finite(elements.transfer),
                f"The ensemble of {listing(question.roles.unobserved)} diverged or "
                "collapsed {where}. Use a smaller step, more members or less inflation, "
                "and check that the model is defined wherever the members go.",
            ),
        ]
        review = Review(checks, coarseness(question, mean.mean(0)))
        return Gaussian(mean, R), elements, scores, review

    def _own_checks(self) -> list[Check]:
        checks = [Check(~(self.inflation >= 1), "`inflation` must be at least 1.")]
        if (taper := self.localization) is not None:
            valid = jnp.allclose(taper, taper.T) & jnp.allclose(diagonal(taper), 1)
            valid &= (factor(taper + 1e-4 * identity(taper)).pivots > 0).all()
            message = (
                "`localization` must be a correlation matrix: symmetric, positive "
                "semidefinite, with ones on its diagonal. On a ring, keep the radius of "
                "`gaspari_cohn` under a quarter of the way round."
            )
            checks.append(Check(~valid, message))
        return checks

    def posterior(self, question: Question, focus: Focus) -> tuple[Posterior, Review]:
        filter, elements, _, review = self._run(question)
        chain = Chain.from_gains(filter, elements, focus)
        measures = focus.measures(*focus.standardised(chain.smoother, filter))
        return Posterior(filter, chain.smoother, measures, chain), review

    def log_densities(self, question: Question) -> tuple[Float[Array, " time"], Review]:
        _, _, (densities, _), review = self._run(question)
        return densities, review

    def innovations(self, question: Question) -> tuple[Float[Array, "time k"], Review]:
        _, _, (_, innovations), review = self._run(question)
        return innovations, review
