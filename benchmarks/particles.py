"""`Particles`: its accuracy against exact answers, the honesty of its error, and its speed."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import acijax as aj
from tests.far_from_gaussian import NAMES, WELL, case
from tests.oracles import relative_l2

from .harness import Row, first_call, race
from .sampled import data_folder

_SIZE, _KEY = 100_000, jax.random.key(0)
_HEUN_STEPS = 10  # in the peer, between samples


def particles_exact() -> Iterator[Row]:
    method = aj.Particles(_SIZE, _KEY)
    for name in NAMES:
        model, record, effect, exact = case(data_folder(), name)
        found = aj.aci(model, record, cause="y", effect=effect, method=method)
        miss = aj.log_likelihood(model, record, hidden="y", method=method) - exact["log_likelihood"]
        stated = np.linalg.norm(found.error) / np.linalg.norm(exact["aci"])
        yield Row(
            name.replace("_", " "),
            "% error against the exact ACI",
            100 * relative_l2(found.value, exact["aci"]),
            most=10 if name.startswith("dyad") else 8,
            detail=f"it states {stated:.1%}; log-likelihood off by {miss:+.2f}",
        )
        if abs(miss) > 0.5:
            yield Row(name, "error in the log-likelihood", abs(miss), most=0.5)


def particles_limits() -> Iterator[Row]:
    chain = [[-1, 1.5, 0.5, 0], [0, -1, 1, 0], [0, 0, -1.5, 1], [0, 0, 0, -1]]
    model = aj.Sampled(aj.models.Linear(chain, 1.0, ("x", "y", "g", "h")), noise={"x": 0.3})
    record = aj.simulate(model, t1=15.0, dt=0.25, key=_KEY)
    question: dict[str, Any] = {"cause": "y", "effect": "x", "hidden": ("g", "h")}
    exact = aj.aci(model, record, **question)
    for size in (10_000, 160_000):
        found = aj.aci(model, record, **question, method=aj.Particles(size, _KEY))
        ranges = relative_l2(aj.cir(found).objective, aj.cir(exact).objective)
        label = f"Linear, three unobserved, {size:,} particles"
        error = 100 * relative_l2(found.value, exact.value)
        yield Row(label, "% error against `Kalman`", error, detail=f"{ranges:.1%} in CIR")

    dyad = aj.models.Dyad()
    record = aj.simulate(dyad, t1=10.0, dt=0.005, key=_KEY)
    grid, found = (
        aj.aci(dyad, record, cause="x", effect="y", method=method)
        for method in (aj.Grid(-5, 5, 801), aj.Particles(20_000, _KEY))
    )
    label = "Dyad's x → y, 2,001 steps, 20,000 particles"
    yield Row(label, "% error against `Grid`", 100 * relative_l2(found.value, grid.value), most=10)


def particles_error() -> Iterator[Row]:
    unlinked = aj.Sampled(aj.models.Linear([[-1, 0], [1, -1.5]], 1.0, ("x", "y")), noise={"x": 0.3})
    for label, model in (("Double well", WELL), ("No link, with x driving y", unlinked)):
        record = aj.simulate(model, t1=25.0, dt=0.5, key=_KEY)
        methods = [aj.Particles(10_000, jax.random.key(seed)) for seed in range(20)]
        runs = [aj.aci(model, record, cause="y", effect="x", method=x) for x in methods]
        values, errors = np.array([[x.value, x.error] for x in runs]).swapaxes(0, 1)
        ratio = (values.var(0, ddof=1).mean() / np.mean(errors**2)) ** 0.5
        detail = "" if model is WELL else f"mean ACI is {values.mean() / errors.mean():.2f} errors"
        yield Row(label, "spread over 20 keys, over the stated error", ratio, 0.5, 2, detail)


def _bootstrap(x: np.ndarray, dt: float) -> Callable[[], Any]:
    """cuthbert's filter for the double well, jitted. Like ours, it resamples when half of the
    particles are effective."""
    import cuthbert
    from cuthbert.smc.particle_filter import build_filter
    from cuthbertlib.resampling import adaptive, systematic

    model, h, error = WELL.model, dt / _HEUN_STEPS, WELL.noise["x"]

    def start(key: jax.Array) -> jax.Array:
        share = 0.25 / (0.25 + error**2)  # given the first sample
        spread = jnp.array([jnp.sqrt(share) * error, 0.5])
        return jnp.array([share * x[0], 0]) + spread * jax.random.normal(key, (2,))

    def move(key: jax.Array, z: jax.Array, sample: jax.Array) -> jax.Array:
        def heun(z: jax.Array, draws: jax.Array) -> tuple[jax.Array, None]:
            rate, noisy = model.drift(0.0, z), z + model.diffusion(0.0, z) * draws * h**0.5
            return noisy + h * (rate + model.drift(0.0, noisy + h * rate)) / 2, None

        return jax.lax.scan(heun, z, jax.random.normal(key, (_HEUN_STEPS, 2)))[0]

    def weight(before: jax.Array, z: jax.Array, sample: jax.Array) -> jax.Array:
        return jax.scipy.stats.norm.logpdf(sample, z[0], error)

    peer = build_filter(
        start, move, weight, _SIZE, adaptive.ess_decorator(systematic.resampling, 0.5)
    )

    @jax.jit
    def likelihood(samples: jax.Array, key: jax.Array) -> jax.Array:
        first, rest = jax.random.split(key)
        states = cuthbert.filter(peer, samples, peer.init_prepare(key=first), key=rest)
        return states.log_normalizing_constant[-1]

    return lambda: likelihood(x[1:], _KEY)


def particles_speed() -> Iterator[Row]:
    model, record, _, exact = case(data_folder(), "well")
    method, peer = aj.Particles(_SIZE, _KEY), _bootstrap(exact["x"], 0.5)

    def likelihood() -> jax.Array:
        return aj.log_likelihood(model, record, hidden="y", method=method)

    def aci() -> jax.Array:
        return aj.aci(model, record, cause="y", effect="x", method=method).value

    cold = first_call(aci)
    assert abs(peer() - likelihood()) < 0.5
    ours, theirs, whole = race(likelihood, peer, aci, rounds=2)
    label = "double well, 201 samples"
    yield Row(
        f"`log_likelihood`, {label}",
        "times faster than cuthbert",
        theirs / ours,
        1,
        detail=f"{ours:.1f} s",
    )
    yield Row(
        f"`aci`, {label}",
        "times the likelihood's time",
        whole / ours,
        most=10,
        detail=f"{whole:.0f} s; {cold}",
    )


WORKLOADS = [particles_exact, particles_limits, particles_error, particles_speed]
