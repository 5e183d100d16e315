"""A sweep in a process of its own: python worker.py OUT DEVICES [PORT RANK]."""

import os
import signal
import sys

import jax
import joblib
import numpy as np

import acijax as aj


def summary(key):
    model = aj.models.Dyad()
    record = aj.simulate(model, t1=0.2, dt=1e-3, key=key)
    return aj.aci(model, record, cause="y", effect="x").value.mean()


def run(**keywords):
    return aj.sweep(summary, jax.random.split(jax.random.key(0), 37), batch_size=8, **keywords)


def die_during_the_third_write():
    replace, written = os.replace, []

    def interrupted(*paths):
        written.append(paths)
        if len(written) == 3:
            os.kill(os.getpid(), signal.SIGKILL)
        replace(*paths)

    os.replace = interrupted


if __name__ == "__main__":
    out, devices, *cluster = sys.argv[1:]
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", int(devices))
    if cluster:
        address = f"127.0.0.1:{cluster[0]}"
        jax.distributed.initialize(
            address,
            2,
            int(cluster[1]),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
    if cores := os.environ.get("CORES"):
        joblib.cpu_count = lambda: int(cores)
    if os.environ.get("DIE"):
        die_during_the_third_write()
    np.savez(out, values=run(checkpoint=f"{out}.checkpoint"), devices=jax.device_count())
