"""Timing, memory and the rows of the report."""

import dataclasses
import resource
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

Call = Callable[[], Any]


@dataclasses.dataclass
class Row:
    """One figure, and the range that it must lie in."""

    workload: str
    measure: str
    value: float
    least: float | None = None
    most: float | None = None
    detail: str = ""

    @property
    def met(self) -> bool:
        above = self.least is None or self.value >= self.least
        return bool(above and (self.most is None or self.value <= self.most))


def seconds(call: Call) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def _settle() -> None:
    """Wait for idle threads to stop spinning. After Dynamax returns, those of OpenBLAS take a
    core for a tenth of a second, which would be charged to whatever ran next."""
    for _ in range(50):
        busy = time.process_time()
        time.sleep(0.01)
        if time.process_time() - busy < 0.002:
            return


def race(*calls: Call, rounds: int = 7, repeats: int = 1) -> list[float]:
    """Median warm times. The calls take turns, so that all meet the same disturbances. Quick
    ones need `repeats` in each turn."""
    times: list[list[float]] = [[] for _ in calls]
    for call in calls:
        seconds(call)
    for _ in range(rounds):
        for call, found in zip(calls, times, strict=True):
            _settle()
            found += [seconds(call) for _ in range(repeats)]
    return [statistics.median(found) for found in times]


def peak_megabytes() -> float:
    """The most resident memory that this process has had."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def first_call(call: Call) -> str:
    """What a cold call costs. Make it before any peer has run in this process."""
    return f"first call {seconds(call):.1f} s, peak {peak_megabytes():,.0f} MB"


def speedup(
    workload: str, peer: str, ours: Call, theirs: Call, least: float, cold: str, rounds: int = 7
) -> Row:
    mine, other = race(ours, theirs, rounds=rounds)
    detail = f"{mine * 1e3:,.0f} ms; {cold}" if cold else f"{mine * 1e3:,.0f} ms"
    return Row(workload, f"times faster than {peer}", other / mine, least, detail=detail)


def agree(found: Any, expected: Any, tolerance: float) -> None:
    """A race counts only if both sides compute the same thing."""
    np.testing.assert_allclose(found, expected, tolerance, tolerance, equal_nan=False)
