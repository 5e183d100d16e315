"""What each choice of the execution plan gains: a call as it is, and with that choice undone."""

import dataclasses
from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np

import acijax as aj
from acijax._execution import execute
from acijax._execution.compiler import can_fuse_loops, joins_any_tiny_loop, known_options
from acijax._execution.plan import ChainPlan, Plan

from . import records, systems
from .harness import Call, Row, agree, race
from .links import as_record, discovered
from .speed import JOINT, linear, simulated

_WORTH_KEEPING = 1.3


def _with_plan(
    call: Call, kind: type[Plan] | type[ChainPlan], chooser: str = "choose", **fields: Any
) -> Call:
    """The same call, with these fields of its plan replaced."""
    choose = getattr(kind, chooser)

    def changed() -> Any:
        def choose_otherwise(*arguments: Any, **named: Any) -> Any:
            return dataclasses.replace(choose(*arguments, **named), **fields)

        with mock.patch.object(kind, chooser, choose_otherwise):
            return call()

    return changed


def _cold(call: Call) -> Call:
    def first_call() -> Any:
        execute._program.cache_clear()
        jax.clear_caches()
        return call()

    return first_call


def _gain(choice: str, work: str, tuned: Call, undone: Call, *, cold: bool = False) -> Row:
    agree(undone(), tuned(), 1e-8)
    if cold:
        tuned, undone = _cold(tuned), _cold(undone)
    mine, other = race(tuned, undone, rounds=3 if cold else 15)
    measure = "times faster in a first call" if cold else "times faster"
    detail = f"{work}; {mine * 1e3:,.0f} ms"
    return Row(choice, measure, other / mine, least=_WORTH_KEEPING, detail=detail)


def _aci(model: aj.Model, steps: int, dt: float, **question: Any) -> Call:
    record = simulated(model, steps, dt)
    return lambda: aj.aci(model, record, **question).value


def _linear_aci(unobserved: int, causes: int, steps: int) -> Call:
    model = linear(unobserved + 2)
    *names, x1, x2 = model.variables
    return _aci(model, steps, 1e-2, cause=names[:causes], hidden=names[causes:], effect=[x1, x2])


def _dyad_gradient() -> Call:
    """Its plan is chosen in its first call."""
    record = simulated(aj.models.Dyad(), 30_000, 1e-3)

    @jax.jit
    @jax.grad
    def slope(gamma: jax.Array) -> jax.Array:
        return aj.aci(aj.models.Dyad(gamma=gamma), record, cause="y", effect="x").value.mean()

    return lambda: slope(2.0)


def _dyad_particles() -> Call:
    model, key = aj.Sampled(aj.models.Dyad()), jax.random.key(0)
    record, method = aj.simulate(model, t1=2.0, dt=0.1, key=key), aj.Particles(50_000, key)
    return lambda: aj.log_likelihood(model, record, hidden="y", method=method)


def plan_warm() -> Iterator[Row]:
    dyad = _aci(aj.models.Dyad(), 300_000, 1e-3, cause="y", effect="x")
    enso = _aci(aj.models.ENSO(), 43_200, 5e-3, **JOINT)
    in_lanes = _with_plan(enso, Plan, schedule="lanes")
    twenty, eight = _linear_aci(20, 1, 10_000), _linear_aci(8, 8, 20_000)
    for choice, work, call, undone in (
        ("The scalar kernel", "dyad", dyad, {"kernel": "general", "one_loop": False}),
        ("A fused loop", "ENSO", enso, {"schedule": "lanes"}),
        ("The large kernel", "all of 8", eight, {"kernel": "general"}),
        ("The large kernel", "one of 20", twenty, {"kernel": "general"}),
        ("Chunks", "one of 20", twenty, {"chunk": None}),
        ("XLA's own products", "one of 20", twenty, {"options": known_options("cpu")[:-1]}),
    ):
        yield _gain(choice, work, call, _with_plan(call, Plan, **undone))
    if joins_any_tiny_loop("cpu"):
        yield _gain("One scalar loop", "dyad", dyad, _with_plan(dyad, Plan, one_loop=False))
    yield _gain("Lanes", "ENSO", in_lanes, _with_plan(enso, Plan, schedule="sequential"))

    if can_fuse_loops("cpu", with_derivatives=True):
        unfused = _with_plan(_dyad_gradient(), Plan, fused_derivative=False)
        yield _gain("A fused derivative", "the dyad's gradient", _dyad_gradient(), unfused)

    likelihood = records.gappy_likelihood()[0]
    for choice, undone in (
        ("Shared flows", {"shares_flows": False}),
        ("XLA's own products", {"options": ()}),
    ):
        changed = _with_plan(likelihood, Plan, **undone)
        yield _gain(choice, "a sampled likelihood", likelihood, changed)

    particles = _dyad_particles()
    unstored = _with_plan(particles, Plan, stores_guide=False)
    yield _gain("A stored guide", "`Particles`, sampled dyad", particles, unstored)

    model = aj.models.ENSO()
    result = aj.aci(model, simulated(model, 10_000, 5e-3), **JOINT)

    def cir() -> jax.Array:
        return aj.cir(result, rtol=0, max_lag=2048).objective

    general = _with_plan(cir, ChainPlan, cells="general")
    yield _gain("Invariant cells", "`cir` of ENSO", cir, general)

    record = as_record(systems.linear(np.random.default_rng(0), 0.5))

    def search() -> jax.Array:
        return discovered(record, lags=0, drivers=0).terms.coefficient.to_numpy()

    yield _gain(
        "A held gain",
        "`discover`",
        search,
        _with_plan(search, Plan, "for_forecasts", settles_after=None),
    )


def plan_first() -> Iterator[Row]:
    enso = _aci(aj.models.ENSO(), 43_200, 5e-3, **JOINT)
    sampled = _aci(aj.Sampled(aj.models.ENSO()), 432, 0.5, cause="h_W", effect=["T_C", "T_E"])
    for choice, work, call, undone in (
        ("The quick emitters", "ENSO", enso, {"options": ()}),
        ("A deferred fallback", "ENSO", enso, {"defer_fallback": False}),
        ("Compact operations", "sampled ENSO", sampled, {"compact": False}),
    ):
        yield _gain(choice, work, call, _with_plan(call, Plan, **undone), cold=True)


WORKLOADS = [plan_warm, plan_first]
