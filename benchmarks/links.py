"""How many of the true links `discover` finds, and how many false ones, beside Tigramite's
PCMCI+."""

import functools
import itertools
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

import acijax as aj

from . import systems
from .harness import Row
from .sampled import data_folder
from .systems import Case, Random

_SYSTEMS, _RIVER_SETS = 30, 30


def discovered(record: aj.Record, **options: Any) -> aj.Discovery:
    with warnings.catch_warnings(action="ignore"):
        return aj.discover(record, progress=False, **options)


def as_record(case: Case) -> aj.Record:
    t = case.spacing * np.arange(len(case.values))
    return aj.Record(t, dict(zip("01234", case.values.T, strict=True)))


def _matrix(found: aj.Discovery, names: Any) -> np.ndarray:
    """By effect and cause, among these series."""
    return np.array([[(cause, effect) in found.links for cause in names] for effect in names])


def _pcmci_plus(values: np.ndarray, lags: int) -> np.ndarray:
    """With ParCorr, and 1% shared among the lags. Only arrows count."""
    from tigramite.data_processing import DataFrame
    from tigramite.independence_tests.parcorr import ParCorr
    from tigramite.pcmci import PCMCI

    peer = PCMCI(DataFrame(np.nan_to_num(values, nan=999.0), missing_flag=999.0), ParCorr())
    return (peer.run_pcmciplus(tau_max=lags, pc_alpha=0.01 / lags)["graph"] == "-->").any(2).T


def _family(
    label: str,
    make: Callable[[Random], Case],
    least: float,
    most: float,
    *,
    lags: int = 2,
    noisy: bool = False,
) -> Iterator[Row]:
    """`lags` are the peer's. `discover` is told nothing, unless that the series are `noisy`."""
    truths, answers, drivers, times = [], [], [], []
    for seed in range(_SYSTEMS):
        case = make(np.random.default_rng(seed))
        record, start = as_record(case), time.perf_counter()
        found, middle = discovered(record, noise=record.variables * noisy), time.perf_counter()
        answers.append([_matrix(found, record.variables), _pcmci_plus(case.values, lags)])
        times.append([middle - start, time.perf_counter() - middle])
        truths.append(case.links)
        driven = {int(effect) for cause, effect in found.links if cause not in record}
        drivers.append(driven >= {*case.driven} if case.driven else bool(driven))

    apart, answers = ~np.eye(5, dtype=bool), np.swapaxes(answers, 0, 1)
    if (true := apart & truths).any():
        mine, theirs = 100 * answers[:, true].mean(1)
        yield Row(label, "% of links found", mine, least=least, detail=f"PCMCI+ {theirs:.3g}")
    mine, theirs = 100 * answers[:, apart & ~np.array(truths)].mean(1)
    yield Row(label, "% of absent links reported", mine, most=most, detail=f"PCMCI+ {theirs:.3g}")
    if case.driven:
        yield Row(label, "% with the driver, on both its series", 100 * np.mean(drivers), least=80)
    else:
        yield Row(label, "% with a false driver", 100 * np.mean(drivers), most=10)
    mine, theirs = np.median(times, 0)
    yield Row(label, "median seconds", mine, most=20, detail=f"{mine / theirs:.2g} times PCMCI+")


def _linear(label: str, *, noisy: bool = False, **settings: Any) -> Iterator[Row]:
    make = functools.partial(systems.linear, **{"dt": 0.5} | settings)
    return _family(label, make, 95, 4, noisy=noisy)


def links() -> Iterator[Row]:
    """Systems that are a differential equation of their series."""
    for dt in (0.25, 0.5, 1.0):
        yield from _linear(f"Spacing {dt:g}", dt=dt)
    yield from _linear("Noises correlate by ±0.5", shared=0.5)
    yield from _linear("Independent series", links=0)


def inexact_links() -> Iterator[Row]:
    """The same, with samples that have errors or are missing."""
    yield from _linear("Errors of 0.3 sd", noisy=True, error=0.3)
    yield from _linear("The same, not declared", error=0.3)
    yield from _linear("A fifth missing", gaps=0.2)


def other_links() -> Iterator[Row]:
    """Systems that are not."""
    yield from _family("A hidden driver", systems.hidden_driver, 90, 6)
    for lag in (1, 2):
        make = functools.partial(systems.discrete, lag=lag)
        yield from _family(f"Discrete time, lag {lag}", make, 90, 6)
    yield from _family("Delays of 1 to 4 samples", systems.delayed, 90, 6, lags=5)
    yield from _family("A red noise for each", systems.red_noises, 90, 6)


def _gauges() -> tuple[pd.DataFrame, dict[str, str]]:
    """The Danube's daily discharges, and the next gauge downstream of each."""
    folder = data_folder() / "real"
    flows = pd.read_csv(folder / "danube.csv", index_col=0, parse_dates=True)
    return flows, dict(pd.read_csv(folder / "danube_flows_into.csv").to_numpy())


def _kinds(gauges: list[str], flows_into: dict[str, str]) -> np.ndarray:
    """Of each pair, by effect and cause."""

    def below(gauge: str) -> list[str]:
        return [flows_into[gauge], *below(flows_into[gauge])] if gauge in flows_into else []

    def kind(cause: str, effect: str) -> str:
        if effect == cause or effect in below(cause):
            return "next" if flows_into.get(cause) == effect else ""
        return "upstream" if cause in below(effect) else "across"

    return np.array([[kind(cause, effect) for cause in gauges] for effect in gauges])


def rivers() -> Iterator[Row]:
    """Logarithms of four gauges for five years, among which are at least two true links."""
    (flows, flows_into), random = _gauges(), np.random.default_rng(29)
    kinds, answers, times = [], [], []
    while len(kinds) < _RIVER_SETS:
        gauges, year = (
            list(random.choice(flows.columns, 4, replace=False)),
            random.integers(1990, 2006),
        )
        if (_kinds(gauges, flows_into) == "next").sum() >= 2:
            table, start = flows.loc[str(year) : str(year + 4), gauges], time.perf_counter()
            found, middle = discovered(aj.Record.from_pandas(table), log=True), time.perf_counter()
            answers.append([_matrix(found, gauges), _pcmci_plus(np.log(table.to_numpy()), 3)])
            times.append([middle - start, time.perf_counter() - middle])
            kinds.append(_kinds(gauges, flows_into))
    answers, kinds, label = np.swapaxes(answers, 0, 1), np.array(kinds), "Danube, four gauges"
    for kind, measure, target in (
        ("next", "% of links to the next gauge found", {"least": 70}),
        ("upstream", "% of upstream pairs reported", {"most": 5}),
        ("across", "% of pairs across branches reported", {}),
    ):
        mine, theirs = 100 * answers[:, kinds == kind].mean(1)
        detail = f"PCMCI+ {theirs:.3g}; {(kinds == kind).sum()} pairs"
        yield Row(label, measure, mine, **target or {"most": round(theirs, 1)}, detail=detail)
    mine, theirs = np.median(times, 0)
    yield Row(label, "median seconds", mine, detail=f"{mine / theirs:.2g} times PCMCI+")

    pair, outcomes = ("g11", "g9"), []
    for year, log, averaged in itertools.product(range(1990, 2010, 5), (False, True), ((), pair)):
        record = aj.Record.from_pandas(flows.loc[str(year) : str(year + 4), list(pair)])
        found = discovered(record, log=log, averaged=averaged)
        outcomes.append([pair in found.links, pair[::-1] in found.links])
    forward, backward = np.sum(outcomes, 0)
    detail = f"{forward} the right way; four spans, with and without `log` and `averaged`"
    yield Row("Kempten and Dillingen", "reversed, of 16", backward, most=0, detail=detail)


def predators() -> Iterator[Row]:
    """The prey raises the predator, and the predator lowers the prey."""
    for label, file in (("Chemostat", "chemostat.csv"), ("Paramecia", "paramecium_didinium.csv")):
        table = pd.read_csv(data_folder() / "real" / file).to_numpy()
        t, prey, predator = table[np.argsort(table[:, 0]), :3].T
        record, right = aj.Record(t, {"prey": prey, "predator": predator}), 0
        for log in (False, True):
            found = discovered(record, log=log)
            slopes = found.terms.set_index(["term", "effect"]).coefficient
            for link, sign in {("prey", "predator"): 1, ("predator", "prey"): -1}.items():
                right += link in found.links and slopes[link] * sign > 0
        peer = _pcmci_plus(np.log(np.stack([prey, predator], 1)), 3)[[0, 1], [1, 0]].sum()
        detail = f"with and without `log`; PCMCI+ has {peer} of the 2 with it"
        yield Row(label, "links with the right sign, of 4", right, least=4, detail=detail)


WORKLOADS = [links, inexact_links, other_links, rivers, predators]
