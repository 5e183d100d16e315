"""Statistical checks that take too long for the tests."""

import time
from collections.abc import Iterator

import jax
import numpy as np

import acijax as aj

from .harness import Row
from .speed import simulated


def coverage() -> Iterator[Row]:
    truth, names = aj.models.Dyad(), ["gamma", "d_y", "f_y", "sigma_x", "sigma_y"]
    start = aj.models.Dyad(gamma=1.0, d_y=1.0, f_y=0.5, sigma_x=1.0, sigma_y=2.0)
    covered, steps = [], []
    for seed in range(100):
        record = aj.simulate(truth, t1=1000.0, dt=0.005, key=jax.random.key(seed))
        fitted = aj.fit(start, record, hidden="y", parameters=names, progress=False)
        errors = [abs(getattr(fitted.model, x) - getattr(truth, x)) for x in names]
        within = np.array(errors) < 1.96 * np.array([fitted.standard_errors[x] for x in names])
        covered.append(within & fitted.converged)
        steps.append(len(fitted.losses))
    for name, percent in zip(names, 100 * np.mean(covered, 0), strict=True):
        detail = f"{np.mean(steps):.0f} steps a fit" if name == names[0] else ""
        yield Row(
            "`fit`, dyad from x alone, 100 seeds",
            f"% of 95% intervals that hold {name}",
            percent,
            88,
            99,
            detail,
        )


def lorenz96() -> Iterator[Row]:
    model = aj.models.Lorenz96(sigma=np.sqrt(np.tile([5.0, 0.1], 20)))
    record, hidden = simulated(model, 60_000, 5e-4), model.variables[::2]
    truth, late = (np.array([record[name] for name in hidden]).T, np.asarray(record.t) >= 5)
    for size, radius, inflation in ((40, 5.0, 1.0), (10, 3.0, 1.001)):
        taper = aj.gaspari_cohn(model.distances, radius)
        method = aj.Ensemble(size, jax.random.key(1), inflation=inflation, localization=taper)
        start = time.perf_counter()
        result = aj.aci(model, record, cause=hidden, effect=model.variables[1::2], method=method)
        detail = f"radius {radius:g}, inflation {inflation:g}; {time.perf_counter() - start:.0f} s"
        for name, path, most in (
            ("filter", result.filter, 0.72),
            ("smoother", result.smoother, 0.58),
        ):
            error = np.sqrt(np.mean((path.mean - truth)[late] ** 2))  # over the unobserved only
            yield Row(
                f"`Ensemble`, Lorenz-96, {size} members",
                f"RMSE of the {name}",
                float(error),
                most=most,
                detail=detail,
            )


WORKLOADS = [coverage, lorenz96]
