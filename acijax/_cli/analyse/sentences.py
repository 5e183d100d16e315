"""What a report says, in plain words."""

import collections

import numpy as np

from ..wording import number
from .clock import Clock
from .episodes import Episode
from .links import Link
from .response import anomalies
from .study import Study

_NAMED = 6  # links in a sentence of the summary
_VERBS = {"positive": "raises", "negative": "lowers", "varies": "moves"}
_BY_STATE = {
    "off": "The link was off, so this is only a surprise in the effect.",
    "faint": "The link was faint, so this is mostly a surprise in the effect.",
    "reversed": "The link had the other sign, so the model misreads the cause here.",
}


def joined(phrases: list[str], most: int = _NAMED) -> str:
    """As in "a, b and c", or "a, b and 3 more"."""
    if len(phrases) > most + 1:
        phrases = [*phrases[:most], f"{len(phrases) - most} more"]
    if len(phrases) == 1:
        return phrases[0]
    comma = "," if any(" " in phrase for phrase in phrases) else ""
    return f"{', '.join(phrases[:-1])}{comma} and {phrases[-1]}"


def chance(p: float) -> str:
    return f"{p:.1g}" if p > 1e-12 else "< 1e-12"


def _p_is(p: float) -> str:
    return f"p {'= ' if p > 1e-12 else ''}{chance(p)}"


class Writer:
    """The sentences about one study."""

    def __init__(self, study: Study, clock: Clock):
        self.study, self.clock = study, clock

    # The summary.

    def summary(self, links: list[Link]) -> list[str]:
        """The links, when they acted, the doubtful ones, and any hidden driver."""
        rest = f"{self._doubtful()} {self._hidden()}".strip()
        sentences = self._links(links), self._timing(links), rest, self._approximation(links)
        return [sentence for sentence in sentences if sentence]

    def _approximation(self, links: list[Link]) -> str:
        if not (poor := [x.name for x in links if x.opinion and x.opinion.is_poor]):
            return ""
        return (
            f"ACI for {joined(poor)} is a Gaussian approximation, and a poor one. For the exact "
            "answer, add method=aj.Particles(100_000, jax.random.key(0)) to aj.aci in the Python "
            "below."
        )

    def _links(self, links: list[Link]) -> str:
        searched = self.study.p_values is not None
        if len(self.study.shown_names) < 2:
            return "A link needs two series, and there is only one."
        if not links and searched:
            return "No firm link was found, though a weak one would need a longer record."
        if not links:
            return "The model has no link into any series that it explains."
        count = f"{len(links)} {'firm ' if searched else ''}link{'s' if len(links) > 1 else ''}"
        if self.study.hidden or self.study.given:
            count += " into the series that it explains"
        phrases = []
        for link in links:
            delay = f" after {self.delay(link.delay)}" if link.delay else ""
            phrases.append(f"{link.cause} {_VERBS[link.sign]} {link.effect}{delay}")
        return f"{'The record shows' if searched else 'The model has'} {count}: {joined(phrases)}."

    def _timing(self, links: list[Link]) -> str:
        tested = [x for x in links if x.history is not None]
        changing = [x for x in tested if x.history and x.history.verdict != "steady"]
        steady = len(tested) - len(changing)
        if not changing:
            if len(tested) < len(links):
                return "Each link that could be tested was steady." if tested else ""
            subject = {0: "", 1: "It was", 2: "Both were"}.get(steady, "All were")
            return subject and f"{subject} steady through the record."
        phrases = [f"{x.name} {self._changes(x, exactly=False)}" for x in changing]
        others = {0: "", 1: " One other was steady."}.get(steady, f" {steady} others were steady.")
        return f"Not every link acted steadily: {joined(phrases)}.{others}"

    def _doubtful(self) -> str:
        phrases = [f"{a} → {b} ({why})" for (a, b), why in self.study.doubtful.items()]
        if not phrases:
            return "" if self.study.p_values is None else "No link is doubtful."
        count = "One link is" if len(phrases) == 1 else f"{len(phrases)} links are"
        if len(phrases) > _NAMED:
            reasons = collections.Counter(self.study.doubtful.values()).most_common()
            phrases = [f"{many} as “{why}”" for why, many in reasons]
        return f"{count} doubtful: {joined(phrases)}."

    def _hidden(self) -> str:
        study = self.study
        if study.p_values is None:
            hidden = list(study.unrecorded)
            return f"No series of {joined(hidden)} was used." if hidden else ""
        sentences = []
        for driver in study.unrecorded:
            driven = [effect for cause, effect in study.delays if cause == driver]
            is_firm = all((driver, effect) in study.p_values for effect in driven)
            sentences.append(
                f"A hidden driver that is not in the file, called {driver}, "
                f"{'drives' if is_firm else 'may drive'} {joined(driven)}."
            )
        return " ".join(sentences) or "The model has no hidden driver."

    # One link.

    def delay(self, rows: int) -> str:
        return self.clock.length(rows * self.clock.spacing)

    def _changes(self, link: Link, *, exactly: bool) -> str:
        assert link.history is not None
        changes, clock = link.history.changes, self.clock
        if link.history.is_constant:
            return f"was {link.history.verdict}"
        if not 0 < len(changes) <= 3:
            return {"came and went": "comes and goes", "changed sign": "changes sign"}.get(
                link.history.verdict, "varies"
            )
        phrases = []
        for sample, earliest, latest, verb in changes:
            width = clock.t[latest] - clock.t[earliest]
            window = f" (somewhere from {clock.between(earliest, latest)})" if exactly else ""
            phrases.append(f"{verb} near {clock.when(sample, width)}{window}")
        return " and ".join(phrases)

    def history(self, link: Link) -> str:
        if link.history is None:
            if self.study.uses(link.cause):
                return ""
            return "The cause has no series, so nothing can show whether this link came and went."
        test = _p_is(link.history.p_value)
        if not link.history.is_constant:
            return f"This link was not steady ({test}). It {self._changes(link, exactly=True)}."
        (whole,), verdict = link.history.stretches, link.history.verdict
        sentence = f"This link was {verdict}: the record shows no change in its strength ({test})."
        if abs(whole.strength - 1) > max(3 * whole.error, 0.1):
            sentence += f" But that is {whole.strength:.2f} ± {whole.error:.2f} times the model's."
        return sentence

    def _amount(self, name: str, change: float) -> str:
        """A change of a variable as it was measured, without its sign."""
        if name in self.study.record._frame.logarithms:
            return f"{number(100 * abs(np.expm1(min(change, 50))), 2)}%"
        return self._with_unit(name, abs(change) * self.study.scale(name))

    def _with_unit(self, name: str, value: float) -> str:
        unit = self.study.unit(name)
        return f"{number(value, 2)} {'× ' if unit[:1].isdigit() else ''}{unit}".strip()

    def _signed(self, name: str, change: float) -> str:
        return ("+" if change >= 0 else "−") + self._amount(name, change)

    def brief_size(self, link: Link) -> str:
        response = link.response
        at_peak = response.each[:, response.peak]
        if not at_peak.any():
            return "noise only"
        if response.growing:
            return "keeps growing"
        if response.sign == "varies":
            return f"±{self._amount(link.effect, float(np.sqrt(np.mean(at_peak**2))))}"
        return self._signed(link.effect, float(at_peak.mean()))

    def size(self, link: Link) -> str:
        response, effect, clock = link.response, link.effect, self.clock
        if not response.each.any():
            return f"{link.cause} acts on the noise of {effect}, so a push does not move its mean."
        peak, sizes = response.peak, np.abs(response.each).mean(0)
        kind = "lasting rise" if response.lasting else "push"
        push = f"A {kind} of one standard deviation in {link.cause}"
        push += f" ({self._signed(link.cause, response.push)})"
        mean = float(response.each[:, peak].mean())
        if response.growing:
            return (
                f"{push} has moved {effect} by {self._signed(effect, mean)} after "
                f"{clock.length(response.lags[peak])}, and the response is still growing. The "
                "model is unstable, or too slow for this record to show where it settles."
            )
        if response.sign == "varies":
            low, high = (self._signed(effect, x) for x in response.band[:, peak])
            outcome = f"moves {effect} by {low} to {high}, depending on the state"
        else:
            outcome = f"{_VERBS[response.sign]} {effect} by up to {self._amount(effect, mean)}"
            if effect in self.study.record._frame.logarithms and self.study.uses(effect):
                change = np.nanmedian(self.study.measured(effect)) * abs(np.expm1(min(mean, 50)))
                outcome += f", or by {self._with_unit(effect, change)} from its median"
        if response.lasting:
            halfway = response.lags[np.argmax(sizes >= sizes[peak] / 2)]
            timing = f"Half of that is reached after {clock.length(halfway)}."
        elif sizes[-1] > 0.9 * sizes[peak]:
            timing = "The response does not fade."
        else:
            timing = f"The response peaks after {clock.length(response.lags[peak])}."
        if {link.sign, response.sign} == {"positive", "negative"}:
            timing += f" The link itself {_VERBS[link.sign]} it, but other paths outweigh that."
        return f"{push} {outcome}. {timing}"

    def influence(self, link: Link) -> str:
        if (influence := link.influence) is None:
            is_input = link.response.lasting
            return "An input is known at every time, so it has no ACI." if is_input else ""
        above = sum(influence.aci[x.peak] > influence.chance[x.peak] for x in influence.episodes)
        peaks = {0: "None of its highest peaks is", 1: "One of its highest peaks is"}.get(
            above, f"{above} of its highest peaks are"
        )
        sentences = [
            f"Mean ACI is {number(link.mean_aci, 2)} nats, where the model expects "
            f"{number(influence.expected.mean(), 2)}.",
            f"{peaks} above the level of chance.",
            f"The median range is {self.clock.reach(float(np.median(influence.cir)))}.",
        ]
        if influence.approximate:
            sentences.append("The cause acts nonlinearly, so these are a Gaussian approximation.")
        if link.opinion is not None:
            sentences.append(link.opinion.sentence)
        return " ".join(sentences)

    def episode(self, link: Link, episode: Episode) -> list[str]:
        """How to read it, with the gravest point first."""
        assert link.influence is not None
        peak, remarks = episode.peak, []
        if link.history is not None and (state := link.history.state_at(peak)) in _BY_STATE:
            remarks.append(_BY_STATE[state])
        if (wild := episode.wild) is not None:
            remarks.append(
                f"It rests on one wild sample: at {self.clock.when(wild.sample)}, {link.series} is "
                f"{abs(wild.innovation):.0f} standard deviations from its forecast."
            )
        is_above = link.influence.aci[peak] > link.influence.chance[peak]
        return [*remarks, "Above chance." if is_above else "Within chance."]

    def cause_at(self, link: Link, sample: int) -> str:
        """Its recorded anomaly, in standard deviations."""
        x = anomalies(self.study, link.cause, np.asarray(self.study.record[link.cause], float))
        if np.isnan(x[sample]):
            return "gap"
        return f"{x[sample] / np.nanstd(x):+.1f} sd".replace("-", "−")
