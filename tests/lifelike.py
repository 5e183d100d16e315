"""Random linear models with inputs, sensors, lags, errors and gaps; and dense conditioning.

The oracle reads only the matrices, and never calls the model.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import expm

import acijax as aj

from .oracles import Innovations, root_of

NAMES = ("y", "w", "h", "x")  # the cause, one that only sensors read, the hidden one, and an effect
INPUTS = ("sun", "heater")
ASK = dict(cause="y", hidden="h")


class Forced(aj.Model):
    variables, inputs = NAMES, INPUTS
    A: jax.Array = aj.parameter(None)
    B: jax.Array = aj.parameter(None)
    sigma: jax.Array = aj.parameter(None)

    def drift(self, t, z, u):
        return self.A[0] @ z + self.B @ u

    def diffusion(self, t, z, u):
        return self.sigma


class Lagged(aj.DiscreteModel):
    variables, inputs = NAMES, INPUTS
    A: jax.Array = aj.parameter(None)
    B: jax.Array = aj.parameter(None)
    sigma: jax.Array = aj.parameter(None)

    @property
    def lags(self):
        return len(self.A)

    def advance(self, t, z, u):
        return jnp.einsum("lij,lj->i", self.A, z.reshape(self.lags, -1)) + self.B @ u

    def diffusion(self, t, z, u):
        return self.sigma


class Gauge(eqx.Module):
    gains: jax.Array = aj.parameter(None)

    def __call__(self, t, z):
        return self.gains @ z + jnp.sin(t)


def lifelike(seed, *, lags=0, sensors=2, noisy=True, gaps=0.2, path=True, samples=20):
    """With no `lags` the model is continuous. Without `path`, the cause drives nothing."""
    rng = np.random.default_rng(seed)
    A = 0.5 * rng.normal(size=(max(lags, 1), 4, 4)) / max(lags, 1) ** 0.5 / 2 - np.eye(4) * (
        not lags
    )
    gains = rng.normal(size=(sensors, 4))
    if not path:
        A[:, 1:, 0] = gains[:, 0] = 0
    sigma = 0.7 * np.eye(4, 5) + 0.2 * rng.normal(size=(4, 5))
    equations = (Lagged if lags else Forced)(A, rng.normal(size=(4, 2)), sigma)
    effect = [f"s{i}" for i in range(sensors)] + (["x"] if sensors else ["x", "w"])
    model = aj.Sampled(
        equations,
        noise={name: rng.uniform(0.1, 0.4) for name in effect if noisy or name[0] == "s"},
        averaged=() if lags else "heater",
        sensors={f"s{i}": Gauge(x) for i, x in enumerate(gains)},
    )
    t = 0.5 * np.arange(samples) if lags else np.cumsum(rng.uniform(0.1, 0.8, samples))
    values = {name: rng.normal(size=samples) for name in INPUTS}
    for name in effect:
        values[name] = np.where(rng.random(samples) < gaps, np.nan, rng.normal(size=samples))
    root = 0.3 * rng.normal(size=(4, 4))
    prior = aj.Gaussian(0.3 * rng.normal(size=4), root @ root.T + 0.5 * np.eye(4))
    return model, aj.Record(t, values), dict(ASK, effect=effect, prior=prior)


def exact_step(A, B, sigma, u, change, dt):
    """z' = F z + c + N(0, Q), for inputs that go along a line."""
    M, n = np.zeros((6, 6)), len(A)
    M[:n, :n], M[:n, n], M[:n, n + 1], M[n + 1, n] = A, B @ u, B @ change / dt, 1
    flow, van_loan = expm(M * dt), expm(np.block([[A, sigma @ sigma.T], [0 * A, -A.T]]) * dt)
    return flow[:n, :n], flow[:n, n], van_loan[:n, n:] @ flow[:n, :n].T


class DenseRows:
    """The joint Gaussian of every variable at every row, and of every sample."""

    def __init__(self, model, record, *, effect, prior, **_):
        equations, t = model.model, np.asarray(record.t)
        A, B, sigma = map(np.asarray, (equations.A, equations.B, equations.sigma))
        u = np.stack([record[name] for name in INPUTS], 1)
        self.lags = len(A) if isinstance(equations, Lagged) else 1
        fresh = np.split(np.eye(9 * len(t)), len(t))
        self.means, self.loads, self.counts, samples = [], [], [], []
        for j in range(len(t)):
            if j < self.lags:
                mean, load = np.asarray(prior.mean), root_of(prior.cov) @ fresh[j][:4]
            elif isinstance(equations, Lagged):
                mean = B @ u[j - 1] + sum(a @ self.means[j - 1 - i] for i, a in enumerate(A))
                load = sigma @ fresh[j][:5] + sum(
                    a @ self.loads[j - 1 - i] for i, a in enumerate(A)
                )
            else:
                change = (u[j] - u[j - 1]) * [name not in model.averaged for name in INPUTS]
                F, c, Q = exact_step(A[0], B, sigma, u[j - 1], change, t[j] - t[j - 1])
                mean, load = F @ mean + c, F @ load + root_of(Q) @ fresh[j][:4]
            for i, name in enumerate(effect):
                if np.isfinite(value := float(record[name][j])):
                    if name in NAMES:
                        row = np.eye(4)[NAMES.index(name)]
                    else:
                        row, value = np.asarray(model.sensors[name].gains), value - np.sin(t[j])
                    error = float(model.noise.get(name, 0)) * fresh[j][5 + i]
                    samples.append((row @ load + error, value - row @ mean))
            self.means.append(mean)
            self.loads.append(load)
            self.counts.append(len(samples))
        self.load, innovations = map(np.array, zip(*samples, strict=True))
        self.innovations = Innovations(self.load, innovations)

    def table(self, adjust=False):
        """δ(j, j + lag): that of the cause and what it is given, less that of the latter."""
        table = np.zeros((len(self.loads),) * 2)
        for j, load in enumerate(self.loads):
            given = load[[1, 3]]
            if adjust:
                given = np.concatenate(
                    [x[1:] for x in self.loads[max(j + 1 - self.lags, 0) : j + 1]]
                )
            joint, alone = (
                self.innovations.row(x, self.counts[j:])
                for x in (np.concatenate([load[:1], given]), given)
            )
            table[j, : len(joint)] = joint - alone
        return table

    def path(self, lag):
        """Of the cause and the hidden variable."""
        last = len(self.counts) - 1
        pairs = [
            self.innovations.moments(mean[[0, 2]], load[[0, 2]], self.counts[min(j + lag, last)])
            for j, (mean, load) in enumerate(zip(self.means, self.loads, strict=True))
        ]
        return [np.array(part) for part in zip(*pairs, strict=True)]

    def whole(self):
        """The smoother of all rows at once, row by row."""
        everything = np.concatenate(self.means), np.concatenate(self.loads)
        return self.innovations.moments(*everything, self.counts[-1])

    def log_likelihood(self):
        spreads = np.abs(np.diag(self.load @ self.innovations.basis))
        terms = self.innovations.e**2 / 2 + np.log(spreads * np.sqrt(2 * np.pi))
        return -terms[self.counts[self.lags - 1] :].sum()
