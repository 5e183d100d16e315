"""From a record alone to a model and its links."""

import dataclasses
import warnings
from collections.abc import Iterable

import numpy as np

from .._answers.diagnosis.diagnose import Diagnosis, diagnosis_of
from .._answers.trials import Records, predictive_questions
from .._base.checks import warn_user
from .._base.names import Names, listing
from .._base.progress import progress_bar
from .._inputs.model import Model
from .._inputs.record import Record
from .._inputs.sampled import plain
from ..models._polynomial import AbstractPolynomial
from .advice import REMEDIES, log_advice, misfit_advice
from .assembly import Assembly
from .candidates import Candidates
from .competition import Competition, compete
from .continuous.route import noise_free
from .cycles import Cycle, cycles_of, without_cycles
from .doubts import doubts
from .errors import with_errors
from .judging import judge
from .levels import short_record_advice, with_levels_if_better
from .limits import obstacle_to
from .periods import on_longest_periods
from .request import Link, Period, Request, as_records
from .result import Discovery, Finding
from .series import better_as_logarithms
from .table import Table


def discover(
    record: Records,
    *,
    degree: int = 1,
    seasonal: int = 0,
    lags: int | None = None,
    drivers: int | None = None,
    cycles: Period | Iterable[Period] | None = None,
    log: bool | Names = False,
    inputs: Names = (),
    forbid: Iterable[Link] = (),
    require: Iterable[Link] = (),
    noise: Names = (),
    averaged: Names = (),
    alpha: float = 0.01,
    progress: bool = True,
) -> Discovery:
    """Learn a sparse stochastic model from a record, and with it which series drive which.

    Three families compete: a differential equation, the same with drivers that have no series, and
    a model in discrete time with lags. The winner's links are in `links` if their evidence would
    survive a wrong model, and otherwise in `doubtful`. NaN is a gap, and a shared shock is not a
    link.

    **Arguments:**

    - `record`: one record, or a list or a dictionary of independent ones. They share the links,
      and each has its own levels.
    - `degree`: the candidates are a constant and all products of up to this many series.
    - `seasonal`: the number of annual harmonics of the constant and the linear terms.
    - `lags`, `drivers`: the most to try, which are chosen if left out. Zero leaves a family out.
    - `cycles`: the periods of cycles in the series, which are found if left out. Each is a number
      in the record's time, or for dates, words such as "day" or "12.42 hours".
    - `log`: the series to model in logarithms, or `True` for all but the inputs.
    - `inputs`: the series that nothing drives. They get no equation, and may have no gaps.
    - `forbid`, `require`: (cause, effect) pairs that cannot be links, and those that are.
    - `noise`: the series whose measurement error is to be estimated. In continuous time, any other
      gets one if the record clearly shows it.
    - `averaged`: the series whose values are means, each over the period that begins at its time.
    - `alpha`: the chance that each absent link is reported.
    - `progress`: whether to show a progress bar.
    """
    records = as_records(record)
    request = Request.of(
        records[0],
        degree=degree,
        seasonal=seasonal,
        lags=lags,
        drivers=drivers,
        cycles=cycles,
        log=log,
        inputs=inputs,
        forbid=forbid,
        require=require,
        noise=noise,
        averaged=averaged,
        alpha=alpha,
    )
    records, averaged = on_longest_periods(records, request.averaged)
    request = dataclasses.replace(request, averaged=averaged)
    table = Table.of(records, request)
    candidates = Candidates(len(table.names), request.degree, request.seasonal, len(table.inputs))
    if obstacle := obstacle_to(candidates, table):
        raise ValueError(obstacle)

    table = with_levels_if_better(table, candidates)
    modelled, left_out = [], []
    # Where there is no noise, the system's own oscillation is as regular as any cycle.
    if not request.cycles and (exact := noise_free(table, candidates, request)):
        competition = Competition.unopposed(exact, request)
    else:
        modelled, left_out = cycles_of(table, candidates, request)
        with progress_bar("discover", "pass", None, progress) as bar:
            competition = compete(without_cycles(table, modelled), candidates, request, bar.update)

    assembly = Assembly(competition.estimate, records[0].variables, request.averaged)
    model, columns, diagnosis = _model(assembly, competition, records)
    fits = diagnosis.passed or competition.is_noise_free
    advice = [] if fits else misfit_advice(competition, candidates, diagnosis)
    advice += short_record_advice(competition.estimate.table)
    messages = doubts(competition, records, left_out)
    unlogged = tuple(name for name in assembly.series if name not in table.frame.logarithms)
    if not competition.is_noise_free and (skewed := better_as_logarithms(records, unlogged)):
        advice.insert(0, log_advice(skewed, request.log))
        messages += [] if fits else advice[:1]
    for message in messages:
        warn_user(message)

    findings = _findings(assembly, competition, fits)
    return Discovery(
        model=model,
        links={x.link: p for x, p in findings.items() if not x.doubt},
        diagnosis=diagnosis,
        reason=_reason(competition, modelled, fits),
        _findings=tuple(findings),
        _columns=columns,
        _shared=assembly.shared(),
        _advice=tuple(advice),
    )


def _model(
    assembly: Assembly, competition: Competition, records: list[Record]
) -> tuple[Model, dict[str, np.ndarray], Diagnosis]:
    """The model, the columns of its table of terms, and its diagnosis."""
    sampled, noise = competition.needs_samples, competition.request.noise
    records = [x for x in records if len(x.t) > competition.estimate.candidates.lags]
    model, columns = assembly.model(sampled=sampled), assembly.term_columns()
    tested = assembly.model(sampled=sampled, padded=sampled)
    if noise and competition.estimate.discrete:
        equations = plain(model)
        assert isinstance(equations, AbstractPolynomial)
        model, columns["error"] = with_errors(equations, records, noise)
        tested = model
    questions = predictive_questions(tested, records, (), (), None)
    if not competition.is_noise_free:
        return model, columns, diagnosis_of(questions, remedies=REMEDIES)
    with warnings.catch_warnings(action="ignore"):  # which would take the path for a smoothed one
        diagnosis = diagnosis_of(questions)
    advice = ("The record has no noise, and the model's is only the error of Euler's steps.",)
    return model, columns, dataclasses.replace(diagnosis, _advice=advice)


def _findings(assembly: Assembly, competition: Competition, fits: bool) -> dict[Finding, float]:
    """Each of the model's links with its p-value, the most certain first."""
    (p_values, gains, reasons), delays = judge(competition, fits=fits), assembly.delays()
    rows = [
        (float(p_values[place]), -gains[place], Finding(link, delays[link], str(reasons[place])))
        for link, place in assembly.links().items()
    ]
    return {finding: p for p, _, finding in sorted(rows)}


def _reason(competition: Competition, cycles: list[Cycle], fits: bool) -> str:
    sentences, table = [competition.reason], competition.estimate.table
    shown = {table.names[i] for i in competition.estimate.measurement}
    if shown := sorted(shown - {*competition.request.noise}):
        sentences.append(f"It found measurement error in {listing(shown)}.")
    if cycles:
        what = "a cycle with a period" if len(cycles) == 1 else "cycles with periods"
        periods = " and ".join(cycle.words(table.frame) for cycle in cycles)
        sentences.append(f"It has {what} of {periods}.")
    if not fits:
        which = "pass the robust screen"
        if competition.design is None:
            which = "are strong and one-sided under robust errors"
        sentences.append(
            "No family fits: this one, the best, fails its diagnosis. So only the links that "
            f"{which} are reported."
        )
    return " ".join(sentences)
