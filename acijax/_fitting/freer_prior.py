"""Whether a fit has bent its parameters to suit a wrong prior for the hidden variables.

It can cut a hidden variable off from the record altogether, after which nothing at the estimate
looks amiss. So the prior is tested at the start too, and then by a fit that is free of it.
"""

import dataclasses

import numpy as np

from .._answers.hidden import smooth_hidden
from .._base.names import listing
from .._inputs.gaussian import Gaussian
from .._inputs.model import stated_prior_of
from .._inputs.sampled import lags_of, plain
from .._methods.base import AbstractMethod
from .._problems.base import Unobserved
from .._problems.question import Question
from .._problems.start import FAR
from .maximum import Maximum
from .search import Search


def with_fair_prior(search: Search, best: Maximum) -> tuple[Search, Maximum, list[str]]:
    """The search and its fit, from a wider prior if the default one was wrong; and what to say.
    A prior that the user stated is kept."""
    widened = _all_widened(search.questions, search.method)
    if all(question is None for question in widened):
        return search, best, []
    questions = [new or old for new, old in zip(widened, search.questions, strict=True)]
    freer = dataclasses.replace(search, questions=questions)
    other = freer.retry(search.chosen.values)
    # The wider prior pays a little for its width.
    if other is None or other.loss > best.loss + FAR:
        return search, best, []
    fair = search.questions_for(search.chosen.at(other.values))
    if all(question is None for question in _all_widened(fair, search.method)):
        return search, best, []  # it was only the starting parameters that were far off

    first = search.questions[0]
    fault = (
        f"The record contradicts the prior of {listing(first.roles.hidden)}: a fit with a wider "
        f"one puts the start more than {FAR:g} standard deviations from its mean."
    )
    if first.prior is None and stated_prior_of(plain(first.model)) is None:
        advice = (
            "The model states no prior, so this fit took the start from the data instead of the "
            "default N(0, I). Pass a `prior` near the data to any other call."
        )
        return freer, other, [f"{fault} {advice}"]
    advice = "That distorts this fit. Check the units, and pass a `prior` that is nearer the data."
    return search, best, [f"{fault} {advice}"]


def _all_widened(questions: list[Question], method: AbstractMethod) -> list[Question | None]:
    return list(map(_widened, questions, smooth_hidden(questions, method)[0]))


def _widened(question: Question, moments: Unobserved) -> Question | None:
    """With a prior that reaches where the smoother puts the start, unless that is near."""
    filter, smoother = moments
    row, roles = lags_of(question.model) - 1, question.roles
    mean, cov = np.asarray(smoother.mean)[row], np.asarray(filter.cov)[row]
    shift = mean - np.asarray(filter.mean)[row]
    if not (np.abs(shift) > FAR * np.sqrt(np.diag(cov))).any():
        return None
    cov, prior, hidden = cov + np.diag(shift**2), question.prior, roles.indices(roles.hidden)
    if prior is not None and len(prior.mean) > len(mean):  # over all the variables
        whole_mean, whole_cov = np.array(prior.mean), np.array(prior.cov)
        whole_mean[hidden] = mean
        whole_cov[hidden, hidden] += shift**2
        mean, cov = whole_mean, whole_cov
    elif len(hidden) == len(roles.variables):  # which is taken in the model's order
        order = np.argsort(hidden)
        mean, cov = mean[order], cov[np.ix_(order, order)]
    return dataclasses.replace(question, prior=Gaussian(mean, cov))
