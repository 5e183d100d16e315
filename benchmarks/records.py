"""The path that real records take: sampled linear models, beside statsmodels."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import scipy.linalg

import acijax as aj

from .harness import Call, Row, agree, race, seconds
from .sampled import Driven, with_gaps
from .speed import linear, simulated

NAMES = ["pull", "d_y", "sigma_x", "noise.x"]
TRUTH = aj.Sampled(Driven(), noise={"x": 0.3})


def _state_space(
    table: np.ndarray, dt: float, system: Callable[..., Any], prior: np.ndarray
) -> Any:
    """statsmodels' form of dz = A z dt + noise, seen in its first components. `system` gives A, the
    noise's rate and the errors' variances from the parameters."""
    from statsmodels.tsa.statespace.mlemodel import MLEModel

    size = len(prior)

    class Peer(MLEModel):
        def update(self, params: np.ndarray, **options: Any) -> None:
            A, D, errors = system(super().update(params, **options))
            E = scipy.linalg.expm(np.block([[-A, D], [0 * A, A.T]]) * dt)  # Van Loan's
            self["transition"] = E[size:, size:].T
            self["state_cov"] = E[size:, size:].T @ E[:size, size:]
            self["obs_cov"] = np.diag(errors)

    peer = Peer(table, k_states=size, loglikelihood_burn=1)
    peer["design"], peer["selection"] = np.eye(table.shape[1], size), np.eye(size)
    peer.initialize_known(np.zeros(size), prior)
    return peer


def gappy_likelihood() -> tuple[Call, Call]:
    """Ours, and statsmodels'."""
    equations, dt = linear(5), 0.1
    model = aj.Sampled(equations, noise=dict.fromkeys(equations.variables, 0.2))
    whole = aj.simulate(model, t1=4999 * dt, dt=dt, key=jax.random.key(0))
    table = np.stack(list(whole.values.values()), 1)
    table[np.random.default_rng(0).random(table.shape) < 0.1] = np.nan
    record = aj.Record(whole.t, dict(zip(equations.variables, table.T, strict=True)))
    A = np.asarray(equations.A).ravel()

    def system(x: np.ndarray) -> tuple[np.ndarray, ...]:
        return x.reshape(5, 5), np.eye(5), np.full(5, 0.04)

    peer = _state_space(table, dt, system, np.array(model.prior.cov))

    return lambda: aj.log_likelihood(model, record, hidden=()), lambda: peer.loglike(A)


def sampled_likelihood() -> Iterator[Row]:
    ours, peer = gappy_likelihood()
    first = seconds(ours)
    agree(ours(), peer(), 1e-8)
    mine, theirs = race(ours, peer, repeats=5)
    label = "`log_likelihood`, sampled linear, 5 series, 5,000 rows, a tenth missing"
    detail = f"{mine * 1e3:.1f} ms; first call {first:.1f} s"
    yield Row(label, "times the time of statsmodels", mine / theirs, most=2, detail=detail)


def _fitted(record: aj.Record) -> aj.FitResult:
    start = aj.Sampled(Driven(0.75, 0.6, 2.0), noise={"x": 0.15})
    return aj.fit(start, record, hidden="y", parameters=NAMES, progress=False)


def _estimates(fitted: aj.FitResult) -> jax.Array:
    model = fitted.model.model
    return jax.numpy.stack([model.pull, model.d_y, model.sigma_x, fitted.model.noise["x"]], -1)


def _pair(x: np.ndarray) -> tuple[np.ndarray, ...]:
    """`Driven`, with the logarithms of its positive parameters."""
    pull, (d_y, sigma_x, error) = x[0], np.exp(x[1:])
    return np.array([[-2, pull], [0, -d_y]]), np.diag([sigma_x**2, 0.49]), np.array([error**2])


def linear_fit() -> Iterator[Row]:
    record = with_gaps(aj.simulate(TRUTH, t1=2999 * 0.25, dt=0.25, key=jax.random.key(0)), 0)
    peer = _state_space(np.asarray(record["x"])[:, None], 0.25, _pair, np.eye(2))

    def theirs() -> np.ndarray:
        with warnings.catch_warnings(action="ignore"):
            start = np.array([0.75, *np.log([0.6, 2.0, 0.15])])
            best = peer.fit(start, disp=False, maxiter=500).params
        return np.array([best[0], *np.exp(best[1:])])

    first = seconds(lambda: _fitted(record))
    agree(_estimates(_fitted(record)), theirs(), 2e-3)
    mine, other = race(lambda: _fitted(record), theirs, rounds=3)
    label, measure = "`fit`, 4 parameters, 2 variables, 3,000 rows", "times the time of statsmodels"
    yield Row(f"{label}: a second call", measure, mine / other, most=1, detail=f"{mine:.2f} s")
    yield Row(f"{label}: a first call", measure, first / other, most=5, detail=f"{first:.1f} s")


def many_fits() -> Iterator[Row]:
    count, rows = 1024, 300

    def simulate(key: jax.Array) -> jax.Array:
        return aj.simulate(TRUTH, t1=(rows - 1) * 0.25, dt=0.25, key=key)["x"]

    series = aj.sweep(simulate, jax.random.split(jax.random.key(0), count), progress=False)
    t = 0.25 * np.arange(rows)
    records = [with_gaps(aj.Record(t, {"x": x}), i) for i, x in enumerate(np.asarray(series))]

    def together() -> aj.FitResult:
        return aj.sweep(_fitted, records, progress=False)

    def some_in_turn() -> list[aj.FitResult]:
        with warnings.catch_warnings(action="ignore"):
            return [_fitted(record) for record in records[::32]]

    first, fits = seconds(together), together()
    agree(fits.losses[::32, -1], [x.losses.min() for x in some_in_turn()], 1e-4)
    mine, loop = race(together, some_in_turn, rounds=3)
    detail = f"{mine:.1f} s; first call {first:.0f} s; {fits.converged.mean():.1%} converged"
    label = f"`sweep` of {count:,} such fits, {rows} rows each"
    yield Row(label, "times faster than a loop of `fit`", 32 * loop / mine, least=10, detail=detail)


def short_record() -> Iterator[Row]:
    model = aj.models.Dyad()
    record = simulated(model, 500, 1e-2)

    def ours(record: aj.Record = record) -> aj.ACIResult:
        return aj.aci(model, record, cause="y", effect="x")

    jitted = jax.jit(lambda record: ours(record).value)
    mine, bare = race(ours, lambda: jitted(record), repeats=30)
    detail = f"{mine / bare:.1f} times the same call under `jit`"
    yield Row("`aci`, dyad, 500 steps", "milliseconds", mine * 1e3, most=1.75, detail=detail)


def cir_growth() -> Iterator[Row]:
    model = aj.models.Dyad()
    short, long = (
        aj.aci(model, simulated(model, steps, 1e-3), cause="y", effect="x")
        for steps in (30_000, 300_000)
    )
    less, more = race(lambda: aj.cir(short), lambda: aj.cir(long), rounds=3)
    label, detail = "`cir`, dyad, 300,000 steps", f"{more:.2f} s"
    yield Row(label, "times the time of 30,000", more / less, most=13, detail=detail)


WORKLOADS = [sampled_likelihood, linear_fit, many_fits, short_record, cir_growth]
