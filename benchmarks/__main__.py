"""Run the workloads, each in a process of its own, and print the report."""

import multiprocessing
import platform
import sys
from concurrent.futures import ProcessPoolExecutor

import click
import jax
import joblib

from .harness import Row
from .workloads import WORKLOADS, measure


def _cells(row: Row) -> list[str]:
    bounds = (("≥", row.least), ("≤", row.most))
    target = ", ".join(f"{sign} {x:g}" for sign, x in bounds if x is not None)
    value = f"{row.value:,.0f}" if row.value >= 100 else f"{row.value:.3g}"
    if not row.met:
        target += " MISSED"
    return [row.workload, row.measure, value, target, row.detail]


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(WORKLOADS)))
def main(names: tuple[str, ...]) -> None:
    """Run the named workloads, or all. Exits with 1 if a target is missed."""
    print("| Workload | Measure | Result | Target | Details |\n|---|---|--:|---|---|")
    met, spawn = True, multiprocessing.get_context("spawn")
    for name in names or WORKLOADS:
        with ProcessPoolExecutor(1, mp_context=spawn) as pool:
            rows = pool.submit(measure, name).result()
        for row in rows:
            print(f"| {' | '.join(_cells(row))} |", flush=True)
            met &= row.met
    # Only now, so that this process holds no accelerator while the workloads run.
    print(
        f"\nJAX {jax.__version__}, float64, on {jax.devices()[0].device_kind} "
        f"({platform.machine()}, {joblib.cpu_count()} cores)."
    )
    sys.exit(not met)


if __name__ == "__main__":
    main()
