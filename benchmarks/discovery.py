"""How many of the true links `discover` finds, and how many false ones, beside Tigramite."""

import itertools
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import scipy.linalg

import acijax as aj

from .harness import Row
from .sampled import data_folder

_SYSTEMS, _SAMPLES, _SEEDS = 40, 1000, 20
Random = np.random.Generator
# A record's values, its spacing, and [effect, cause] for each true link.
Case = tuple[np.ndarray, float, np.ndarray]


def _rates(random: Random, n: int, links: int) -> np.ndarray:
    """A stable matrix, with dampings of 0.5 to 1.5 and links of 0.6 to 1.2."""
    while True:
        A = -np.diag(random.uniform(0.5, 1.5, n))
        for i, j in random.permutation(list(itertools.permutations(range(n), 2)))[:links]:
            A[i, j] = random.choice([-1, 1]) * random.uniform(0.6, 1.2)
        if np.linalg.eigvals(A).real.max() < -0.1:
            return A


def _path(random: Random, A: np.ndarray, D: np.ndarray, dt: float) -> np.ndarray:
    """Exact samples of the stationary process."""
    step, P = scipy.linalg.expm(A * dt), scipy.linalg.solve_continuous_lyapunov(A, -D)
    z = random.multivariate_normal(np.zeros(len(A)), P - step @ P @ step.T, _SAMPLES)
    z[0] = random.multivariate_normal(np.zeros(len(A)), P)
    for k in range(1, _SAMPLES):
        z[k] += step @ z[k - 1]
    return z


def _linear(
    random: Random, dt: float, error: float = 0, shared: float = 0, gaps: float = 0, links: int = 6
) -> Case:
    A, loads = _rates(random, 5, links), shared**0.5 * random.choice([-1, 1], 5)
    z = _path(random, A, np.outer(loads, loads) + (1 - shared) * np.eye(5), dt)
    z += error * z.std(0) * random.standard_normal(z.shape)
    return np.where(random.random(z.shape) < gaps, np.nan, z), dt, A != 0


def _hidden_driver(random: Random) -> Case:
    """A sixth variable drives two of the five, and is not in the record."""
    A = scipy.linalg.block_diag(_rates(random, 5, 6), -0.5)
    A[random.permutation(5)[:2], 5] = 1
    return _path(random, A, np.eye(6), 0.5)[:, :5], 0.5, A[:5, :5] != 0


def _lag_two(random: Random) -> Case:
    """A discrete-time system whose links all act two steps later."""
    while True:
        A = _rates(random, 5, 6)
        first, second = np.diag(np.exp(np.diag(A) / 2)), 0.3 * (A - np.diag(np.diag(A)))
        if np.abs(np.linalg.eigvals(np.block([[first, second], [np.eye(5, 10)]]))).max() < 0.95:
            break
    z = random.standard_normal((_SAMPLES + 100, 5))
    for k in range(2, len(z)):
        z[k] += first @ z[k - 1] + second @ z[k - 2]
    return z[100:], 1.0, A != 0


def _found(record: aj.Record, **options: Any) -> aj.Discovery:
    with warnings.catch_warnings(action="ignore"):
        return aj.discover(record, progress=False, **options)


def _ours(z: np.ndarray, dt: float, noisy: bool) -> tuple[np.ndarray, bool]:
    record = aj.Record(dt * np.arange(len(z)), dict(zip("01234", z.T, strict=True)))
    found, links = _found(record, noise=record.variables * noisy), np.zeros((5, 5), bool)
    for cause, effect in found.links:
        links[int(effect), int(cause)] = True
    return links, found.diagnosis.passed


def _tigramite(z: np.ndarray) -> Iterator[np.ndarray]:
    """PCMCI and PCMCI+, with ParCorr, two lags and 0.5% for each. Only arrows count."""
    from tigramite.data_processing import DataFrame
    from tigramite.independence_tests.parcorr import ParCorr
    from tigramite.pcmci import PCMCI

    for run, options in (
        ("run_pcmci", {"alpha_level": 0.005}),
        ("run_pcmciplus", {"pc_alpha": 0.005}),
    ):
        peer = PCMCI(DataFrame(np.nan_to_num(z, nan=999.0), missing_flag=999.0), ParCorr())
        yield (getattr(peer, run)(tau_max=2, **options)["graph"] == "-->").any(2).T


def _family(
    label: str, make: Callable[[Random], Case], *, noisy: bool = False, ours: bool = True
) -> Iterator[Row]:
    """Only a family of `ours`, that is of the form that `discover` fits, has targets."""
    truths, answers, passed, times = [], [], [], []
    for seed in range(_SYSTEMS):
        z, dt, truth = make(np.random.default_rng(seed))
        start = time.perf_counter()
        links, fits = _ours(z, dt, noisy)
        middle = time.perf_counter()
        answers.append([links, *_tigramite(z)])
        times.append((middle - start) / (time.perf_counter() - middle))
        truths.append(truth)
        passed.append(fits)
    apart, answers = ~np.eye(5, dtype=bool), np.swapaxes(answers, 0, 1)
    for measure, among, target in (
        ("% of links found", apart & truths, {"least": 95}),
        ("% of absent links reported", apart & ~np.array(truths), {"most": 4}),
    ):
        if among.any():
            mine, pcmci, plus = 100 * answers[:, among].mean(1)
            detail = f"PCMCI {pcmci:.3g}, PCMCI+ {plus:.3g}"
            if "most" in target:
                detail += f"; {np.mean(passed):.0%} pass the diagnosis"
                detail += f"; {np.median(times):.2g} times their time together"
            yield Row(label, measure, mine, **target if ours else {}, detail=detail)


def links() -> Iterator[Row]:
    for dt in (0.25, 0.5, 1.0):
        yield from _family(f"Spacing {dt:g}", lambda x, dt=dt: _linear(x, dt))
    yield from _family("Errors of 0.3 sd", lambda x: _linear(x, 0.5, error=0.3), noisy=True)
    yield from _family("The same, not declared", lambda x: _linear(x, 0.5, error=0.3))
    yield from _family("Noises correlate by ±0.5", lambda x: _linear(x, 0.5, shared=0.5))
    yield from _family("A fifth missing", lambda x: _linear(x, 0.5, gaps=0.2))
    yield from _family("Independent series", lambda x: _linear(x, 0.5, links=0))
    yield from _family("A hidden driver", _hidden_driver, ours=False)
    yield from _family("Discrete time, lag 2", _lag_two, ours=False)


def _names(found: aj.Discovery) -> set[tuple[str, frozenset[str]]]:
    return {(x.effect, frozenset(x.term.split())) for x in found.terms.itertuples()}


def dyad_terms() -> Iterator[Row]:
    dyad, exact, errors = aj.models.Dyad(), [], []
    truth = {("x", "1"), ("x", "x"), ("x", "x y"), ("y", "1"), ("y", "y"), ("y", "x^2")}
    truth = {(effect, frozenset(term.split())) for effect, term in truth}
    for seed in range(5 * _SEEDS):
        record = aj.simulate(dyad, t1=500, dt=0.005, key=jax.random.key(seed))
        found = _found(record, degree=2)
        exact.append(_names(found) == truth)
        if exact[-1]:
            right, ours = (
                aj.aci(x, record, cause="y", effect="x").value for x in (dyad, found.model)
            )
            errors.append(np.linalg.norm(ours - right) / np.linalg.norm(right))
    label = f"Dyad, step 0.005, {len(exact)} seeds"
    yield Row(label, "% with exactly the six terms", 100 * np.mean(exact), least=85)
    worst = f"at worst {100 * max(errors):.3g}"
    yield Row(label, "median % error of their ACI", 100 * np.median(errors), most=15, detail=worst)

    seen, each = aj.Sampled(dyad, noise={"x": 0.1, "y": 0.1}), []
    for seed in range(_SEEDS):
        record = aj.simulate(seen, t1=500, dt=0.1, key=jax.random.key(seed))
        each.append(_names(_found(record, degree=2, noise=("x", "y"))))
    yield Row(
        f"Dyad, every 0.1 with error 0.1, {_SEEDS} seeds",
        "% with the x y term",
        100 * np.mean([("x", frozenset("xy")) in names for names in each]),
        least=85,
        detail=f"{np.mean([names == truth for names in each]):.0%} with exactly the six",
    )


def lorenz_terms() -> Iterator[Row]:
    record = aj.simulate(aj.models.Lorenz96(), t1=100, dt=0.002, key=jax.random.key(0))
    truth = {
        (f"z{i}", frozenset(f"z{(i + k) % 40}" for k in places) or frozenset("1"))
        for i in range(40)
        for places in ((), (0,), (-1, 1), (-1, -2))
    }
    start = time.perf_counter()
    names = _names(_found(record, degree=2))
    label, right = "Lorenz-96, 34,440 candidates, 50,001 samples", len(names & truth)
    detail = f"{time.perf_counter() - start:.0f} s, with the diagnosis"
    yield Row(label, "% of the 160 terms found", 100 * right / len(truth), detail=detail)
    yield Row(label, "% of found terms that are true", 100 * right / len(names))


def analyse() -> Iterator[Row]:
    command = [sys.executable, "-m", "acijax", "--no-cache", "analyse"]
    command.append(str(data_folder() / "observed" / "XRO_indices_oras5.nc"))
    for label, flags, most in (("3", ["--columns", "Nino34,WWV,IOB"], 60), ("10", [], 300)):
        with tempfile.TemporaryDirectory() as out:
            start = time.perf_counter()
            subprocess.run([*command, *flags, "--out", out], check=True, capture_output=True)
            taken = time.perf_counter() - start
        yield Row(f"`acijax analyse`, {label} climate indices", "seconds in all", taken, most=most)


WORKLOADS = [links, dyad_terms, lorenz_terms, analyse]
