"""All that a report finds out about each of a model's firm links."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import click
import numpy as np
from jaxtyping import Float

from ..._answers.cir import cir
from ..._answers.coupling.strength import link_question, strength_of
from ..._answers.pairs import Pairs
from ..._answers.results import ACIResult, CIRResult
from ..._inputs.model import Model, inputs_of
from ..._inputs.sampled import Sampled, is_discrete, is_path
from ..._methods.kalman.method import Kalman
from ..._problems.roles import reads_of
from ..second_opinion import Opinion, is_worth_checking, second_opinion
from ..wording import with_flags
from .episodes import Episode, chance_level, episodes_of
from .notes import noted
from .response import Response, response_of
from .signs import sign_of, signs_of
from .stretches import History
from .study import Study

_CHECKED = 4  # links, since each compiles anew


class Influence(NamedTuple):
    """A link's ACI and ranges. The moments of the whole state are not kept, as they are large."""

    aci: Float[np.ndarray, " time"]
    expected: Float[np.ndarray, " time"]
    chance: Float[np.ndarray, " time"]
    cir: Float[np.ndarray, " time"]
    censored: np.ndarray
    estimate: Float[np.ndarray, "2 time"]  # the smoother's mean and deviation of the cause
    episodes: list[Episode]
    approximate: bool  # whether `Sampled` stood in for a plain model


@dataclasses.dataclass
class Link:
    cause: str
    effect: str
    series: str  # in which the effect is seen: its own, or that of a sensor
    sign: str
    p_value: float | None
    delay: int | None  # in rows, if the model was learned in discrete time
    response: Response
    influence: Influence | None  # `None` for an input, and for a link that could not be treated
    history: History | None  # `None` unless the cause is recorded
    notes: list[str]
    opinion: Opinion | None = None  # of a Gaussian approximation

    @property
    def name(self) -> str:
        return f"{self.cause} → {self.effect}"

    @property
    def mean_aci(self) -> float:
        return np.nan if self.influence is None else float(self.influence.aci.mean())


def follow(study: Study, particles: int) -> list[Link]:
    """The strongest first. So many `particles` check any Gaussian approximation in the first
    few."""
    signs = signs_of(study)
    observed = [x for x in study.model.variables if x not in study.hidden + study.given]
    wanted = study.p_values if study.p_values is not None else dict.fromkeys(signs)
    wanted = [pair for pair in wanted if pair[1] in observed and {*pair} <= {*study.shown_names}]
    models = _models(study)
    solvers = [Pairs(model, study.record, study.hidden) for model in models]

    links = []
    for number, (cause, effect) in enumerate(wanted, 1):
        click.echo(f"[{number}/{len(wanted)}] {cause} → {effect}")
        series, delay = _seen_as(study, effect), study.delays.get((cause, effect)) or None
        with noted() as notes:
            result, influence = _influence(study, solvers, cause, series, delay or 0, notes)
            history = _history(study, models, cause, series, notes)
        response = response_of(study, cause, effect, result)
        sign = signs.get((cause, effect), "varies")
        if delay and response.lasting:  # an input's earlier values are variables of their own
            sign = sign_of(np.diff(response.each)[:, min(delay, len(response.lags) - 1) - 1])
        elif response.lasting and is_discrete(study.model):
            sign = response.sign
        p_value = (study.p_values or {}).get((cause, effect))
        findings = response, influence, history, list(dict.fromkeys(notes))
        links.append(Link(cause, effect, series, sign, p_value, delay, *findings))
    links.sort(key=lambda x: -np.nan_to_num(x.mean_aci, nan=-1))
    for link in links[:_CHECKED] if particles else []:
        link.opinion = _opinion(study, link, particles)
    return links


def in_other_records(study: Study, links: list[Link]) -> Iterator[tuple[Any, Link]]:
    """Each link's ACI in each record that the page does not draw."""
    for label in (x for x in study.records if x != study.shown):
        other = study._replace(shown=label)
        solvers = [Pairs(model, other.record, study.hidden) for model in _models(study)]
        for link in (x for x in links if x.influence is not None):
            _, influence = _influence(other, solvers, link.cause, link.series, link.delay or 0, [])
            yield label, dataclasses.replace(link, influence=influence, history=None)


def _models(study: Study) -> list[Model]:
    """The model, and a stand-in for the questions that a plain one refuses."""
    is_plain = is_path(study.model)
    return [study.model, Sampled(study.model)] if is_plain else [study.model]


def _opinion(study: Study, link: Link, particles: int) -> Opinion | None:
    if link.influence is None:
        return None
    hidden = [name for name in study.hidden if name != link.cause]
    question = {"cause": link.cause, "effect": link.series, "hidden": hidden}
    stand_in = Sampled(study.model) if link.influence.approximate else None
    if not is_worth_checking(stand_in or study.model, study.record, Kalman(), question):
        return None
    opinion = second_opinion(study.model, study.record, question, particles, stand_in=stand_in)
    click.echo(f"{link.name}: {opinion.sentence}")
    return opinion


def _seen_as(study: Study, variable: str) -> str:
    """Its own series, or else that of the first sensor that reads it."""
    readers = [name for name, read in reads_of(study.model).items() if variable in read]
    return next((name for name in (variable, *readers) if name in study.record), variable)


def _influence(
    study: Study, solvers: list[Pairs], cause: str, series: str, delay: int, notes: list[str]
) -> tuple[ACIResult | None, Influence | None]:
    """From the first solver that takes the question."""
    if cause in inputs_of(study.model):
        return None, None
    for solver in solvers:
        try:
            result = solver(cause, series)
            ranges = cir(result)
        except ValueError as error:
            if solver is solvers[-1]:
                _note_failure(notes, "This link's ACI could not be found.", error)
        else:
            episodes = episodes_of(result, ranges, study.innovations(series), delay)
            return result, _kept(result, ranges, episodes, approximate=solver is not solvers[0])
    return None, None


def _kept(
    result: ACIResult, ranges: CIRResult, episodes: list[Episode], *, approximate: bool
) -> Influence:
    return Influence(
        aci=np.asarray(result.value),
        expected=np.asarray(result.expected),
        chance=chance_level(result),
        cir=np.asarray(ranges.objective),
        censored=np.asarray(ranges.censored),
        estimate=np.array([result.smoother.mean[:, 0], result.smoother.std[:, 0]]),
        episodes=episodes,
        approximate=approximate,
    )


def _history(
    study: Study, models: list[Model], cause: str, series: str, notes: list[str]
) -> History | None:
    """From the first model that takes the question."""
    if not study.uses(cause):
        return None
    for model in models:
        try:
            question = link_question(model, study.record, cause, series, study.hidden, study.given)
            return History.of(strength_of(question, (cause,), (series,)))
        except ValueError as error:
            if model is models[-1]:
                _note_failure(notes, "This link's strength through time could not be found.", error)
    return None


def _note_failure(notes: list[str], what: str, error: ValueError) -> None:
    notes.append(f"{what} {with_flags(error)}")
    click.echo(f"  {notes[-1]}")
