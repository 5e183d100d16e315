"""ACI and CIR for each of a model's links, and what a report says of them."""

import dataclasses
from typing import Any, NamedTuple

import click
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int
from scipy.signal import find_peaks, peak_widths

from ..._answers.cir import cir
from ..._answers.pairs import Pairs
from ..._answers.results import ACIResult, CIRResult
from ..._base.arrays import replaced
from ..._inputs.model import (
    DiscreteModel,
    Model,
    advance_of,
    diffusion_of,
    drift_of,
    inputs_of,
    prior_of,
)
from ..._inputs.sampled import Sampled, is_discrete, is_sampled, plain
from ..._problems.roles import reads_of
from ..._writing.records import time_index
from ...models._polynomial import AbstractPolynomial
from ..wording import noted, with_flags
from . import figures
from .study import Study

_EPISODES = 5


class Episode(NamedTuple):
    """A peak of ACI, and the stretch around it in which ACI is above half of that."""

    peak: int
    start: int
    end: int


@dataclasses.dataclass
class Link:
    cause: str
    effect: str
    sign: str
    p_value: float | None
    notes: list[str]
    delay: int | None = None  # in rows, if the model was learned in discrete time
    approximate: bool = False  # whether `Sampled` stood in for a plain model
    series: pd.DataFrame | None = None  # `None` if the link could not be treated
    unit: str = ""  # of the ranges
    episodes: list[Episode] = dataclasses.field(default_factory=list)
    pictures: dict[str, str] = dataclasses.field(default_factory=dict)

    @property
    def summary(self) -> dict[str, Any]:
        row = {key: getattr(self, key) for key in ("cause", "effect", "sign", "p_value", "delay")}
        if self.series is None:
            return row
        means = {f"mean_{key}": self.series[key].mean() for key in ("aci", "expected")}
        return row | means | {"median_cir": self.series["cir"].median(), "cir_unit": self.unit}


def follow(study: Study) -> list[Link]:
    """The strongest first."""
    signs = _signs(study)
    links = []
    observed = [x for x in study.model.variables if x not in study.hidden + study.given]
    wanted = study.p_values if study.p_values is not None else dict.fromkeys(signs)
    wanted = {
        pair: p
        for pair, p in wanted.items()
        if pair[1] in observed and {*pair} <= {*shown_names(study)}
    }
    models = (
        [study.model]
        if is_sampled(study.model) or is_discrete(study.model)
        else [study.model, Sampled(study.model)]
    )
    solvers = [Pairs(model, study.record, study.hidden) for model in models]
    for number, (pair, p) in enumerate(wanted.items(), 1):
        click.echo(f"[{number}/{len(wanted)}] {pair[0]} → {pair[1]}")
        with noted() as notes:
            link = Link(*pair, signs.get(pair, "varies"), p, notes, study.delays.get(pair) or None)
            is_input = pair[0] in inputs_of(study.model)
            if is_input:
                notes.append("An input is known at every time, so it has no ACI.")
            for solver in [] if is_input else solvers:
                try:
                    result = solver(pair[0], _seen_as(study, pair[1]))
                    _describe(link, result, cir(result))
                    link.approximate = solver is not solvers[0]
                    break
                except ValueError as error:
                    if solver is solvers[-1]:
                        notes.append(f"This link could not be treated. {with_flags(error)}")
                        click.echo(f"  {notes[-1]}")
        links.append(link)
    return sorted(links, key=lambda x: -x.summary.get("mean_aci", -1))


def shown_names(study: Study) -> tuple[str, ...]:
    """Those that a link can join. A learned model's levels and memories are only its
    book-keeping."""
    model = plain(study.model)
    if not isinstance(model, AbstractPolynomial):
        return model.variables
    return model.factors if study.p_values is not None else model.series + model.drivers


def _seen_as(study: Study, variable: str) -> str:
    """Its own series, or else that of the first sensor that reads it."""
    readers = [name for name, read in reads_of(study.model).items() if variable in read]
    return next((name for name in (variable, *readers) if name in study.record), variable)


def _describe(link: Link, result: ACIResult, ranges: CIRResult) -> None:
    frame = result._about.frame
    t = np.asarray(result.t)
    if frame.duration() == (1, "year") and np.median(np.diff(t)) < 0.3:
        frame = dataclasses.replace(frame, time_unit="12 months")
        ranges = replaced(ranges, _about=replaced(ranges._about, frame=frame))
    length, word = frame.duration()
    value = np.asarray(result.value)
    columns = {"aci": value, "expected": result.expected, "cir": length * ranges.objective}
    columns["censored"] = ranges.censored
    index = time_index(result.t, frame)
    link.series = pd.DataFrame({k: np.asarray(x) for k, x in columns.items()}, index)
    link.unit = f"{word}s" if word else ""
    link.pictures = figures.strength(result, ranges)

    # The first range's worth is the filter's spin-up from its prior.
    first = np.searchsorted(t, t[0] + float(ranges.objective[0]))
    peaks = first + find_peaks(value[first:], distance=max(2, len(t) // 40))[0]
    peaks = peaks[np.argsort(-value[peaks])[:_EPISODES]]
    whole = value[peaks], np.zeros_like(peaks), np.full_like(peaks, len(t) - 1)
    *_, starts, ends = peak_widths(value, peaks, prominence_data=whole)
    link.episodes = [
        Episode(int(x), int(np.ceil(a)), int(b))
        for x, a, b in zip(peaks, starts, ends, strict=True)
    ]


def _signs(study: Study) -> dict[tuple[str, str], str]:
    """For each pair in which the effect's equation changes with the cause, which way its drift
    does, in nine in ten of the record's states."""
    model = study.model
    record = study.record
    random = np.random.default_rng(0)
    rows = random.integers(len(record.t), size=200)
    prior = prior_of(model)
    z = np.asarray(prior.mean) + np.asarray(prior.std) * random.standard_normal(
        (200, len(prior.mean))
    )
    for i, name in enumerate(model.variables):
        if name not in study.hidden and name in record:
            x = np.asarray(record[name])
            z[:, i] = np.where(np.isnan(x[rows]), np.nanmean(x), x[rows])
    z = np.column_stack([z, *(np.asarray(record[name])[rows] for name in inputs_of(model))])
    other, causes = np.roll(z, 1, 0), model.variables + inputs_of(model)
    drifts, noises = map(
        np.asarray, _changes(plain(model), np.asarray(record.t)[rows], z, other, np.arange(200))
    )
    directions = np.sign(np.nan_to_num(drifts) * (other - z)[..., None])
    signs = {}
    for j, i in np.argwhere(directions.any(0) | (noises > 0).any(0)):
        balance = directions[:, j, i].sum() / max(np.abs(directions[:, j, i]).sum(), 1)
        if i != j:
            if balance > 0.8:
                sign = "positive"
            elif balance < -0.8:
                sign = "negative"
            else:
                sign = "varies"
            signs[causes[j], model.variables[i]] = sign
    return signs | {**study.signs}


@eqx.filter_jit
@eqx.filter_vmap(in_axes=(None, 0, 0, 0, 0))
def _changes(
    model: Model,
    t: Float[Array, ""],
    z: Float[Array, " causes"],
    other: Float[Array, " causes"],
    probe: Int[Array, ""],
) -> tuple[Float[Array, "cause effect"], Float[Array, "cause effect"]]:
    """In the drift and in the noise, as each variable and then each input takes its other value."""
    # The unchanged state goes in the same batch, so that its rounding is the same.
    moved, n = jnp.where(jnp.eye(len(z) + 1, len(z), dtype=bool), other, z), len(model.variables)
    moved, u = moved[:, :n], moved[:, n:] if inputs_of(model) else None
    mean_of: Any = drift_of
    if isinstance(model, DiscreteModel):  # at one lag, since the effects of several may cancel
        at_lag = (jnp.arange(model.lags) == probe % model.lags)[:, None]
        mean_of, moved = advance_of, jnp.where(at_lag, moved[:, None], z[:n])
    drift, noise = (
        jax.vmap(fn, (None, None, 0, 0))(model, t, moved, u) for fn in (mean_of, diffusion_of)
    )
    noise = noise.reshape(*drift.shape, -1)
    return drift[:-1] - drift[-1], jnp.abs(noise[:-1] - noise[-1]).sum(2)


def tables(study: Study, links: list[Link]) -> list[pd.DataFrame]:
    """The links, the terms, and every link's series one after another."""
    headings = "cause effect sign p_value mean_aci mean_expected median_cir cir_unit delay".split()
    series = [
        x.series.reset_index().assign(cause=x.cause, effect=x.effect)
        for x in links
        if x.series is not None
    ]
    clock = time_index(study.record.t, study.record._frame).name
    columns = [clock, "cause", "effect", "aci", "expected", "cir", "censored"]
    return [
        pd.DataFrame([x.summary for x in links], columns=headings),
        study.terms,
        pd.concat(series).reindex(columns=columns) if series else pd.DataFrame(columns=columns),
    ]
