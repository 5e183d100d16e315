"""How often `coupling` is right about a link that is constant, switched off, or drifting."""

import warnings
from collections.abc import Callable, Iterator

import numpy as np

import acijax as aj
from tests import switched

from .harness import Row, race

_SEEDS, _SEEDS_IF_CONSTANT = 200, 1000  # a rate of 1% needs more
Case = Callable[[str, int], tuple[aj.Model, aj.Record, np.ndarray]]


def _rows(schedule: str, seed: int) -> tuple[aj.Model, aj.Record, np.ndarray]:
    return switched.ROWS, *switched.rows(schedule, seed)


def _learned(schedule: str, seed: int) -> tuple[aj.Model, aj.Record, np.ndarray]:
    """The learned link is about the true one's mean over the record."""
    record, strengths = switched.rows(schedule, seed)
    model = aj.discover(record, require=[("y", "x")], cycles=(), drivers=0, progress=False).model
    return model, record, strengths / strengths.mean()


def _stormy(schedule: str, seed: int) -> tuple[aj.Model, aj.Record, np.ndarray]:
    def noise(samples: int) -> np.ndarray:
        spread = np.sqrt(3 / np.random.default_rng([seed, 1]).chisquare(5, samples))
        return spread * np.where(np.arange(samples) < 0.7 * samples, 0.6, 1.6)

    return switched.ROWS, *switched.rows(schedule, seed, noise=noise)


def _samples(schedule: str, seed: int) -> tuple[aj.Model, aj.Record, np.ndarray]:
    model = aj.Sampled(switched.PAIR, noise={"x": 0.2, "y": 0.2})
    record, strengths = switched.path(model, schedule, seed, 0.5)
    return model, switched.with_gaps(record, seed), strengths


def _dyad(schedule: str, seed: int) -> tuple[aj.Model, aj.Record, np.ndarray]:
    model = aj.models.Dyad()
    return model, *switched.path(model, schedule, seed, 0.005, 20_001)


def _judged(label: str, case: Case, schedule: str, has_target: bool = True) -> Iterator[Row]:
    flagged, right, errors, held, means = [], [], [], [], []
    for seed in range(
        _SEEDS_IF_CONSTANT if schedule == "constant" and case is not _learned else _SEEDS
    ):
        model, record, truth = case(schedule, seed)
        found = aj.coupling(model, record, cause="y", effect="x")
        mean, spread = np.asarray(found.strength.mean[:, 0]), np.asarray(found.strength.std[:, 0])
        flagged.append(found.p_value < 0.01)
        right.append(np.mean((mean > truth.max() / 2) == (truth > 0)))
        errors.append(np.mean((mean - truth) ** 2))
        held.append(np.mean(np.abs(mean - truth) < 1.96 * spread))
        means.append([found.realised.mean(), found.aci.mean()])
    label, (realised, aci) = f"{label}; {schedule}", np.mean(means, 0)
    detail = f"error {np.mean(errors) ** 0.5:.2f}; the 95% band holds {np.mean(held):.0%}"
    share = 100 * np.mean(flagged)
    if schedule == "constant":
        yield Row(label, "% flagged at 1%", share, most=3, detail=detail)
        if case is not _stormy:
            yield Row(label, "mean realised ACI over ACI's", realised / aci, 0.95, 1.05)
    elif schedule.startswith("off"):
        least = (85, 90) if has_target else (None, None)
        yield Row(label, "% flagged at 1%", share, least[0], detail=detail)
        yield Row(label, "% of times told right", 100 * np.mean(right), least[1])
    else:
        yield Row(label, "% flagged at 1%", share, detail=detail)


def switching() -> Iterator[Row]:
    warnings.simplefilter("ignore")  # a link that is off surprises its model
    for schedule in switched.SCHEDULES:
        yield from _judged("Autoregression", _rows, schedule)
        yield from _judged("Sampled pair with errors and gaps", _samples, schedule)
        yield from _judged("Dyad, 20,001 steps", _dyad, schedule, has_target=False)
    yield from _judged("Autoregression with heavy tails and a jump in noise", _stormy, "constant")


def switching_learned() -> Iterator[Row]:
    warnings.simplefilter("ignore")
    for schedule in list(switched.SCHEDULES)[:3]:
        yield from _judged("Autoregression, learned by `discover`", _learned, schedule)


def coupling_growth() -> Iterator[Row]:
    model, lengths = aj.models.Dyad(), (100_000, 1_000_000)
    records = [switched.path(model, "constant", 0, 0.005, n)[0] for n in lengths]
    calls = [
        lambda ask=ask, record=record: ask(model, record, cause="y", effect="x")
        for record in records
        for ask in (aj.coupling, aj.aci)
    ]
    short, _, long, plain = race(*calls, rounds=3)
    detail = f"{long:.2f} s, which is {long / plain:.0f} times `aci`"
    yield Row(
        "Dyad, 10⁵ to 10⁶ steps",
        "growth of `coupling`'s time",
        long / short,
        most=20,
        detail=detail,
    )


WORKLOADS = [switching, switching_learned, coupling_growth]
