"""Maximum likelihood."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from .._answers.diagnosis.smoothness import may_be_smoothed, smoothness_doubts
from .._answers.hidden import smooth_hidden
from .._answers.trials import Records, predictive_questions
from .._base.arrays import as_float, is_eager
from .._base.checks import warn, warn_user
from .._base.names import Names, listing
from .._inputs.gaussian import Gaussian
from .._inputs.model import Model
from .._inputs.sampled import is_discrete, is_sampled
from .._methods.base import AbstractMethod
from .._methods.kalman.method import Kalman
from .curvature import Curvature
from .descent import check_optimizer, conclude
from .freer_prior import with_fair_prior
from .maximum import Maximum
from .parameters import Parameters
from .result import FitResult
from .search import Search
from .spectrum import Spectrum
from .time_scales import among_aliases, forgetfulness, from_other_time_scales, spacings_of
from .traced import traced_fit

if TYPE_CHECKING:
    import optax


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

    Inside `jit`, `vmap` or `sweep` it is one compiled search from the start, so that many records
    can be fitted at once. That cannot warn or try other starts, so read its `converged`.

    **Arguments:**

    - `model`: holds the starting values, and the values of all other parameters.
    - `record`: one record, or a list or a dictionary of independent ones of any lengths.
    - `hidden`, `given`, `prior`, `method`: as for `log_likelihood`.
    - `optimizer`: any Optax optimiser. The default, L-BFGS, needs no tuning.
    - `parameters`: the names of the fields to estimate. A dotted path, such as "noise.x", picks
      part of one.
    - `max_steps`: the most steps that the optimiser may take.
    - `progress`: whether to show a progress bar.
    """
    chosen = Parameters(model, parameters)
    if is_eager():
        chosen.check_start()
    questions = predictive_questions(model, record, hidden, given, prior)
    check_optimizer(optimizer, max_steps)
    if isinstance(method, AbstractMethod):  # anything else is refused with the question
        method._check_fit()
    if not is_eager():
        if optimizer is not None:
            raise ValueError(
                "Inside `jit`, `vmap` or `sweep`, `fit` has its own descent. Leave `optimizer` out."
            )
        return traced_fit(questions, chosen, method, max_steps)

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
        warn_user(message)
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
