"""Which of the winning model's links are firm."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .candidates import Known
from .competition import CLOSE, Competition
from .continuous.route import Continuous
from .discrete.regression import Discrete
from .discrete.screen import screen
from .evidence import (
    CONTESTED,
    LEAST_GAIN,
    LEAST_GAIN_WITH_LAGS,
    MISFIT,
    Evidence,
    reasons_to_doubt,
)


class Judgement(NamedTuple):
    """By effect and cause."""

    p_values: Float[np.ndarray, "n factors"]
    gains: Float[np.ndarray, "n factors"]
    doubts: np.ndarray  # a few words, or an empty string for a link that passes


def judge(competition: Competition, *, fits: bool) -> Judgement:
    """A model in continuous time that fits speaks for itself. Any other's links must pass the
    screen, if the rows allow one."""
    winner, request, estimate = competition.winner, competition.request, competition.estimate
    known, columns = Known.of(estimate.table, request), estimate.candidates.columns
    screened = functools.cache(lambda: _screened(competition, known))
    if isinstance(winner, Continuous) and (fits or competition.design is None):
        evidence = winner.evidence
    else:
        evidence = screened()
    least = LEAST_GAIN_WITH_LAGS if estimate.discrete else LEAST_GAIN
    doubts = reasons_to_doubt(evidence, known, request.alpha, least, fits=fits)

    # The screen knows nothing of drivers.
    untested = (0, 0), (0, estimate.candidates.factors - doubts.shape[1])
    doubts = np.pad(doubts, untested)
    if not fits:
        doubts[:, columns:] = MISFIT
    of_columns = doubts[:, :columns]
    contested = _contested(competition, screened)
    of_columns[contested & ~known.required & (of_columns == "")] = CONTESTED
    p_values = np.pad(evidence.p_values, untested, constant_values=1)
    return Judgement(p_values, np.pad(evidence.gains, untested), doubts)


def _screened(competition: Competition, known: Known) -> Evidence:
    assert competition.design is not None
    winner, discrete = competition.winner, competition.discrete
    evidence = screen(
        competition.design, known, None if discrete is None else discrete.estimate.terms.kept
    )
    if isinstance(winner, Continuous):
        # An input may act within a row, which the screen cannot see.
        inputs = slice(winner.estimate.candidates.n, winner.estimate.candidates.columns)
        for field in ("p_values", "gains", "one_row"):
            getattr(evidence, field)[:, inputs] = getattr(winner.evidence, field)[:, inputs]
    return evidence


def _contested(
    competition: Competition, screened: Callable[[], Evidence]
) -> Bool[np.ndarray, "n columns"]:
    """The links that a close rival does without. A sparse model with lags may only just have missed
    one, so there the screen must find nothing either."""
    (best, *rivals), candidates = competition.entries, competition.estimate.candidates
    contested = np.zeros((candidates.n, candidates.columns), bool)
    for _, score, rival in rivals:
        if best.score - score < CLOSE:
            absent = ~rival.estimate.links[:, : candidates.columns]
            if isinstance(rival, Discrete):
                absent &= screened().p_values > competition.request.alpha**0.5
            contested |= absent
    return contested
