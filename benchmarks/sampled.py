"""Sparse, noisy and gappy records: speed, growth and the honesty of a fit's errors."""

import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import acijax as aj

from .harness import Row, first_call, race
from .scale import analyse, buffers


def data_folder() -> Path:
    """As for the tests."""
    default = Path(__file__).resolve().parents[2] / "shared"
    folder = Path(os.environ.get("ACIJAX_TEST_DATA", default))
    if not folder.is_dir():
        raise FileNotFoundError(f"This workload needs the data in {folder}. Set ACIJAX_TEST_DATA.")
    return folder


class _DyadDrift(NamedTuple):
    def f(self, z: jax.Array, u: Any = None, t: Any = None) -> jax.Array:
        return aj.models.Dyad().drift(t, z)


def _extended_smoother(t: np.ndarray, x: np.ndarray, error: float) -> Callable[[], Any]:
    """cd-dynamax's, jitted, with its default solver. It takes no NaN, so gaps are left out."""
    import cd_dynamax
    from cd_dynamax.src.continuous_discrete_nonlinear_gaussian_ssm import cdnlgssm_utils as parts

    prior, matrix = aj.models.Dyad().prior, parts.LearnableMatrix
    parameters = parts.ParamsCDNLGSSM(
        parts.ParamsLGSSMInitial(parts.LearnableVector(prior.mean), matrix(prior.cov)),
        parts.ParamsCDNLGSSMDynamics(
            _DyadDrift(), matrix(jnp.diag(jnp.array([0.5, 1.0]))), matrix(jnp.eye(2)), 1.0
        ),
        parts.ParamsCDNLGSSMEmissions(
            parts.LearnableLinear(jnp.eye(1, 2), jnp.zeros(1)),
            matrix(jnp.eye(1) * (error**2 + 1e-8)),
        ),
    )
    smoother = jax.jit(lambda x, t: cd_dynamax.cdnlgssm_smoother(parameters, x, t, warn=False))
    kept = (jnp.asarray(column[~np.isnan(x), None]) for column in (x, t))
    return jax.tree_util.Partial(smoother, *kept)


def sampled_dyad() -> Iterator[Row]:
    for name, most in (("every_0.1", 12), ("every_0.25", 18), ("noisy_gappy", 12)):
        file = dict(np.load(data_folder() / f"observed/dyad_{name}.npz"))
        error, record = float(file["noise"]), aj.Record(file["t"], {"x": file["x"]})
        model = aj.Sampled(aj.models.Dyad(), noise={"x": error} if error else None)

        def ours(model: aj.Model = model, record: aj.Record = record) -> aj.ACIResult:
            return aj.aci(model, record, cause="y", effect="x")

        cold, theirs = first_call(ours), _extended_smoother(file["t"], file["x"], error)
        seen, label = ~np.isnan(file["x"]), f"`aci`, sampled dyad, {name.replace('_', ' ')}"
        means = np.asarray(ours().filter.mean)[seen, 0], theirs().filtered_means[:, 1]
        off = [
            np.sqrt(np.mean((x - file["filter_mean"][seen]) ** 2 / file["filter_var"][seen]))
            for x in means
        ]
        gap = 100 * np.linalg.norm(ours().value - file["aci"]) / np.linalg.norm(file["aci"])
        detail = f"filter mean {off[0]:.2f} sd off, cd-dynamax's {off[1]:.2f}"
        yield Row(label, "% error against the exact ACI", gap, most=most, detail=detail)
        mine, other = race(ours, theirs, repeats=3)
        detail = f"{mine * 1e3:.0f} ms; {cold}"
        yield Row(label, "times the time of cd-dynamax", mine / other, most=3, detail=detail)


def sampled_growth() -> Iterator[Row]:
    model, label = (
        aj.Sampled(aj.models.Dyad(), noise={"x": 0.2}),
        "`aci` and `cir`, sampled dyad, 60,000 samples",
    )

    short, long = (aj.simulate(model, t1=t1, dt=0.1, key=jax.random.key(0)) for t1 in (600, 6000))
    less, more = race(lambda: analyse(model, short), lambda: analyse(model, long), rounds=3)
    yield Row(label, "times the time of 6,000", more / less, most=13, detail=f"{more:.1f} s")
    yield Row(
        label, "times the buffers of 6,000", buffers(model, long) / buffers(model, short), most=11
    )


def sampled_fit() -> Iterator[Row]:
    model = aj.models.ENSO()
    names = [x for x in vars(model) if x[0] != "_" and x not in ("C_u", "lambda_", "m")]
    record, start = aj.read_record(data_folder() / "enso/monthly.csv"), time.perf_counter()
    sampled = aj.Sampled(model, averaged=model.variables)
    fitted = aj.fit(sampled, record, hidden=(), given="I", parameters=names, progress=False)
    gain = fitted.losses[0] - fitted.losses[-1]
    yield Row(
        f"`fit`, {len(names)} ENSO parameters, 432 real monthly means",
        "seconds, with compilation",
        time.perf_counter() - start if fitted.converged else np.inf,
        most=75,
        detail=f"{len(fitted.losses)} steps; log-likelihood up by {gain:,.0f}",
    )


class Driven(aj.Model):
    """x, driven by an Ornstein–Uhlenbeck y."""

    variables = ("x", "y")
    pull: jax.Array = aj.parameter(1.5)
    d_y: jax.Array = aj.parameter(0.3, lower=0.0)
    sigma_x: jax.Array = aj.parameter(1.0, lower=0.0)

    def drift(self, t: jax.Array, z: jax.Array) -> jax.Array:
        return jnp.array([self.pull * z[1] - 2 * z[0], -self.d_y * z[1]])

    def diffusion(self, t: jax.Array, z: jax.Array) -> jax.Array:
        return jnp.array([self.sigma_x, 0.7])


def with_gaps(record: aj.Record, seed: int) -> aj.Record:
    """x alone, with a fifth of it missing."""
    lost = np.random.default_rng(seed).random(len(record.t)) < 0.2
    return aj.Record(record.t, {"x": np.where(lost, np.nan, record["x"])})


def sampled_coverage() -> Iterator[Row]:
    def values(model: Any) -> np.ndarray:
        return np.array([model.model.pull, model.model.d_y, model.model.sigma_x, model.noise["x"]])

    truth, names = aj.Sampled(Driven(), noise={"x": 0.3}), ["pull", "d_y", "sigma_x", "noise.x"]
    start, covered = aj.Sampled(Driven(0.75, 0.6, 2.0), noise={"x": 0.15}), []
    for seed in range(100):
        record = with_gaps(aj.simulate(truth, t1=750, dt=0.25, key=jax.random.key(seed)), seed)
        fitted = aj.fit(start, record, hidden="y", parameters=names, progress=False)
        errors = np.array([fitted.standard_errors[name] for name in names])
        covered.append(
            (np.abs(values(fitted.model) - values(truth)) < 1.96 * errors) & fitted.converged
        )
    for name, percent in zip(names, 100 * np.mean(covered, 0), strict=True):
        label = "`fit`, sampled linear pair with error and gaps, 100 seeds"
        yield Row(label, f"% of 95% intervals that hold {name}", percent, 88, 99)


def sampled_counts() -> Iterator[Row]:
    file = np.load(data_folder() / "observed/counts.npz")
    pair = aj.models.Linear([[-1, 1], [0, -0.5]], [0.4, 0.7], ("x", "y"))
    model = aj.Sampled(pair, sensors={"n": aj.Poisson(lambda t, z: jnp.exp(1 + z[0]))})
    record, prior = aj.Record(file["t"], {"n": file["x"]}), aj.Gaussian(np.zeros(2), 0.25)
    value = aj.aci(model, record, cause="y", effect="n", prior=prior).value
    off = aj.log_likelihood(model, record, hidden="y", prior=prior) - file["log_likelihood"]
    gap = 100 * np.linalg.norm(value - file["aci"]) / np.linalg.norm(file["aci"])
    label, detail = "`aci`, Poisson counts, 201 samples", f"log-likelihood off by {off:+.2f}"
    yield Row(label, "% error against the exact ACI", gap, most=10, detail=detail)


WORKLOADS = [sampled_dyad, sampled_counts, sampled_growth, sampled_fit, sampled_coverage]
