"""Every method on a GPU beside the CPU: the same values and gradients, and how long each takes.

It needs no peers. `gpu_plan` makes the same checks with the GPU's plan run on the CPU.
"""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import joblib
import numpy as np

import acijax as aj
from acijax._execution.devices import for_threads

from .harness import Call, Row, race

Place = Callable[[], contextlib.AbstractContextManager]


@contextlib.contextmanager
def as_on_a_gpu() -> Iterator[None]:
    """Plans are made for a GPU, and run on the CPU."""
    cpus = jax.local_devices(backend="cpu")
    with (
        mock.patch("jax.default_backend", lambda: "gpu"),
        mock.patch("jax.local_devices", lambda **_: cpus),
        mock.patch("jax.lax.platform_dependent", lambda *x, default, **_: default(*x)),
    ):
        yield


def _on_cpu() -> contextlib.AbstractContextManager:
    return jax.default_device(jax.devices("cpu")[0])


def _record(samples: int, dt: float) -> aj.Record:
    """Made on the host, so that every device and precision has the same."""
    noise, x = np.random.default_rng(0).normal(size=samples), [0.5]
    for kick in noise[1:]:
        x.append(x[-1] + (0.5 - x[-1]) * dt + 0.5 * dt**0.5 * kick)
    return aj.Record(dt * np.arange(samples), {"x": np.array(x)})


def _dyad(gamma: Any) -> aj.Model:
    return aj.models.Dyad(gamma=gamma)


def _sampled_dyad(gamma: Any) -> aj.Model:
    return aj.Sampled(_dyad(gamma), noise={"x": 0.2}, step=0.05)


def _pair(gamma: Any) -> aj.Model:
    pair = aj.models.Linear(jnp.array([[-1, gamma], [0, -1]]), 0.5, ("x", "y"))
    return aj.Sampled(pair, noise={"x": 0.2}, step=0.05)


def _autoregression(gamma: Any) -> aj.Model:
    return aj.models.VAR(jnp.array([[[0.8, gamma / 8], [0, 0.7]]]), 0.2, ("x", "y"))


def _aci(model: aj.Model, record: aj.Record, method: Any) -> jax.Array:
    return aj.aci(model, record, cause="y", effect="x", method=method).value


def _likelihood(model: aj.Model, record: aj.Record, method: Any) -> jax.Array:
    return aj.log_likelihood(model, record, hidden="y", method=method)[None]


def _map(model: aj.Model, record: aj.Record, method: Any) -> jax.Array:
    return aj.aci_map(model, record, effect="x", method=method).value


class Case(NamedTuple):
    label: str
    model: Callable[[Any], aj.Model]
    dt: float
    method: Callable[[jax.Array], Any]
    answer: Callable[..., jax.Array] = _aci
    has_gradient: bool = True
    # Rounding can change which particles are resampled, and after that they are another draw.
    tolerance: float | None = None

    def run(self) -> list[np.ndarray]:
        record, method = _record(200, self.dt), self.method(jax.random.key(0))

        def mean(gamma: jax.Array) -> tuple[jax.Array, jax.Array]:
            value = self.answer(self.model(gamma), record, method)
            return value.mean(), value

        if not self.has_gradient:
            return [np.asarray(mean(jnp.asarray(2.0))[1], float)]
        slope, value = jax.jit(jax.grad(mean, has_aux=True))(2.0)
        return [np.asarray(x, float) for x in (value, slope)]


CASES = [
    Case("`Kalman`, dyad", _dyad, 0.01, lambda _: aj.Kalman()),
    Case("`Kalman`, sampled linear pair", _pair, 0.1, lambda _: aj.Kalman()),
    Case("`Kalman`, sampled dyad", _sampled_dyad, 0.1, lambda _: aj.Kalman(), _likelihood),
    Case("`Kalman`, autoregression", _autoregression, 1.0, lambda _: aj.Kalman(), _likelihood),
    Case("`KalmanBucy`, dyad", _dyad, 0.01, lambda _: aj.KalmanBucy()),
    Case("`Grid`, dyad", _dyad, 0.01, lambda _: aj.Grid(-6, 6, 241)),
    Case("`Ensemble`, dyad", _dyad, 0.01, lambda key: aj.Ensemble(50, key)),
    Case(
        "`Particles`, dyad",
        _dyad,
        0.01,
        lambda key: aj.Particles(5000, key),
        _likelihood,
        True,
        0.1,
    ),
    Case(
        "`Particles`, ACI of a sampled linear pair",
        _pair,
        0.1,
        lambda key: aj.Particles(10_000, key),
        _aci,
        False,
        0.3,
    ),
    Case(
        "`MatrixFree`, sampled linear pair",
        _pair,
        0.1,
        lambda key: aj.MatrixFree(50, key),
        _map,
        False,
    ),
]


def _all_cases(place: Place) -> list[list[np.ndarray]]:
    """In threads, since nearly all of their time is compiling."""
    with place(), ThreadPoolExecutor(joblib.cpu_count()) as pool:
        return list(pool.map(for_threads(Case.run), CASES))


def _agreement(place: Place) -> Iterator[Row]:
    for precision, tolerance in (("float64", 1e-8), ("float32", 5e-3)):
        with jax.enable_x64(precision == "float64"):
            results = _all_cases(_on_cpu), _all_cases(place)
        for case, expected, found in zip(CASES, *results, strict=True):
            errors = [
                float(np.linalg.norm(a - b) / np.linalg.norm(b))
                for a, b in zip(found, expected, strict=True)
            ]
            detail = ", ".join(map("{} {:.0e}".format, ("values", "gradient"), errors))
            label, most = f"{case.label}, {precision}", case.tolerance or tolerance
            yield Row(
                label, "error against the CPU", float(np.max(errors)), most=most, detail=detail
            )


def _workloads() -> dict[str, Call]:
    long, short = _record(50_000, 0.1), _record(200, 0.1)

    def many() -> jax.Array:
        def member(gamma: jax.Array) -> jax.Array:
            return _aci(_pair(gamma), short, aj.Kalman()).mean()

        return aj.sweep(member, np.linspace(1, 3, 1024), progress=False)

    def field_map() -> jax.Array:
        model = aj.Sampled(aj.models.Advection((20, 20), damping=0.5), noise={"T0_0": 0.3})
        record = aj.Record(0.5 * np.arange(40), {"T0_0": np.sin(np.arange(40))})
        method = aj.MatrixFree(20, jax.random.key(0))
        return aj.aci_map(model, record, effect="T0_0", method=method).value

    def particles() -> jax.Array:
        return _aci(_sampled_dyad(2.0), short, aj.Particles(4000, jax.random.key(0)))

    return {
        "`aci`, sampled linear pair, 50,000 rows": lambda: _aci(_pair(2.0), long, aj.Kalman()),
        "`sweep`, 1,024 sampled pairs of 200 rows": many,
        "`Particles`, sampled dyad, 4,000 on 200 rows": particles,
        "`MatrixFree`, 400 cells, 40 rows": field_map,
    }


def _times(place: Place) -> Iterator[Row]:
    def on(where: Place, label: str) -> Call:
        with where():
            work = _workloads()[label]

        def call() -> Any:
            with where():
                return work()

        return call

    for label in _workloads():
        there, here = race(on(place, label), on(_on_cpu, label), rounds=3)
        detail = f"{there * 1e3:,.0f} ms against {here * 1e3:,.0f} ms"
        yield Row(label, "times faster than the CPU's plan", here / there, detail=detail)


def _compared(place: Place) -> Iterator[Row]:
    with warnings.catch_warnings(action="ignore"):  # no model expects these made-up records
        yield from _agreement(place)
        yield from _times(place)


def gpu() -> Iterator[Row]:
    if jax.default_backend() == "gpu":
        yield from _compared(contextlib.nullcontext)
    else:
        detail = "JAX finds no GPU. `python -m benchmarks gpu_plan` runs its plan on the CPU."
        yield Row("A GPU beside the CPU", "GPUs", 0, detail=detail)


def gpu_plan() -> Iterator[Row]:
    if jax.default_backend() == "cpu":
        yield from _compared(as_on_a_gpu)


WORKLOADS = [gpu, gpu_plan]
