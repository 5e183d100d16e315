"""Maximum likelihood."""

import warnings
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._answers.diagnosis.smoothness import may_be_smoothed, smoothness_doubts
from .._answers.hidden import smooth_hidden
from .._answers.trials import Records, predictive_questions
from .._base.arrays import as_count, as_float, as_key
from .._base.checks import warn
from .._base.names import Names, listing
from .._base.printing import prints_anywhere
from .._inputs.gaussian import Gaussian
from .._inputs.model import Model
from .._inputs.sampled import is_discrete, is_sampled, name_of_model
from .._methods.base import AbstractMethod
from .._methods.kalman.method import Kalman
from .._numerics.linalg import cholesky
from .curvature import Curvature
from .descent import check_optimizer, conclude
from .freer_prior import with_fair_prior
from .maximum import Maximum
from .parameters import Parameters
from .search import Search
from .spectrum import Spectrum
from .time_scales import among_aliases, forgetfulness, from_other_time_scales, spacings_of

if TYPE_CHECKING:
    import optax


class FitResult(eqx.Module):
    """A maximum-likelihood fit.

    - `model`: the best model found.
    - `losses`: the negative log-likelihood at each step.
    - `converged`, `reason`: whether that model is a maximum, and why the fit stopped.
    - `standard_errors`: by name; infinite for parameters that the record cannot tell apart.
    - `covariance`: the inverse Hessian, over the parameters in the order named, flattened.
    """

    model: Model
    losses: Float[Array, " steps"]
    covariance: Float[Array, "p p"]
    converged: bool = eqx.field(static=True)
    reason: str = eqx.field(static=True)
    _names: tuple[str, ...] = eqx.field(static=True)

    @property
    def _parameters(self) -> Parameters:
        return Parameters(self.model, self._names)

    @property
    def standard_errors(self) -> dict[str, PyTree]:
        return self._parameters.by_name(jnp.sqrt(jnp.diag(self.covariance)))

    def sample(self, key: PRNGKeyArray, draws: int) -> Model:
        """A batch of models for `sweep`, drawn from the estimate's Gaussian.

        A draw that passes a bound is reflected in it.
        """
        draws, chosen = as_count(draws, "draws", least=1), self._parameters
        if not np.isfinite(self.covariance).all():
            raise ValueError(
                "Some standard errors are infinite, so there is no distribution to draw "
                "from. Fit again without those parameters."
            )
        (lower, upper), root = map(as_float, chosen.bounds), cholesky(self.covariance).root
        x = chosen.values + jax.random.normal(as_key(key), (draws, len(root))) @ root.T
        x = jnp.where(x < lower, 2 * lower - x, jnp.where(x > upper, 2 * upper - x, x))
        return eqx.filter_vmap(chosen.at)(jnp.clip(x, lower, upper))

    @prints_anywhere
    def __repr__(self) -> str:
        chosen, errors = self._parameters, np.sqrt(np.diag(self.covariance))
        rows = zip(chosen.labels, np.asarray(chosen.values), errors, strict=True)
        lines = [f"  {name} = {value:.5g} ± {error:.2g}" for name, value, error in rows]
        if len(lines) > 20:
            lines = [*lines[:20], "  ..."]
        head = f"FitResult({name_of_model(self.model)}, {len(self.losses)} steps: {self.reason})"
        return "\n".join([head, *lines])


def fit(
    model: Model,
    record: Records,
    *,
    hidden: Names,
    parameters: Names,
    given: Names = (),
    prior: Gaussian | None = None,
    method: AbstractMethod = Kalman(),
    optimizer: "optax.GradientTransformation | None" = None,
    max_steps: int = 500,
    progress: bool = True,
) -> FitResult:
    """Estimate the named parameters by maximum likelihood, within their bounds.

    **Arguments:**

    - `model`: holds the starting values, and the values of all other parameters.
    - `record`: one record, or a list of independent ones, which may differ in length.
    - `hidden`, `given`, `prior`, `method`: as for `log_likelihood`.
    - `optimizer`: any Optax optimiser. The default, L-BFGS, needs no tuning.
    """
    chosen = Parameters(model, parameters)
    chosen.check_start()
    questions = predictive_questions(model, record, hidden, given, prior)
    check_optimizer(optimizer, max_steps)
    if isinstance(method, AbstractMethod):  # anything else is refused with the question
        method._check_fit()

    search = Search(questions, chosen, method, optimizer, max_steps, progress)
    with questions[0].aliases.restoring():
        best, doubts = _best_fit(search)

    converged, reason = best.reason is None, conclude(best.reason)
    records, effect = (
        [x.record for x in questions],
        may_be_smoothed(model, questions[0].roles.effect),
    )
    doubts += _doubts(chosen, best.curvature, converged)
    for message in doubts + smoothness_doubts(records, effect, sampled=is_sampled(model)):
        warnings.warn(message, stacklevel=2)
    losses, covariance = as_float(best.losses), as_float(best.curvature.covariance)
    return FitResult(chosen.at(best.values), losses, covariance, converged, reason, chosen.names)


def _best_fit(search: Search) -> tuple[Maximum, list[str]]:
    """The fit from the user's start, or a better one from a second look; and any doubts. It gives
    the warnings of the likelihood there."""
    first = search.questions[0]
    best, doubts = search.from_start(search.chosen.values), []
    if first.roles.hidden:
        search, best, doubts = with_fair_prior(search, best)
    prior_is_in_doubt = bool(doubts)

    spacings = spacings_of(search.questions)
    if is_sampled(first.model) and not is_discrete(first.model) and len(spacings):
        spectrum = Spectrum(first, search.chosen, _typical_state(search))
        spacing = float(np.median(spacings))
        best = from_other_time_scales(search, spectrum, best, spacing)
        best, frequency_doubts = among_aliases(search, spectrum, best, spacings)
        doubts += frequency_doubts + forgetfulness(spectrum, best, spacing)

    warning_checks = best.objective.warning_checks(best.values)
    if first.roles.hidden and not prior_is_in_doubt:
        questions = search.questions_for(search.chosen.at(best.values))
        warning_checks += smooth_hidden(questions, search.method)[1]
    warn(warning_checks, first.aliases)
    return best, doubts


def _typical_state(search: Search) -> Float[np.ndarray, " n"]:
    """The mean of each series of the first record, and of each hidden variable's smoother."""
    question = search.questions[0]
    means = {name: np.nanmean(question.record[name]) for name in question.roles.recorded}
    if question.roles.hidden:
        smoother = smooth_hidden(search.questions, search.method)[0][0].smoother
        path = np.asarray(smoother.mean)[: len(question.record.t)]
        means |= dict(zip(question.roles.hidden, path.mean(0), strict=True))
    return np.nan_to_num([means.get(name, 0.0) for name in question.roles.variables])


def _doubts(chosen: Parameters, at_best: Curvature, converged: bool) -> list[str]:
    """Reasons not to trust the estimates or their errors."""

    def named(mask: np.ndarray) -> str:
        return listing([label for label, x in zip(chosen.labels, mask, strict=True) if x])

    doubts = []
    if at_best.unidentified.any():
        doubts.append(
            f"The parameters {named(at_best.unidentified)} cannot be told apart or are not "
            "identifiable from this record, so their standard errors are infinite. Fix "
            "some of them, or observe more variables."
        )
    if converged and at_best.at_bound.any():
        doubts.append(
            f"The estimate of {named(at_best.at_bound)} is at a bound, where standard errors "
            "are only a rough guide. Consider fixing it there."
        )
    return doubts
