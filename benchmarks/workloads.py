"""Every workload, by name."""

import jax

from . import (
    accuracy,
    coupling,
    discovery,
    gpu,
    links,
    maps,
    misfit,
    particles,
    plan,
    reading,
    records,
    sampled,
    scale,
    speed,
    waiting,
)
from .harness import Row

WORKLOADS = {
    fn.__name__: fn
    for module in (
        speed,
        waiting,
        plan,
        scale,
        accuracy,
        sampled,
        records,
        particles,
        maps,
        misfit,
        coupling,
        links,
        discovery,
        reading,
        gpu,
    )
    for fn in module.WORKLOADS
}


def measure(name: str) -> list[Row]:
    jax.config.update("jax_enable_x64", True)
    return list(WORKLOADS[name]())
