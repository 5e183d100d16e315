"""Whether a Gaussian approximation is good enough, by a modest run of `Particles`."""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

from .._answers.aci import aci
from .._inputs.model import Model
from .._inputs.record import Record
from .._inputs.sampled import is_path, lags_of
from .._methods.base import AbstractMethod
from .._methods.ensemble.method import Ensemble
from .._methods.kalman.method import Kalman
from .._methods.particles.method import Particles
from .._problems.question import Question
from .cache import is_about_cache
from .wording import with_flags

_MOST_VARIABLES = 4
_ROWS, _STEPS = 400, 2000  # that are compared, of samples and of a fine path
_POOR = 0.2


class Opinion(NamedTuple):
    sentence: str
    is_poor: bool = False


def is_worth_checking(
    model: Model, record: Record, method: AbstractMethod, question: dict[str, Any]
) -> bool:
    """Whether the answer is a Gaussian approximation, of a model that is small enough."""
    if len(model.variables) * lags_of(model) > _MOST_VARIABLES or isinstance(method, Particles):
        return False
    if isinstance(method, Ensemble) or getattr(method, "linearize_at", None) is not None:
        return True
    roles = (question[role] for role in ("cause", "effect", "hidden"))
    return Question.causal(model, record, *roles).problem().is_approximate


def second_opinion(
    model: Model,
    record: Record,
    question: dict[str, Any],
    size: int,
    *,
    method: AbstractMethod = Kalman(),
    stand_in: Model | None = None,
) -> Opinion:
    """On the record's start. The Gaussian answer is that of `method`, for the model or its
    `stand_in`."""
    rows = min(len(record.t), _STEPS if is_path(model) else _ROWS)
    extent = f" on the first {rows:,} samples" if rows < len(record.t) else ""
    record, particles = jax.tree.map(lambda x: x[:rows], record), Particles(size, jax.random.key(0))
    try:
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as given:
            gaussian = aci(stand_in or model, record, method=method, **question).value
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
            exact = aci(model, record, method=particles, **question)
    except ValueError as error:
        return _unchecked(error)
    # A warning that both runs give is about the model or the record, and has been given already.
    known = {str(x.message)[:20] for x in given}
    for warning in caught:
        if str(warning.message)[:20] not in known and not is_about_cache(warning.message):
            return _unchecked(warning.message)

    assert exact.error is not None
    miss, error, whole = map(np.linalg.norm, (gaussian - exact.value, exact.error, exact.value))
    whole = max(whole, 3 * error, 1e-3 * rows**0.5)
    off = max(miss**2 - error**2, 0) ** 0.5 / whole
    is_poor = bool(off > _POOR and miss > 1.5 * error)
    distance = f"about {off:.0%}" if off < 2 else "over 200%"
    return Opinion(
        f"The Gaussian approximation {'is POOR here' if is_poor else 'holds'}: its ACI is "
        f"{distance} from that of {size:,} particles{extent}, whose own error is "
        f"{error / whole:.0%}.",
        is_poor,
    )


def _unchecked(why: object) -> Opinion:
    finding = with_flags(why).split(". ")[0].rstrip(".")
    return Opinion(f"The Gaussian approximation could not be checked against particles. {finding}.")
