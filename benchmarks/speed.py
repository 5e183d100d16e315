"""The public calls, as a user makes them, beside their peers."""

from collections.abc import Iterator, Sequence

import jax
import numpy as np

import acijax as aj

from .harness import Row, agree, first_call, race, speedup

JOINT = {"cause": ["u", "h_W", "tau"], "effect": ["T_C", "T_E"]}


def simulated(model: aj.Model, steps: int, dt: float) -> aj.Record:
    return aj.simulate(model, t1=steps * dt, dt=dt, key=jax.random.key(0))


def linear(n: int) -> aj.Model:
    A = np.random.default_rng(0).normal(size=(n, n)) / (2 * n**0.5) - np.eye(n)
    return aj.models.Linear(A, 1.0, [f"z{i}" for i in range(n)])


def _against_dynamax(
    label: str,
    model: aj.Model,
    record: aj.Record,
    least: float,
    cause: Sequence[str],
    effect: Sequence[str],
    hidden: Sequence[str] = (),
) -> Row:
    def ours() -> aj.ACIResult:
        return aj.aci(model, record, cause=cause, effect=effect, hidden=hidden)

    cold = first_call(lambda: ours().value)
    from . import peers

    theirs = peers.dynamax_smoother(model, record, [*cause, *hidden], effect)
    # Dynamax adds 1e-9 to each matrix that it factors, which these small ones feel.
    agree(ours().smoother.mean[:-1], theirs().smoothed_means, 1e-2)
    return speedup(label, "Dynamax", ours, theirs, least, cold, rounds=15)


def aci_dyad() -> Iterator[Row]:
    model, label = aj.models.Dyad(), "`aci`, dyad, 300,000 steps"
    record = simulated(model, 300_000, 1e-3)
    yield _against_dynamax(label, model, record, 60, ["y"], ["x"])
    from . import peers

    def ours() -> aj.ACIResult:
        return aj.aci(model, record, cause="y", effect="x")

    t, x = np.array(record.t), np.array(record["x"])
    agree(ours().value, peers.dyad_aci(t, x)[-1], 1e-9)
    mine, theirs = race(ours, lambda: peers.dyad_aci(t, x), repeats=9)
    yield Row(
        label,
        "times the time of a Numba loop",
        mine / theirs,
        most=2.8,
        detail=f"{mine * 1e3:.0f} ms",
    )


def aci_enso() -> Iterator[Row]:
    model, label = aj.models.ENSO(), "`aci`, ENSO, 3 unobserved, 43,200 steps"
    yield _against_dynamax(label, model, simulated(model, 43_200, 5e-3), 7, **JOINT)


def _linear_row(unobserved: int, causes: int, observed: int, steps: int, least: float) -> Row:
    model = linear(unobserved + observed)
    names, record = model.variables, simulated(model, steps, 1e-2)
    which = "one" if causes == 1 else "all"
    label = f"`aci`, linear, {which} of {unobserved} unobserved, {observed} effects"
    roles = names[:causes], names[unobserved:], names[causes:unobserved]
    return _against_dynamax(f"{label}, {steps:,} steps", model, record, least, *roles)


def aci_twenty() -> Iterator[Row]:
    yield _linear_row(20, 1, 2, 10_000, 1.2)
    yield _linear_row(20, 20, 2, 10_000, 1)
    yield _linear_row(20, 20, 20, 10_000, 1)


def aci_sixty() -> Iterator[Row]:
    yield _linear_row(60, 1, 2, 2000, 1.2)


def _gains_and_gaps(result: aj.ACIResult) -> list[np.ndarray]:
    """The chain as the peers take it: E, g and G."""
    filter, smoother = result.filter, result.smoother
    ahead = np.concatenate([filter.cov[1:], filter.cov[-1:]])
    E = filter.cov @ result._posterior.chain.transfer @ np.linalg.inv(ahead)
    return [np.array(x) for x in (E, smoother.mean - filter.mean, smoother.cov - filter.cov)]


def cir_dyad() -> Iterator[Row]:
    model = aj.models.Dyad()
    result = aj.aci(model, simulated(model, 30_000, 1e-3), cause="y", effect="x")
    cold = first_call(lambda: aj.cir(result))
    from . import peers

    arrays = [x.ravel() for x in (*_gains_and_gaps(result), np.array(result.smoother.cov))]
    agree(aj.cir(result).approximate, peers.scalar_cir(*arrays, 1e-3), 1e-6)
    yield speedup(
        "`cir`, dyad, 30,000 steps",
        "Numba on the full triangle",
        lambda: aj.cir(result),
        lambda: peers.scalar_cir(*arrays, 1e-3),
        8,
        cold,
        rounds=5,
    )


def cir_every() -> Iterator[Row]:
    model = aj.models.Dyad()
    result = aj.aci(model, simulated(model, 120_000, 1e-3), cause="y", effect="x")

    def some() -> aj.CIRResult:
        return aj.cir(result, every=50)

    cold = first_call(some)
    agree(some().objective, aj.cir(result).objective[::50], 2e-6)
    label = "`cir(every=50)`, dyad, 120,000 steps"
    yield speedup(label, "all rows", some, lambda: aj.cir(result), 10, cold)


def cir_enso() -> Iterator[Row]:
    model, lags = aj.models.ENSO(), 8192
    result = aj.aci(model, simulated(model, 43_200, 5e-3), **JOINT)

    def ours() -> aj.CIRResult:
        return aj.cir(result, rtol=0, max_lag=lags)  # so that both take the same lags

    cold = first_call(ours)
    from . import peers

    whiten = np.linalg.inv(np.linalg.cholesky(result.smoother.cov))
    arrays = [*_gains_and_gaps(result), whiten, lags, 5e-3]
    agree(ours().approximate, peers.three_cause_cir(*arrays), 1e-8)
    yield speedup(
        "`cir`, ENSO, 3 unobserved, 43,200 steps",
        "Numba on the same 8,192 lags",
        ours,
        lambda: peers.three_cause_cir(*arrays),
        1,
        cold,
        rounds=3,
    )


def sweep_dyads() -> Iterator[Row]:
    model, keys = aj.models.Dyad(), jax.random.split(jax.random.key(0), 1024)
    record = simulated(model, 30_000, 1e-3)
    gammas = np.linspace(1.0, 3.0, len(keys))

    def by_key(key: jax.Array) -> jax.Array:
        path = aj.simulate(model, t1=30.0, dt=1e-3, key=key)
        return aj.aci(model, path, cause="y", effect="x").value.mean()

    def by_gamma(gamma: jax.Array) -> jax.Array:
        return aj.aci(aj.models.Dyad(gamma=gamma), record, cause="y", effect="x").value.mean()

    for what, fn, inputs in (("keys", by_key, keys), ("parameters", by_gamma, gammas)):

        def ours(fn=fn, inputs=inputs) -> jax.Array:
            return aj.sweep(fn, inputs, progress=False)

        def loop(single=jax.jit(fn), members=tuple(inputs)) -> list[jax.Array]:
            return [single(member) for member in members]

        cold = first_call(ours)
        agree(ours(), loop(), 1e-9)
        label = f"`sweep`, 1,024 dyads of 30,000 steps, over {what}"
        yield speedup(label, "a loop of jitted calls", ours, loop, 1.5, cold, rounds=3)


def simulate_enso() -> Iterator[Row]:
    model, steps = aj.models.ENSO(), 3_000_000
    cold = first_call(lambda: simulated(model, steps, 5e-3))
    from . import peers

    solve, key = peers.diffeqsolve(model, steps, 5e-3), jax.random.key(0)
    # The two draw different noise, so only their statistics can agree.
    spreads = np.std(list(simulated(model, steps, 5e-3).values.values()), axis=1)
    agree(spreads / np.std(solve(key), axis=0), 1, 0.05)
    yield speedup(
        "`simulate`, ENSO, 3,000,000 steps",
        "`diffeqsolve`",
        lambda: simulated(model, steps, 5e-3),
        lambda: solve(key),
        2,
        cold,
        rounds=1,
    )


WORKLOADS = [
    aci_dyad,
    aci_enso,
    aci_twenty,
    aci_sixty,
    cir_dyad,
    cir_every,
    cir_enso,
    sweep_dyads,
    simulate_enso,
]
