"""What a user waits for the first time. Each figure is from a process that has compiled nothing."""

import itertools
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import numpy as np

import acijax as aj

from .harness import Row, peak_megabytes, race, seconds
from .sampled import Driven
from .speed import JOINT, linear, simulated

# A model, its records as plain arrays, and the question.
Case = tuple[aj.Model, list[tuple[np.ndarray, dict[str, np.ndarray]]], dict[str, Any]]
Work = Callable[..., Iterator[Any]]  # yields what each of its stages finds


def _case(model: aj.Model, lengths: Any, dt: float, **question: Any) -> Case:
    path = simulated(model, max(lengths), dt)
    series = {name: np.asarray(x) for name, x in path.values.items()}
    records = [(np.asarray(path.t)[:n], {k: x[:n] for k, x in series.items()}) for n in lengths]
    return model, records, question


def _dyad(*lengths: int) -> Case:
    return _case(aj.models.Dyad(), lengths, 1e-3, cause="y", effect="x")


def _large(unobserved: int, steps: int) -> Case:
    model = linear(unobserved + 2)
    cause, *hidden = model.variables[:-2]
    return _case(model, [steps + 1], 1e-2, cause=cause, hidden=hidden, effect=model.variables[-2:])


def _aci(model: aj.Model, record: aj.Record, **question: Any) -> Iterator[Any]:
    yield aj.aci(model, record, **question).value


def _both(model: aj.Model, record: aj.Record, **question: Any) -> Iterator[Any]:
    result = aj.aci(model, record, **question)
    yield result.value
    yield aj.cir(result)


def _network(model: aj.Model, record: aj.Record, **_: Any) -> Iterator[Any]:
    yield aj.network(model, record, progress=False)


def _timed(work: Work, case: Case) -> tuple[list[float], float]:
    model, records, question = case
    records = [aj.Record(*record) for record in records]
    stages = itertools.chain(*(work(model, record, **question) for record in records))
    times, start = [], time.perf_counter()
    for found in stages:
        jax.block_until_ready(found)
        times.append(time.perf_counter() - start)
        start = time.perf_counter()
    return times, peak_megabytes()


def _fresh(work: Work, case: Case) -> tuple[list[float], float]:
    """The seconds for each stage on each record, and the peak memory."""
    return _in_new_process(_timed, work, case)


def _in_new_process(fn: Callable[..., Any], *arguments: Any) -> Any:
    spawn, setting = multiprocessing.get_context("spawn"), ("jax_enable_x64", True)
    with ProcessPoolExecutor(1, spawn, _configure, setting) as pool:
        return pool.submit(fn, *arguments).result()


def _configure(name: str, value: Any) -> None:
    jax.config.update(name, value)


def _firsts(*jobs: tuple[Work, Case]) -> list[float]:
    """The median of three for each, taken in turns so that all meet the same load."""
    turns = [[sum(_fresh(*job)[0]) for job in jobs] for _ in range(3)]
    return np.median(turns, 0).tolist()


def first_calls() -> Iterator[Row]:
    large, aci, many, both, enso = _firsts(
        (_aci, _large(60, 2000)),
        (_aci, _dyad(30_001)),
        (_both, _dyad(*range(22_500, 39_001, 1500))),
        (_both, _dyad(30_001)),
        (_both, _case(aj.models.ENSO(), [43_201], 5e-3, **JOINT)),
    )
    for label, taken, unit, what, most in (
        ("`aci` and `cir`, 12 dyads of 22,500 to 39,000 samples", many, both, "of one", 5),
        ("`aci`, 60 unobserved, 2,000 steps", large, aci, "of the dyad", 8),
        ("`aci` and `cir`, ENSO, 3 unobserved, 43,200 steps", enso, both, "of the dyad", 3),
    ):
        detail = f"{taken:.1f} s against {unit:.1f} s"
        yield Row(label, f"times the first call {what}", taken / unit, most=most, detail=detail)


def first_network() -> Iterator[Row]:
    case = _case(linear(7), [10_001], 1e-2, cause="z0", effect="z1")
    one, all_pairs = _firsts((_aci, case), (_network, case))
    label, detail = "`network`, 7 variables, 10,000 steps", f"{all_pairs:.1f} s against {one:.1f} s"
    yield Row(label, "times the first call of one pair", all_pairs / one, most=4, detail=detail)


def _first_fit(
    truth: aj.Model, start: aj.Model, dt: float, lengths: list[int], parameters: list[str]
) -> float:
    keys, records = jax.random.split(jax.random.key(0), len(lengths)), []
    for key, length in zip(keys, lengths, strict=True):
        path = aj.simulate(truth, t1=max(lengths) * dt, dt=dt, key=key)
        records.append(
            aj.Record(np.asarray(path.t)[:length], {"x": np.asarray(path["x"])[:length]})
        )
    began = time.perf_counter()
    assert aj.fit(start, records, hidden="y", parameters=parameters, progress=False).converged
    return time.perf_counter() - began


def trials() -> Iterator[Row]:
    """Each fit is the first in its process, and starts a factor of two off."""
    pair = (
        aj.Sampled(Driven(), noise={"x": 0.3}),
        aj.Sampled(Driven(0.75, 0.6, 2.0), noise={"x": 0.15}),
    )
    dyad = aj.models.Dyad(), aj.models.Dyad(gamma=1.0, sigma_x=1.0)
    for name, models, dt, parameters in (
        ("sampled linear pair", pair, 0.25, ["pull", "d_y", "sigma_x", "noise.x"]),
        ("dyad", dyad, 0.005, ["gamma", "sigma_x"]),
    ):
        lengths = [10_000], [*range(175, 200), *range(201, 226)]
        turns = [
            [_in_new_process(_first_fit, *models, dt, x, parameters) for x in lengths]
            for _ in range(3)
        ]
        one, many = np.median(turns, 0)
        label, detail = (
            f"`fit`, {name}, 50 trials of 175 to 225 rows",
            f"{many:.1f} s against {one:.1f} s",
        )
        yield Row(label, "times one record of 10,000", many / one, most=2, detail=detail)


def hundred_unobserved() -> Iterator[Row]:
    model, _, question = case = _large(100, 5000)
    (aci, cir), peak = _fresh(_both, case)
    from . import peers

    record = simulated(model, 5001, 1e-2)
    theirs = peers.dynamax_smoother(model, record, model.variables[:-2], question["effect"])
    (unit,), label = race(theirs, rounds=3), "one cause among 100 unobserved, 5,000 steps"
    measure, detail = "times Dynamax's warm smoother", f"{cir:.1f} s against {unit:.1f} s"
    yield Row(f"First `cir`, {label}", measure, cir / unit, most=3.5, detail=detail)
    detail = f"first `aci` {aci:.1f} s"
    yield Row(f"`aci` and `cir`, {label}", "peak memory, MB", peak, most=3000, detail=detail)


def _two_runs() -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:

        def command(words: str, cache: str) -> float:
            line = [sys.executable, "-m", "acijax", *words.split()]
            settings = os.environ | {"ACIJAX_CACHE": os.path.join(folder, cache)}
            return seconds(
                lambda: subprocess.run(
                    line, check=True, capture_output=True, cwd=folder, env=settings
                )
            )

        command("simulate --model dyad --t1 30 --dt 0.001 --out path.csv", "other")
        run = "run --model dyad --data path.csv --cause y --effect x --overwrite"
        return command(run, "cache"), command(run, "cache")


def second_run() -> Iterator[Row]:
    first, second = np.median([_two_runs() for _ in range(3)], 0)
    label = "`acijax run` again, dyad, 30,000 steps"
    detail = f"{second:.1f} s against {first:.1f} s"
    yield Row(label, "% of the first run's time", 100 * second / first, most=75, detail=detail)


WORKLOADS = [first_calls, first_network, trials, hundred_unobserved, second_run]
