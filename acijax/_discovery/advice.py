"""What a user can do about a model that does not fit. Each piece must be possible in their call."""

import dataclasses

import numpy as np

from .._answers.diagnosis.diagnose import Diagnosis
from .._answers.diagnosis.smoothness import interpolation_remedy
from .._answers.diagnosis.verdicts import Remedies
from .._base.names import listing
from .candidates import Candidates
from .competition import Competition
from .continuous.route import can_search
from .discrete.lags import allows_lags
from .limits import obstacle_to

# A search chooses its own noise, drift and drivers, so only the data are the user's to mend.
REMEDIES = Remedies(*[""] * len(Remedies._fields))._replace(
    outliers="check the data there", interpolated=interpolation_remedy(sampled=True)
)


def log_advice(skewed: list[str], logged: tuple[str, ...]) -> str:
    return (
        f"The series {listing(skewed)} would fit much better in logarithms: pass "
        f"`log={[*logged, *skewed]}`."
    )


def misfit_advice(
    competition: Competition, candidates: Candidates, diagnosis: Diagnosis
) -> list[str]:
    """`candidates` are those that the user asked for."""
    request, table, ideas = competition.request, competition.estimate.table, []
    level = diagnosis.alpha / len(diagnosis.p_values)
    failed = {test for (_, test), p in diagnosis.p_values.items() if p < level}
    if not failed:
        return []
    if failed <= {"tails", "steadiness"}:
        return [
            "The noise changes in size, which no family allows for. The links' errors do allow for "
            "it, but ACI will be too high where the noise is large."
        ]

    def is_possible(**change: int) -> bool:
        larger = dataclasses.replace(candidates, **change)
        return obstacle_to(larger, table) is None and can_search(
            table, larger, competition.regressed
        )

    if is_possible(degree=candidates.degree + 1):
        ideas.append(f"`degree={candidates.degree + 1}`")
    if is_possible(seasonal=candidates.seasonal + 1):
        ideas.append(f"`seasonal={candidates.seasonal + 1}`, for links that change with the season")
    discrete = competition.discrete
    if discrete is not None and discrete.lags == discrete.most_lags:
        if allows_lags(table, candidates, 2 * discrete.lags):
            ideas.append(f"`lags={2 * discrete.lags}`")
    if request.lags == 0 and competition.design is not None and table.has_even_rows(None):
        ideas.append("leaving out `lags`")
    if not (request.averaged or competition.estimate.discrete) and _runs_on(diagnosis):
        ideas.append("`averaged`, for any series that is a mean")
    return [f"The model may lack terms. Try {'; or '.join(ideas)}."] if ideas else []


def _runs_on(diagnosis: Diagnosis) -> bool:
    """Whether some innovations correlate from one row to the next, as those of means do."""
    each = [e[np.isfinite(e)] for e in diagnosis.innovations.values()]
    return any(e[1:] @ e[:-1] > 0.1 * e @ e for e in each)
