"""The one place that asks what kind of device code is being compiled for."""

import jax


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"
