"""The evidence for each link, and whether that is enough to report it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .candidates import Known

# The least that a link must add to the log-likelihood, in nats for each time scale. Lags only
# approximate a smooth system, which makes faint links, and a wrong model makes every pair
# significant.
LEAST_GAIN, LEAST_GAIN_WITH_LAGS, _LEAST_GAIN_IN_MISFIT = 0.002, 0.012, 0.025
_ECHOING = 0.5  # a correlation of two series' innovations, past which a link echoes in reverse
_LOUDEST_ECHO = 0.1  # in nats
_LEAD_OVER_ECHO = 1.25  # how many times its reverse a link must add, if either could be the echo
_WEAKEST_FEEDBACK = 1 / 3  # the same for any other link

TOO_WEAK = "too weak"
UNDECIDED = "direction undecided"
ONE_ROW = "depends on one row"
MISFIT = "only in a model that does not fit"
CONTESTED = "absent from a family that fits as well"


class Evidence(NamedTuple):
    """By effect and cause."""

    p_values: Float[np.ndarray, "n factors"]  # with errors that allow for changing variance
    gains: Float[np.ndarray, "n factors"]  # in nats for each sample
    slopes: Float[np.ndarray, "n n"]  # at the first lag
    one_row: Bool[np.ndarray, "n factors"]  # whether one row holds most of the estimate's variance
    reversible: Bool[np.ndarray, "n factors"]  # whether the reverse link would do as well
    noise: Float[np.ndarray, "n n"]  # the innovations' covariance
    paces: Float[np.ndarray, " n"]  # the share of a time scale that is one sample, at most 1


def influences(
    design: Float[np.ndarray, "*rows k"],
    residuals: Float[np.ndarray, "*rows"],
    inverse: Float[np.ndarray, "k k"],
) -> Float[np.ndarray, "*rows k"]:
    """How far each row moves the estimate of a regression, whose normal matrix has this `inverse`.
    Their squares add up to the HC3 variance, which holds when the noise changes in size."""
    pulls = design @ inverse
    leverage = np.minimum((pulls * design).sum(-1), 0.999)
    return pulls * (residuals / (1 - leverage))[..., None]


def reasons_to_doubt(
    evidence: Evidence, known: Known, alpha: float, least_gain: float, *, fits: bool
) -> np.ndarray:
    """By effect and cause: a few words, or an empty string for a link that passes. `least_gain` is
    for a model that `fits`."""
    n, factors = evidence.gains.shape

    def widened(x: np.ndarray) -> np.ndarray:
        return np.pad(x, ((0, 0), (0, factors - x.shape[1])))

    undecided, least = evidence.reversible, evidence.paces[:, None] * least_gain
    if not fits:
        correlations = _correlations(evidence.noise)
        least = evidence.paces[:, None] * _LEAST_GAIN_IN_MISFIT
        least = least * (1 + widened(_burden(evidence.noise) - 1))
        undecided = undecided | widened(
            _may_be_echo(evidence.gains[:, :n], evidence.slopes, correlations)
        )
    insignificant = evidence.p_values > alpha
    rules = [
        (widened(known.required), ""),
        (insignificant & evidence.one_row, ONE_ROW),
        (insignificant, TOO_WEAK if fits else MISFIT),
        (evidence.gains < least, TOO_WEAK),
        (undecided, UNDECIDED),
    ]
    conditions, reasons = zip(*rules, strict=True)
    return np.select(list(conditions), list(reasons), default="").astype(object)


def _correlations(covariance: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "n n"]:
    levels = np.sqrt(np.abs(np.diag(covariance))) + 1e-150
    return covariance / np.outer(levels, levels)


def _burden(noise: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "n n"]:
    """How many times the usual gain is asked of each link.

    One that acts within a row leaves most of its trace in the correlation of the two series'
    innovations, and so is asked for less at the lags. But a correlation that they have only through
    other series is the mark of a cause that they all share, which may reach one of them first.
    """
    whole = _correlations(noise) ** 2
    direct = _correlations(np.linalg.pinv(_correlations(noise), hermitian=True)) ** 2
    return np.maximum((1 - whole) ** 4 * (1 + 10 * np.maximum(whole - direct, 0)), 1 / 3)


def _may_be_echo(
    gains: Float[np.ndarray, "n n"],
    slopes: Float[np.ndarray, "n n"],
    correlations: Float[np.ndarray, "n n"],
) -> Bool[np.ndarray, "n n"]:
    """Whether each link may be only the trace of its reverse. One that acts within a row makes the
    innovations correlate with its own sign, and its echo often has the other."""
    echoing = (np.abs(correlations) > _ECHOING) & (gains < _LOUDEST_ECHO)
    agrees = slopes * correlations >= 0
    needed = np.where(echoing & agrees.T, _LEAD_OVER_ECHO, _WEAKEST_FEEDBACK)
    return (echoing & ~agrees) | (gains < needed * gains.T)
