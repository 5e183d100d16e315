"""The method itself, and its filter for a fine record, which yields the chain."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ..._base.arrays import as_count, as_float, as_key, is_traced, replaced
from ..._base.checks import Check, Checks, not_finite
from ..._base.names import listing
from ..._inputs.gaussian import Gaussian
from ..._numerics.linalg import Matrix, diagonal, dot, factor, identity, mm, mv, take
from ..._numerics.smoother_step import SmootherElement
from ..._posteriors.base import AbstractPosterior
from ..._posteriors.chain import Chain
from ..._posteriors.gaussian import ChainPosterior
from ..._posteriors.marginals import Mapped, MapRequest
from ..._problems.base import AbstractProblem
from ..._problems.large import LargeProblem, check_large
from ..._problems.path.coefficients import noise_checks
from ..._problems.path.equations import Increments, weighted_innovation
from ..._problems.path.problem import PathProblem
from ..._problems.samples.rows import AbstractRowProblem
from ..base import AbstractLargeMethod
from ..requirements import require_path, singular_filter
from . import on_samples
from .localization import Patches
from .serial import Scores, SerialSmoother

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


def forecast(problem: PathProblem, y: Members, step: Increments, key: PRNGKeyArray) -> Members:
    """Move each member on, by noises that average to zero."""
    dW = jax.random.normal(key, (len(y), problem.noises(step)))
    return problem.moved(step, y, _anomalies(dW) * jnp.sqrt(step.dt * (len(y) - 1)))


class Ensemble(AbstractLargeMethod):
    """An ensemble Kalman filter and smoother, for any model, and in `aci_map` for any size.

    Posteriors are Gaussian and every update is linear in the data, so the answer is only
    approximate for a model that is not conditionally Gaussian, however many members.

    On real samples and in a map, the smoother has a fixed lag. The bias from the members' chance
    correlations is then taken out, and the result has an `error`.

    **Arguments:**

    - `size`: the number of members.
    - `key`: the random key for their start and their noise.
    - `inflation`: a factor of at least 1 on the ensemble's covariance at every step.
    - `localization`: an (n, n) correlation matrix over `model.variables` that tapers
      every sample covariance, as from `gaspari_cohn`.
    - `radius`: for `aci_map`, that taper by distance on the model's `fields`, with no matrix. A
      sample moves nothing beyond twice the radius.
    - `max_lag`: that fixed lag, in samples. By default it follows from the model, up to 24.
    """

    size: int = eqx.field(static=True)
    key: PRNGKeyArray
    inflation: Float[Array, ""]
    localization: Float[Array, "n n"] | None
    radius: float | None = eqx.field(static=True, default=None)
    max_lag: int | None = eqx.field(static=True, default=None)
    # These follow from the problem.
    _patches: Patches | None = eqx.field(repr=False, default=None)
    _inner_steps: int | None = eqx.field(static=True, repr=False, default=None)

    def __init__(
        self,
        size: int,
        key: PRNGKeyArray,
        *,
        inflation: Any = 1.0,
        localization: Any = None,
        radius: float | None = None,
        max_lag: int | None = None,
    ):
        self.size, self.key = as_count(size, "size", least=2), as_key(key)
        self.inflation = as_float(inflation, "`inflation`").reshape(())
        self.localization = (
            None if localization is None else as_float(localization, "`localization`")
        )
        if radius is not None:
            if localization is not None:
                raise ValueError("Give `Ensemble` a `localization` or a `radius`, and not both.")
            if is_traced(radius) or np.ndim(radius) or not 0 < float(radius) < math.inf:
                raise ValueError(f"`radius` must be a positive, fixed number, not {radius!r}.")
        self.radius = None if radius is None else float(radius)
        self.max_lag = None if max_lag is None else as_count(max_lag, "max_lag", least=1)
        self._patches = self._inner_steps = None

    def _matrix(self, n: int) -> Float[Array, "n n"] | None:
        taper = self.localization
        if taper is not None and taper.shape != (n, n):
            raise ValueError(
                f"`localization` must have shape ({n}, {n}), a row and a column for each "
                f"of the model's variables, not {taper.shape}."
            )
        return taper

    def _tapers(self, problem: PathProblem) -> Tapers:
        roles = problem.roles
        taper, l = self._matrix(len(roles.variables)), len(roles.unobserved)
        if taper is None:
            if self.size <= l:
                raise ValueError(
                    f"{self.size} members cannot give a full covariance for {l} "
                    "unobserved variables. Use more members than that, or a "
                    "`localization` such as `gaspari_cohn(distances, radius)`."
                )
            return Tapers(1.0, 1.0, 1.0)
        x, y = roles.indices(roles.effect), roles.indices(roles.unobserved)
        return Tapers(*(take(take(taper, i, 0), j, 1) for i, j in ((y, y), (x, y), (x, x))))

    def _run(
        self, problem: PathProblem
    ) -> tuple[Gaussian, SmootherElement, tuple[Array, Array], Checks]:
        """The filter, the smoother's elements, and each step's log density and innovation."""
        tapers, prior = self._tapers(problem), problem.prior

        def cov(a: Members, b: Members) -> Matrix:
            return tapers.yy * mm(_anomalies(a).T, _anomalies(b))

        def advance(now: tuple[Members, Matrix], inputs: Any) -> tuple[Any, Any]:
            (y, R), (step, key) = now, inputs
            rates, _, sigma, _ = problem.at_each(step, y)
            independent = sigma.ndim == 2
            noise = jnp.diag((sigma**2).mean(0)) if independent else mm(sigma, sigma.mT).mean(0)
            updated, a, B, density = analyse(y, rates, noise, step, tapers)
            innovation = weighted_innovation(step, rates, sigma, jnp.full(self.size, 1 / self.size))
            moved = forecast(problem, updated, step, key)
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
        keys = jax.vmap(jax.random.fold_in, (None, 0))(rest, jnp.arange(problem.samples))
        _, (mean, R, elements, scores, (level, variances)) = lax.scan(
            jax.checkpoint(advance, prevent_cse=False), (y, cov(y, y)), (problem.steps, keys)
        )
        alive = ~not_finite(mean)
        lost = (diagonal(R) < (1e3 * jnp.finfo(R.dtype).eps * mean) ** 2).any(1)  # in rounding
        singular = noise_checks(problem, level[..., None], variances)
        checks = [
            *self._own_checks(),
            singular_filter(self, problem, prior.cov[None]),
            *(Check(check.failed & alive, check.message) for check in singular),
            singular_filter(self, problem, R),
            Check(
                ~alive | lost | not_finite(elements.transfer),
                f"The ensemble of {listing(problem.roles.unobserved)} diverged or "
                "collapsed {where}. Use a smaller step, more members or less inflation, "
                "and check that the model is defined wherever the members go.",
            ),
        ]
        return Gaussian(mean, R), elements, scores, [*checks, *problem.step_warnings(mean.mean(0))]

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

    def _check_problem(self, problem: AbstractProblem) -> None:
        if self.radius is not None:
            raise ValueError(
                "A `radius` is for `aci_map`. Here, give `Ensemble` a `localization`, such as "
                "`gaspari_cohn(distances, radius)`."
            )
        if isinstance(problem, AbstractRowProblem):
            check_large(problem.model, problem.roles.effect, problem.roles.non_targets, "Ensemble")
        elif self.max_lag is not None:
            raise ValueError(
                "On a fine record `Ensemble` looks to the record's end. Leave its `max_lag` out."
            )

    def _with_static_shapes(self, problem: AbstractProblem, slack: float) -> "Ensemble":
        if not isinstance(problem, AbstractRowProblem):
            return self
        large = on_samples.as_large(problem).with_inner_steps(problem.model, problem.record.t)
        return replaced(self._for_large(large), _inner_steps=large.inner_steps)

    def _for_large(self, problem: LargeProblem) -> "Ensemble":
        lags = self.max_lag or problem.memory(on_samples.FORGOTTEN, on_samples.LONGEST)
        patches = None if self.radius is None else Patches.within(self.radius, problem)
        return replaced(self, max_lag=min(lags, problem.samples - 1), _patches=patches)

    def _smoother(self, problem: LargeProblem, lags: int | None = None) -> SerialSmoother:
        taper, lags = self._matrix(problem.size), self.max_lag if lags is None else lags
        patches = self._patches if taper is None else Patches.from_matrix(taper, problem)
        assert lags is not None
        return SerialSmoother(problem, self.size, lags, self.inflation, patches, self.key)

    def _on_rows(self, problem: AbstractRowProblem, lags: int | None = None) -> SerialSmoother:
        if self._inner_steps is None:  # a user's method has called this one
            return self._with_static_shapes(problem, 1.0)._on_rows(problem, lags)
        large = replaced(on_samples.as_large(problem), inner_steps=self._inner_steps)
        return self._smoother(large, lags)

    def _scores(self, problem: AbstractRowProblem) -> tuple[Scores, Checks]:
        """For each step, of the row that it ends in, and in the order of the problem's effect."""
        smoother = self._on_rows(problem, 0)
        scores, large = smoother.run(lambda _: None).scores, smoother.problem
        checks = [*self._own_checks(), *on_samples.score_checks(scores)]
        order = [large.effect.index(name) for name in problem.roles.effect]
        innovations = jnp.where(large.seen, scores.innovations, jnp.nan)[1:]
        innovations = jnp.pad(take(innovations, order, 1), ((0, 1), (0, 0)), constant_values=np.nan)
        densities = jnp.pad(scores.log_densities[1:], ((0, 1), (0, 0)))
        return scores._replace(innovations=innovations, log_densities=densities), checks

    def _large_map(self, problem: LargeProblem, request: MapRequest) -> tuple[Mapped, Checks]:
        mapped, checks = on_samples.ensemble_map(self._smoother(problem), request)
        return mapped, [*self._own_checks(), *checks]

    def posterior(self, problem: AbstractProblem) -> tuple[AbstractPosterior, Checks]:
        if isinstance(problem, AbstractRowProblem):
            posterior, checks = on_samples.ensemble_posterior(self._on_rows(problem), problem)
            return posterior, [*self._own_checks(), *checks]
        filter, elements, _, checks = self._run(require_path(self, problem))
        focus = problem.focus
        chain = Chain.from_elements(filter, elements, focus, problem.plan)
        measures = focus.measures(*focus.standardised(chain.smoother, filter, definite=True))
        return ChainPosterior.of(chain, measures), checks

    def log_likelihood(self, problem: AbstractProblem) -> tuple[Float[Array, " time"], Checks]:
        if isinstance(problem, AbstractRowProblem):
            scores, checks = self._scores(problem)
            return scores.log_densities.sum(1), checks
        _, _, (densities, _), checks = self._run(require_path(self, problem))
        return densities, checks

    def innovations(self, problem: AbstractProblem) -> tuple[Float[Array, "time k"], Checks]:
        if isinstance(problem, AbstractRowProblem):
            scores, checks = self._scores(problem)
            return scores.innovations, checks
        _, _, (_, innovations), checks = self._run(require_path(self, problem))
        return innovations, checks
