"""Whether `discover` finds the terms of nonlinear systems, and how long a report takes."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator

import jax
import numpy as np

import acijax as aj

from .harness import Row
from .links import discovered
from .sampled import data_folder

_SEEDS = 20


def _names(found: aj.Discovery) -> set[tuple[str, frozenset[str]]]:
    return {(x.effect, frozenset(x.term.split())) for x in found.terms.itertuples()}


def dyad_terms() -> Iterator[Row]:
    dyad, exact, errors = aj.models.Dyad(), [], []
    truth = {("x", "1"), ("x", "x"), ("x", "x y"), ("y", "1"), ("y", "y"), ("y", "x^2")}
    truth = {(effect, frozenset(term.split())) for effect, term in truth}
    for seed in range(5 * _SEEDS):
        record = aj.simulate(dyad, t1=500, dt=0.005, key=jax.random.key(seed))
        found = discovered(record, degree=2)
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
        each.append(_names(discovered(record, degree=2, noise=("x", "y"))))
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
    names = _names(discovered(record, degree=2))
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


WORKLOADS = [dyad_terms, lorenz_terms, analyse]
