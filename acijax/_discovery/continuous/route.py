"""Which search a record gets: a regression if its own result bears that out, or the likelihood."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..._base.names import listing
from ..candidates import Candidates, Known
from ..estimate import Estimate
from ..evidence import Evidence
from ..limits import SAMPLES_EACH, TooLarge, ways_to_shrink
from ..request import Request
from ..table import Table
from .drivers import on_every_row, stride_to_search, with_drivers
from .noise_free import is_smooth, reproduced
from .regression import Fineness, Regression, Steps, usable_share
from .robustness import robustness_of
from .search import Fit, Search, parameters

_MOST_PARAMETERS = 700  # in a likelihood
_MOST_DERIVATIVES = 30_000_000  # its parameters times the record's values
_MOST_OUTAGE = 50  # usual steps for each row
_USUAL_DRIVERS = 2
_MOST_PARAMETERS_WITH_DRIVERS = 250  # unless the user asks for them


class _Thinned(NamedTuple):
    """A regression cannot have drivers, but the likelihood loses little on every so many rows."""

    search: Search
    stride: int


class Continuous(NamedTuple):
    """The best stochastic differential equation."""

    estimate: Estimate
    evidence: Evidence
    how: str
    densities: Float[np.ndarray, " time"] | None = None  # twice the log density of each row
    regressed: bool = False  # whether the record was taken as a fine path between its gaps
    is_noise_free: bool = False
    doubts: tuple[str, ...] = ()
    start: Fit | _Thinned | None = None  # for a search for drivers, if one could find any


def noise_free(table: Table, candidates: Candidates, request: Request) -> Continuous | None:
    """The equations that reproduce the record, if any do."""
    if request.noise or request.averaged:
        return None
    estimate = reproduced(
        table, Steps.of(table), candidates, Known.of(table, request), request.alpha
    )
    if estimate is None:
        return None
    how = "by regression on integrals, as the record has no noise"
    return Continuous(estimate, estimate.evidence(), how, regressed=True, is_noise_free=True)


def best_continuous(
    table: Table, candidates: Candidates, request: Request, tick: Callable[[], object]
) -> Continuous:
    search, steps = Search(table, candidates, request, tick), Steps.of(table)
    whole = usable_share(table)
    if request.noise or request.averaged:
        why = "some series are means" if request.averaged else "the samples have errors"
    elif whole < 0.5 or len(steps.dt) < SAMPLES_EACH * candidates.count - 1:
        why = "the record has many gaps"
    else:
        known = Known.of(table, request)
        regression = Regression.of(table, steps, candidates, known, request.alpha)
        fineness = regression.fineness()
        if (why := _fault(fineness)) is None:
            gaps = " between its gaps" if whole < 1 else ""
            found = _by_regression(regression, f"the record is fine and exact{gaps}")
            return found._replace(start=_thinned(search, regression, fineness))
        if is_smooth(steps) and candidates.degree > 1:
            return _by_regression(regression, "the record is too smooth for a likelihood")
        if not (_is_affordable(table, candidates) or fineness.jittery) and fineness.share < 0.2:
            doubt = (
                f"This search is too large for anything but regression, though {why}. Weak links "
                "may be false. Use more frequent samples, or fewer series."
            )
            return _by_regression(regression, "the search is large")._replace(doubts=(doubt,))
    _check_size(search, why)
    with jax.enable_x64(True):
        return _by_likelihood(search.run(), f"by the Sampled likelihood, as {why}")


def _fault(fineness: Fineness) -> str | None:
    """Why a regression would mislead."""
    if fineness.share > 0.05:
        return "the samples are far apart for how fast they change"
    if fineness.jittery:
        return f"the samples of {listing(sorted(fineness.jittery))} seem to have errors"
    if fineness.lost > 0.2:
        return "much of the record is in its longer steps"
    return "the record is long enough for its step to show" if fineness.bias > 0.4 else None


def _is_affordable(table: Table, candidates: Candidates) -> bool:
    size = parameters(candidates)
    return size <= _MOST_PARAMETERS and size * table.z.size <= _MOST_DERIVATIVES


def _outage_is_vast(table: Table, candidates: Candidates) -> bool:
    return not candidates.is_linear and table.span > _MOST_OUTAGE * len(table.t)


def can_search(table: Table, candidates: Candidates, fine: bool) -> bool:
    return fine or (_is_affordable(table, candidates) and not _outage_is_vast(table, candidates))


def _check_size(search: Search, why: str) -> None:
    table, candidates = search.table, search.candidates
    if not _is_affordable(table, candidates):
        raise TooLarge(
            f"This search is too large. It needs the `Sampled` likelihood, as {why}, and has "
            f"{parameters(candidates):,} parameters for {table.z.size:,} values. The limits are "
            f"{_MOST_PARAMETERS} parameters, and {_MOST_DERIVATIVES:,} for the product. Use fewer "
            f"rows, or {ways_to_shrink(candidates)}."
        )
    if _outage_is_vast(table, candidates):
        given = "`degree`" if candidates.degree > 1 else "`seasonal`"
        if candidates.degree > 1 and candidates.seasonal:
            given += " and `seasonal`"
        raise ValueError(
            f"The record spans {table.span:,.0f} of its usual steps, but has {len(table.t):,} "
            "rows, and this search would follow the model across all. Cut the record at its "
            f"longest gaps, or leave out {given}."
        )


def _by_regression(regression: Regression, why: str) -> Continuous:
    estimate, how = regression.estimate, f"by regression and causation entropy, as {why}"
    evidence = estimate.evidence(regression.robustness())
    return Continuous(estimate, evidence, how, regression.densities(), regressed=True)


def _by_likelihood(fit: Fit, how: str) -> Continuous:
    search = fit.search
    (estimate, point), table = search.estimate(fit), search.table
    # An interval's mean belongs to the row at its start, and any other sample to that at its end.
    is_mean = np.isin(table.names, search.request.averaged)
    densities = np.where(is_mean, point.densities, np.roll(point.densities, 1, 0)).sum(1)
    doubt = (
        "The last fit did not converge, so the coefficients and the links are uncertain. Try "
        f"{ways_to_shrink(search.candidates)}."
    )
    doubts = () if point.converged else (doubt,)
    return Continuous(
        estimate,
        estimate.evidence(robustness_of(fit)),
        how,
        densities,
        doubts=doubts,
        start=fit,
    )


def most_drivers(table: Table, candidates: Candidates, request: Request) -> int:
    """As many as were asked for, if the record and the limits allow."""
    most, limit = request.drivers, _MOST_PARAMETERS
    if most is None:
        most, limit = _USUAL_DRIVERS, _MOST_PARAMETERS_WITH_DRIVERS
    for drivers in range(min(most, candidates.n // 2), 0, -1):
        more = dataclasses.replace(candidates, drivers=drivers)
        if parameters(more) <= limit and table.counts.min() >= 2 * SAMPLES_EACH * more.count:
            return drivers
    return 0


def best_with_drivers(found: Continuous, rival: float) -> tuple[Continuous, float] | None:
    """And its lead over `found`, which another family leads by `rival`. `None` if no driver
    pays."""
    if (start := found.start) is None:
        return None
    search = start.search
    if not (most := most_drivers(search.table, search.candidates, search.request)):
        return None
    with jax.enable_x64(True):
        if isinstance(start, Fit):
            plain, how = start, found.how
        else:
            plain = dataclasses.replace(search, table=search.table.thinned(start.stride)).run()
            how = f"by the Sampled likelihood of one row in {start.stride}"
        if (fit := with_drivers(plain, most, rival)) is plain:
            return None
        lead = fit.worth - plain.worth
        if plain is not start and _is_affordable(search.table, fit.search.candidates):
            if whole := on_every_row(fit, search):
                fit, how = whole, "by the Sampled likelihood"
        return _by_likelihood(fit, how), lead


def _thinned(search: Search, regression: Regression, fineness: Fineness) -> _Thinned | None:
    if (stride := stride_to_search(regression, fineness.share)) is None:
        return None
    possible = can_search(search.table.thinned(stride), search.candidates, fine=False)
    return _Thinned(search, stride) if possible else None
