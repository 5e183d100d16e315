"""How often `diagnose`, and the warning in `aci`, are right."""

import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import acijax as aj

from .harness import Row
from .sampled import Driven, with_gaps

_SEEDS = 200


def _alarms(
    label: str, model: aj.Model, t1: float, dt: float, cause: str, effect: str, **roles: Any
) -> Iterator[Row]:
    """For a right model, on its own records."""
    failed, warned, means = [], [], []
    for seed in range(_SEEDS):
        record = aj.simulate(model, t1=t1, dt=dt, key=jax.random.key(seed))
        record = with_gaps(record, seed) if "gaps" in label else record
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = aj.aci(model, record, cause=cause, effect=effect)
        warned.append(any("diagnose" in str(x.message) for x in caught))
        failed.append(not aj.diagnose(model, record, **roles).passed)
        means.append([result.value.mean(), result.expected.mean()])
    label, (found, expected) = f"{label}, {len(record.t):,} samples", np.mean(means, 0)
    detail = (
        f"`aci` warns of {100 * np.mean(warned):g}%; mean ACI is {found / expected:.3f} of expected"
    )
    yield Row(label, "% of right models that fail", 100 * np.mean(failed), most=4, detail=detail)
    if np.mean(warned) > 0.01:
        yield Row(label, "% of right models that `aci` warns of", 100 * np.mean(warned), most=1)


def false_alarms() -> Iterator[Row]:
    linear = aj.Sampled(Driven(), noise={"x": 0.3})
    for t1 in (0.25, 2, 100):
        yield from _alarms("Dyad", aj.models.Dyad(), t1, 0.005, "y", "x", hidden="y")
    for t1 in (5, 250):
        yield from _alarms(
            "Sampled linear pair with error and gaps", linear, t1, 0.25, "y", "x", hidden="y"
        )
    for t1 in (3, 60):
        yield from _alarms(
            "Sampled dyad", aj.Sampled(aj.models.Dyad()), t1, 0.1, "y", "x", hidden="y"
        )


def false_alarms_enso() -> Iterator[Row]:
    points, means = (
        aj.Sampled(aj.models.ENSO(), averaged=x) for x in ((), aj.models.ENSO.variables)
    )
    yield from _alarms("Monthly ENSO", points, 18, 0.5, "h_W", "T_E", hidden=(), given="I")
    yield from _alarms("Monthly ENSO", points, 216, 0.5, "h_W", "T_E", hidden=(), given="I")
    yield from _alarms("Monthly ENSO means", means, 216, 0.5, "h_W", "T_E", hidden=(), given="I")


def power() -> Iterator[Row]:
    records = [
        aj.simulate(aj.models.Dyad(), t1=100, dt=0.005, key=jax.random.key(k)) for k in range(100)
    ]
    for name, value in (("sigma_x", 0.53), ("gamma", 1.0), ("sigma_y", 0.3)):
        wrong = aj.models.Dyad(**{name: value})
        failed = [not aj.diagnose(wrong, record, hidden="y").passed for record in records]
        yield Row(
            f"Dyad with {name} = {value:g}, 20,001 samples",
            "% that fail",
            100 * np.mean(failed),
            least=90,
        )


WORKLOADS = [false_alarms, false_alarms_enso, power]
