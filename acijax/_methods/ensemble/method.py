"""The method itself, which hands a problem to the filter for its kind of record."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..._base.arrays import as_count, as_float, as_key, is_traced, replaced
from ..._base.checks import Check, Checks
from ..._numerics.linalg import diagonal, factor, identity, take
from ..._posteriors.base import AbstractPosterior
from ..._posteriors.chain import Chain
from ..._posteriors.gaussian import ChainPosterior
from ..._posteriors.marginals import Mapped, MapRequest
from ..._problems.base import AbstractProblem
from ..._problems.large import LargeProblem, check_large
from ..._problems.samples.rows import AbstractRowProblem
from ..base import AbstractLargeMethod
from ..requirements import require_path
from . import on_path, on_samples
from .localization import Patches
from .serial import Scores, SerialSmoother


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
        filter, elements, _, checks = on_path.run(self, require_path(self, problem))
        focus = problem.focus
        chain = Chain.from_elements(filter, elements, focus, problem.plan)
        measures = focus.measures(*focus.standardised(chain.smoother, filter, definite=True))
        return ChainPosterior.of(chain, measures), checks

    def log_likelihood(self, problem: AbstractProblem) -> tuple[Float[Array, " time"], Checks]:
        if isinstance(problem, AbstractRowProblem):
            scores, checks = self._scores(problem)
            return scores.log_densities.sum(1), checks
        _, _, (densities, _), checks = on_path.run(self, require_path(self, problem))
        return densities, checks

    def innovations(self, problem: AbstractProblem) -> tuple[Float[Array, "time k"], Checks]:
        if isinstance(problem, AbstractRowProblem):
            scores, checks = self._scores(problem)
            return scores.innovations, checks
        _, _, (_, innovations), checks = on_path.run(self, require_path(self, problem))
        return innovations, checks
