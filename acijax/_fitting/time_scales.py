"""What the spacing of samples can hide from a fit: a plateau, and an oscillation's aliases."""

import itertools
import math

import numpy as np
from jaxtyping import Float

from .._inputs.times import exact_times
from .._problems.question import Question
from .maximum import Maximum
from .parameters import Flat
from .search import Search
from .spectrum import Eigenvalues, Spectrum

_MOST_PARAMETERS = 50  # past which matching eigenvalues by differences takes too long
_FORGETFUL = 4.0  # a damping times the spacing, at which a sample says little of the next
_TRIED = 2.5, 1.2, 0.4, 0.05  # the fastest rate times the spacing, at the other starts
_WELL_RESOLVED = 0.3  # radians a sample, or about twenty samples a cycle
_AS_GOOD = 3.0  # a loss in log-likelihood that the record cannot tell from none
_HOPELESS = 200.0  # and one that a descent from an alias will not make up


def spacings_of(questions: list[Question]) -> Float[np.ndarray, " steps"]:
    """Between the times at which any series of the effect has a sample."""
    spacings = []
    for question in questions:
        record = question.record
        seen = np.isfinite([record[name] for name in question.roles.effect]).any(0)
        spacings.append(np.diff(exact_times(record.t, record._residual)[seen]))
    return np.concatenate(spacings)


def from_other_time_scales(
    search: Search, spectrum: Spectrum, best: Maximum, spacing: float
) -> Maximum:
    """If the fit stalled, or lost a parameter or its memory: the best of it and of fits from the
    user's start, made faster or slower."""
    stalled = best.reason is not None and len(best.losses) < search.max_steps
    forgetful = -np.real(spectrum.eigenvalues(best.values)).min() * spacing > _FORGETFUL
    in_doubt = stalled or forgetful or best.curvature.unidentified.any()
    if not in_doubt or len(best.values) > _MOST_PARAMETERS:
        return best
    starts = _other_starts(spectrum, search.chosen.values, spacing)
    losses = [search.loss_at(values) for values in starts]
    for i in np.argsort(losses)[:2]:
        other = search.retry(starts[i]) if np.isfinite(losses[i]) else None
        if other is not None and other.loss < best.loss - 0.5:
            best = other
    return best


def _other_starts(spectrum: Spectrum, start: Flat, spacing: float) -> list[Flat]:
    """The start at other speeds, and with any oscillation lightly damped, which shows it best."""
    rates = spectrum.eigenvalues(start)
    if not rates.any():
        return []
    shapes = [rates / np.abs(rates).max()]
    if len(rates) > 1:
        shapes.append(_as_oscillation(shapes[0]))
    starts, reached = [], [rates]
    for shape, share in itertools.product(shapes, _TRIED):
        values, _ = spectrum.moved(start, shape * share / spacing, as_recorded=True)
        # Where the parameters cannot change the time scales, there is nothing new to try.
        new = spectrum.eigenvalues(values)
        if not any(np.allclose(np.sort(new), np.sort(old), 0.2, 0) for old in reached):
            starts.append(values)
            reached.append(new)
    return starts


def _as_oscillation(rates: Eigenvalues) -> Eigenvalues:
    """Of size at most 1: with its fastest two eigenvalues made a lightly damped pair."""
    slower = rates[np.argsort(np.abs(rates))[:-2]]
    return np.append(slower, [-0.1 + 1j, -0.1 - 1j])


def forgetfulness(spectrum: Spectrum, best: Maximum, spacing: float) -> list[str]:
    """The doubt that is due if even the slowest mode dies out between samples."""
    share = -np.real(spectrum.eigenvalues(best.values)).max() * spacing
    # Parameters that have no bearing on the time scales, such as a level, are not in doubt.
    if not share > _FORGETFUL or not spectrum.depends_on_parameters(best.values):
        return []
    return [
        f"The fitted model forgets its state between samples: their spacing is {share:.2g} times "
        "its slowest time scale. The likelihood is flat there, so the rates are only known to be "
        "fast. Check the unit of time, start from other rates, or sample more often."
    ]


def among_aliases(
    search: Search, spectrum: Spectrum, best: Maximum, spacings: Float[np.ndarray, " steps"]
) -> tuple[Maximum, list[str]]:
    """The slowest of the fit and its aliases that is as good as any, and the doubts about it."""
    spacing, rivals = float(np.median(spacings)), [best]
    rates = spectrum.eigenvalues(best.values)
    frequency = _fastest_oscillation(rates, spacing)
    if frequency * spacing < _WELL_RESOLVED:
        return best, []
    if len(best.values) <= _MOST_PARAMETERS:
        for alias in _aliases(frequency, spacing):
            is_it = np.isclose(np.abs(np.imag(rates)), frequency)
            target = np.where(is_it, np.real(rates) + 1j * np.sign(np.imag(rates)) * alias, rates)
            start, reached = spectrum.moved(best.values, target)
            if reached and search.loss_at(start) < best.loss + _HOPELESS:
                rivals += filter(None, [search.retry(start)])

    def frequency_of(fit: Maximum) -> float:
        return _fastest_oscillation(spectrum.eigenvalues(fit.values), spacing)

    least = min(fit.loss for fit in rivals)
    good = [fit for fit in rivals if fit.loss <= least + _AS_GOOD]
    # A user who starts beyond what the samples can show is taken to know the frequency.
    started_fast = np.imag(spectrum.eigenvalues(search.chosen.values)).max() * spacing > math.pi
    best = good[0] if started_fast else min(good, key=frequency_of)
    frequency = frequency_of(best)
    alike = sorted(x for x in map(frequency_of, good) if abs(x - frequency) * spacing > 0.05)
    return best, _doubts(frequency, alike, spacings)


def _fastest_oscillation(rates: Eigenvalues, spacing: float) -> float:
    """In radians for each unit of time, among the modes that outlast a cycle's first radian and
    the time between samples."""
    lasting = -np.real(rates) < np.minimum(np.imag(rates), _FORGETFUL / spacing)
    return float(np.imag(rates).max(where=lasting, initial=0))


def _aliases(frequency: float, spacing: float) -> list[float]:
    """The slowest two other frequencies that give the same phase at every sample."""
    sampling = 2 * math.pi / spacing
    slowest = abs(math.remainder(frequency, sampling))
    family = slowest, sampling - slowest, sampling + slowest
    return [x for x in family if abs(x - frequency) * spacing > 0.05][:2]


def _doubts(
    frequency: float, alike: list[float], spacings: Float[np.ndarray, " steps"]
) -> list[str]:
    # A few close samples are enough to show a faster oscillation.
    limit = math.pi / float(np.quantile(spacings, 0.1))
    faults = []
    if frequency > limit:
        faults.append(f"That is faster than these samples can show, which is {limit:.4g}.")
    if alike:
        others = " or ".join(f"{x:.4g}" for x in alike)
        faults.append(f"An alias at {others} fits the record as well.")
    if not faults:
        return []
    return [
        f"The fitted model oscillates at {frequency:.4g} radians for each unit of time. "
        f"{' '.join(faults)} The standard errors hold only if this is the right frequency. Sample "
        "more often or at uneven times, or bound the parameters to the range that you know."
    ]
