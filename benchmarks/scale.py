"""How time and memory grow, and what gradients cost."""

from collections.abc import Iterator

import equinox as eqx
import jax
import numpy as np

import acijax as aj

from .harness import Row, peak_megabytes, race, seconds
from .speed import simulated


def analyse(model: aj.Model, record: aj.Record) -> aj.CIRResult:
    return aj.cir(aj.aci(model, record, cause="y", effect="x"))


def buffers(model: aj.Model, record: aj.Record) -> int:
    plan = jax.jit(lambda record: analyse(model, record)).lower(record).compile().memory_analysis()
    assert plan is not None
    return plan.temp_size_in_bytes + plan.output_size_in_bytes


def growth() -> Iterator[Row]:
    model, label = aj.models.Dyad(), "`aci` and `cir`, dyad, 3,000,000 steps"
    short, long = (simulated(model, steps, 1e-3) for steps in (300_000, 3_000_000))
    less, more = race(lambda: analyse(model, short), lambda: analyse(model, long), rounds=3)
    yield Row(label, "peak memory, MB", peak_megabytes(), most=2000)
    yield Row(label, "times the time of 300,000", more / less, most=13, detail=f"{more:.0f} s")
    yield Row(
        label, "times the buffers of 300,000", buffers(model, long) / buffers(model, short), most=11
    )


def large_sweep() -> Iterator[Row]:
    def summary(key: jax.Array) -> jax.Array:
        model = aj.models.Dyad()
        record = aj.simulate(model, t1=2.0, dt=1e-3, key=key)
        return aj.aci(model, record, cause="y", effect="x").value.mean()

    keys = jax.random.split(jax.random.key(0), 100_000)
    aj.sweep(summary, keys[:10_000], progress=False)
    before, time = (peak_megabytes(), seconds(lambda: aj.sweep(summary, keys, progress=False)))
    detail = f"{time:.0f} s, peak {peak_megabytes():,.0f} MB"
    label = "`sweep`, 100,000 dyads of 2,000 steps"
    yield Row(
        label, "times the memory of 10,000", peak_megabytes() / before, most=1.5, detail=detail
    )


def stream() -> Iterator[Row]:
    model, size = aj.models.Dyad(), 100_000
    current, start, peaks = aj.Stream(model, cause="y", effect="x", lag=100), None, []

    def consume() -> None:
        nonlocal current, start
        for i, key in enumerate(jax.random.split(jax.random.key(0), 100)):
            path = aj.simulate(model, t1=size * 1e-3, dt=1e-3, key=key, z0=start)
            start = [path["x"][-1], path["y"][-1]]
            current, _ = current.update((i * size + np.arange(size)) * 1e-3, {"x": path["x"][:-1]})
            peaks.append(peak_megabytes())

    detail = f"{seconds(consume):.0f} s, peak {peaks[-1]:,.0f} MB"
    label = "`Stream`, dyad, lag 100, 10,000,000 samples"
    yield Row(label, "times the memory of 1,000,000", peaks[-1] / peaks[9], most=1.1, detail=detail)


def gradients() -> Iterator[Row]:
    model = aj.models.Dyad()
    record = simulated(model, 30_000, 1e-3)
    losses = {
        "mean ACI": lambda m, r: aj.aci(m, r, cause="y", effect="x").value.mean(),
        "the likelihood": lambda m, r: aj.log_likelihood(m, r, hidden="y"),
        "mean CIR": lambda m, r: aj.cir(
            aj.aci(m, r, cause="y", effect="x"), max_lag=3000
        ).objective.mean(),
    }
    for name, loss in losses.items():
        calls = (eqx.filter_jit(fn) for fn in (loss, eqx.filter_value_and_grad(loss)))
        turns = (5, 3) if name == "mean CIR" else (15, 9)  # the others take a few milliseconds
        calls = (eqx.Partial(fn, model, record) for fn in calls)
        value, both = race(*calls, rounds=turns[0], repeats=turns[1])
        label = f"Gradient of {name}, dyad, 30,000 steps"
        yield Row(
            label,
            "times the time of the value",
            both / value,
            most=4 if name == "mean ACI" else 5,
            detail=f"{both * 1e3:,.1f} ms",
        )
    yield Row(label, "peak memory, MB", peak_megabytes(), most=2000)


WORKLOADS = [growth, large_sweep, stream, gradients]
