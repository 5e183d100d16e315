"""The method itself."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, Int, Key, PRNGKeyArray

from ..._base.arrays import as_count, as_key
from ..._base.checks import Checks
from ..._divergences.focus import name_of
from ..._execution.plan import Tuning
from ..._inputs.sampled import lags_of
from ..._posteriors.tabulated import TabulatedPosterior
from ..._problems.base import AbstractProblem
from ..base import AbstractMethod
from .basis import MOST_VARIABLES, Basis
from .checks import check_memory, filter_checks, smoother_warnings
from .filtering import Health, Keys, Visit, run_filter
from .gradients import by_forward_mode, without_derivative
from .legs import Leader, Lookahead
from .smoothing import Smoothed, run_smoother

_DRAWS_AT_ONCE = 16


class Particles(AbstractMethod):
    """A particle filter and fixed-lag smoother, for any model of a few variables on any record.

    Nothing is taken to be Gaussian, so the answer tends to the exact one as particles are added. A
    result's `error` is ACI's Monte Carlo standard error. There is a warning if the particles
    collapse, or if the lag is too short.

    The log-likelihood has a gradient, which is as noisy as it is. ACI has none.

    **Arguments:**

    - `size`: the number of particles. Ten thousand give a first look, and the error halves with
      four times as many.
    - `key`: the random key for their start, their noise and their resampling.
    - `max_lag`: how many samples ahead the smoother looks. By default that follows from how soon
      the cause is forgotten.
    """

    size: int = eqx.field(static=True)
    key: PRNGKeyArray
    max_lag: int | None = eqx.field(static=True)

    def __init__(self, size: int, key: PRNGKeyArray, *, max_lag: int | None = None):
        self.size, self.key = as_count(size, "size", least=100), as_key(key)
        self.max_lag = None if max_lag is None else as_count(max_lag, "max_lag", least=1)

    def _tuning(self) -> Tuning:
        return Tuning(particles=True)

    def _check_fit(self) -> None:
        raise ValueError(
            "`fit` needs a smooth likelihood, and that of `Particles` is noisy. Fit with "
            "`Kalman()` first, and from there follow the gradient of `log_likelihood` with "
            "`optax.adam` and a new key for each step."
        )

    def _check_size(self, problem: AbstractProblem, more: int = 0) -> None:
        """`more` numbers for each particle than a filter holds."""
        width = len(problem.roles.variables) * lags_of(problem.model)
        check_memory(
            self.size,
            12 + width * (10 + 2 * len(problem.roles.variables)) + more,
            problem.plan.platform,
        )

    def posterior(self, problem: AbstractProblem) -> tuple[TabulatedPosterior, Checks]:
        focus, rows = problem.focus, lags_of(problem.model)
        if not focus.is_entropy:
            raise ValueError(
                f"`Particles` finds only the relative entropy, and not "
                f"{name_of(focus.divergence)}. Leave `divergence` out, or use another method."
            )
        if focus.size > MOST_VARIABLES:
            raise ValueError(
                f"This ACI is on {focus.size} variables at once: the cause, and all that it is "
                f"conditional on. Particles cannot resolve more than {MOST_VARIABLES}. Use "
                "`Kalman()`."
            )
        basis = Basis.for_size(self.size, focus.size, focus.given)
        lookahead = Lookahead.of(self.max_lag, problem.samples, rows - 1)
        width, lags = len(problem.roles.variables) * rows + 3, len(lookahead.kept)
        batch = problem.plan.batch_of_samples(self.size * max(width, lags, basis.count))
        clouds = lookahead.window(batch) + 2 * batch
        self._check_size(problem, clouds * width + 3 * batch * (lags + basis.count))

        def smooth(arguments: tuple[AbstractProblem, PRNGKeyArray]) -> Smoothed:
            problem, key = arguments
            parts = problem.proposal(), problem.steps, Keys(key), self.size, lookahead, focus
            return run_smoother(Leader(*parts, batch, problem.plan.branches), basis)

        found = without_derivative("ACI", smooth, (problem, self.key))
        filter, smoother, aci, error, delta, _ = found.rows
        posterior = TabulatedPosterior.of(focus, filter, smoother, aci, error, found.lags, delta)
        return posterior, [*self._checks(problem, found.health), *smoother_warnings(found, basis)]

    def _checks(self, problem: AbstractProblem, health: Health) -> Checks:
        checks = [*problem.proposal().checks(), *filter_checks(health, self.size)]
        return [*checks, *problem.step_warnings(problem.prior.mean)]

    def log_likelihood(self, problem: AbstractProblem) -> tuple[Float[Array, " time"], Checks]:
        self._check_size(problem)

        def run(arguments: tuple[AbstractProblem, PRNGKeyArray]) -> tuple[Array, Health]:
            problem, key = arguments
            return run_filter(problem, self.size, Keys(key), lambda _: None)[:2]

        densities, health = by_forward_mode(run, (problem, self.key))
        return densities, self._checks(problem, health)

    def innovations(self, problem: AbstractProblem) -> tuple[Float[Array, "time k"], Checks]:
        """Each sample's quantile in its forecast, as a standard normal number."""
        self._check_size(problem)
        proposal = problem.proposal()

        def read(visit: Visit) -> Float[Array, " k"]:
            cloud, _, step, key, loop = visit
            errors, variances, chances, seen = proposal.forecasts(step, cloud.z, key, loop)
            usable = jnp.isfinite(errors + variances)
            weights = jnp.where(usable, jnp.exp(cloud.log_weights)[:, None], 0)

            def mean(x: Float[Array, "size k"]) -> Float[Array, " k"]:
                return (weights * jnp.where(usable, x, 0)).sum(0) / weights.sum(0)

            # Beyond the farthest particle, the moments say how much further the sample is.
            chance, least = mean(chances), 1 / self.size
            score = ndtri(jnp.clip(chance, least, 1 - least))
            plain = mean(errors) / jnp.sqrt(mean(variances + (errors - mean(errors)) ** 2))
            beyond = ((chance < least) | (chance > 1 - least)) & (jnp.abs(plain) > jnp.abs(score))
            return jnp.where(seen, jnp.where(beyond, plain, score), jnp.nan)

        _, health, innovations = run_filter(problem, self.size, Keys(self.key), read)
        return innovations, self._checks(problem, health)

    def _sample_paths(
        self, problem: AbstractProblem, keys: Key[Array, " draws"]
    ) -> tuple[Float[Array, "draws time l"], Checks]:
        """The lines of one filter all join in the past, so each draw has a small filter of its
        own."""
        size = min(self.size, math.ceil(4 * math.sqrt(self.size)))
        width = len(problem.state) + 1
        check_memory(size, 2 * _DRAWS_AT_ONCE * problem.samples * width, problem.plan.platform)

        def run(arguments: tuple[AbstractProblem, Key[Array, " draws"]]) -> tuple[Array, Health]:
            problem, keys = arguments
            return lax.map(
                lambda key: _one_path(problem, size, key), keys, batch_size=_DRAWS_AT_ONCE
            )

        paths, health = without_derivative("a drawn path", run, (problem, keys))
        typical = Health(*(jnp.median(jnp.nan_to_num(x), 0) for x in health))
        return paths, self._checks(problem, typical)


def _one_path(
    problem: AbstractProblem, size: int, key: PRNGKeyArray
) -> tuple[Float[Array, "time l"], Health]:
    proposal = problem.proposal()

    def read(visit: Visit) -> tuple[Array, ...]:
        z, log_weights = visit.cloud
        return proposal.state(z), visit.parents, jax.random.categorical(visit.key, log_weights)

    _, health, (states, parents, choices) = run_filter(problem, size, Keys(key), read)

    def back(i: Int[Array, ""], row: tuple[Array, Array]) -> tuple[Array, Float[Array, " l"]]:
        return row[1][i], row[0][i]

    return lax.scan(back, choices[-1].astype(jnp.int32), (states, parents), reverse=True)[1], health
