"""Dense conditioning for a linear model in continuous time, seen only through its samples."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import acijax as aj

from .oracles import Innovations, entropy, root_of


class Affine(aj.models.Linear):
    """With a constant push, which a seasonal subclass varies."""

    def drift(self, t, z):
        return self.A @ z + jnp.arange(len(z)) / 3


class Seasonal(Affine):
    def drift(self, t, z):
        return (1 + 0.5 * jnp.sin(2 * t)) * super().drift(t, z) + jnp.cos(5 * t)

    def diffusion(self, t, z):
        return self.sigma * (1 + 0.3 * jnp.cos(3 * t))


def sampled_problem(
    seed, *, k=2, l=2, causes=1, noisy=1, averaged=1, gaps=0.25, kind=Affine, samples=30
):
    """A model with shared noise, a record with uneven times, and a question."""
    rng, n = np.random.default_rng(seed), k + l
    xs, ys = [f"x{i}" for i in range(k)], [f"y{i}" for i in range(l)]
    names = [str(x) for x in np.random.default_rng(n).permutation(xs + ys)]
    A = 0.8 * rng.normal(size=(n, n)) / np.sqrt(n) - np.eye(n)
    sigma = 0.7 * np.eye(n, n + 1) + 0.25 * rng.normal(size=(n, n + 1))
    noise = {name: rng.uniform(0.05, 0.4) for name in xs[:noisy]}
    model = aj.Sampled(kind(A, sigma, names), noise=noise, averaged=xs[k - averaged :])
    t = np.cumsum(rng.uniform(0.05, 1.0, samples))
    values = {
        x: np.where(rng.random(samples) < gaps, np.nan, 0.6 * rng.normal(size=samples)) for x in xs
    }
    root = 0.4 * rng.normal(size=(n, n))
    prior = aj.Gaussian(rng.normal(size=n), root @ root.T + 0.2 * np.eye(n))
    return (
        model,
        aj.Record(t, values),
        dict(cause=ys[:causes], hidden=ys[causes:], effect=xs, prior=prior),
    )


def transitions(model, t):
    """For each interval, the map of (z, its mean over the interval, 1), and the noise added."""
    n = len(model.variables)
    parts = jax.jit(
        lambda t: (
            jax.jacfwd(model.drift, 1)(t, jnp.zeros(n)),
            model.drift(t, jnp.zeros(n)),
            model.diffusion(t, jnp.zeros(n)),
        )
    )

    def rates(s, dt):
        A, f, sigma = map(np.asarray, parts(float(s)))
        M, D = np.zeros((2, 2 * n + 1, 2 * n + 1))
        M[:n, :n], M[:n, -1], M[n:-1, :n] = A, f, np.eye(n) / dt
        D[:n, :n] = np.diag(sigma**2) if sigma.ndim == 1 else sigma @ sigma.T
        return M, D

    for start, dt in zip(t, np.diff(t), strict=False):
        if isinstance(model, Seasonal):

            def change(s, both, dt=dt):
                (F, Q), (M, D) = both.reshape(2, 2 * n + 1, -1), rates(s, dt)
                return np.ravel([M @ F, M @ Q + Q @ M.T + D])

            first = np.ravel([np.eye(2 * n + 1), np.zeros((2 * n + 1,) * 2)])
            path = solve_ivp(change, (start, start + dt), first, "DOP853", rtol=1e-11, atol=1e-13)
            yield path.y[:, -1].reshape(2, 2 * n + 1, -1)
        else:  # Van Loan's exponential, over pieces short enough for it
            (M, D), pieces = rates(start, dt), int(np.ceil(dt))
            whole = expm(np.block([[M, D], [0 * M, -M.T]]) * dt / pieces)
            step = whole[: len(M), : len(M)]
            F, Q = np.eye(len(M)), 0 * M
            for _ in range(pieces):
                F, Q = step @ F, step @ Q @ step.T + whole[: len(M), len(M) :] @ step.T
            yield F, Q


class DenseSamples:
    """The joint Gaussian of the state at every time, and of every sample."""

    def __init__(self, model, record, *, cause, effect, hidden, prior, spans=None):
        """`spans` has the rows that each value is a mean over, if that is not one."""
        names, t = list(model.variables), np.asarray(record.t)
        n, self.cause, self.effect = (
            len(names),
            *([names.index(v) for v in x] for x in (cause, effect)),
        )
        self.unobserved = self.cause + [names.index(v) for v in hidden]
        fresh = np.split(np.eye(3 * n * len(t)), len(t))
        mean, load = np.asarray(prior.mean), root_of(prior.cov) @ fresh[0][:n]
        self.states, self.counts, samples = [], [], []
        means = []
        for j, move in enumerate([None, *transitions(model.model, t)]):
            if move is not None:
                (F, Q), both = move, slice(2 * n)
                mean = F[both, :n] @ mean[:n] + F[both, -1]
                load = F[both, :n] @ load[:n] + root_of(Q[both, both]) @ fresh[j][both]
                means.append((t[j] - t[j - 1]) * np.c_[load[n:], mean[n:]])
            for name, i in zip(effect, self.effect, strict=True):
                if name in (spans or {}):
                    ending = (np.arange(len(t)) + spans[name] == j) & np.isfinite(record[name])
                    for start in np.flatnonzero(ending):
                        whole = sum(means[start:j])[i] / (t[j] - t[start])
                        error = float(model.noise.get(name, 0)) * fresh[j][2 * n + i]
                        samples.append((whole[:-1] + error, record[name][start] - whole[-1]))
                    continue
                late = name in model.averaged
                if j >= late and np.isfinite(value := float(record[name][j - late])):
                    error = float(model.noise.get(name, 0)) * fresh[j][2 * n + i]
                    samples.append((load[i + n * late] + error, value - mean[i + n * late]))
            self.states.append((mean[:n], load[:n]))
            self.counts.append(len(samples))
        self.load, self.surprise = map(np.array, zip(*samples, strict=True))
        self.innovations = Innovations(self.load, self.surprise)

    def table(self, divergence=entropy):
        """δ(j, j + lag): that of the cause and the effect, less that of the effect."""
        table = np.zeros((len(self.states),) * 2)
        for j, (_, load) in enumerate(self.states):
            joint, alone = (
                self.innovations.row(load[rows], self.counts[j:], divergence)
                for rows in (self.cause + self.effect, self.effect)
            )
            table[j, : len(joint)] = joint - alone
        return table

    def path(self, lag, rows=None):
        rows, last = self.unobserved if rows is None else rows, len(self.counts) - 1
        pairs = [
            self.innovations.moments(mean[rows], load[rows], self.counts[min(j + lag, last)])
            for j, (mean, load) in enumerate(self.states)
        ]
        return [np.array(part) for part in zip(*pairs, strict=True)]

    def log_likelihood(self):
        """Given the first sample."""
        spreads = np.abs(np.diag(self.load @ self.innovations.basis))
        terms = self.innovations.e**2 / 2 + np.log(spreads * np.sqrt(2 * np.pi))
        return -terms[self.counts[0] :].sum()
