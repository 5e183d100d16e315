"""Independent answers, in NumPy: dense Gaussian conditioning and the CIR definitions."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy.stats import multivariate_normal

import acijax as aj


class RandomModel(aj.Model):
    """Conditionally Gaussian in the y's, with coefficients that depend on time and on
    the observed variables. The non-targets z are nonlinear in everything."""

    variables: tuple = eqx.field(static=True)
    weights: jax.Array
    offsets: jax.Array
    noise: jax.Array

    def drift(self, t, z):
        seen, y = self._split(z)
        rate = (self.weights * (1 + 0.4 * jnp.sin(t + seen.sum()))) @ y - seen
        rate = rate + self.offsets * jnp.cos(2 * t + seen.sum())
        return jnp.where(self._is("z"), jnp.tanh(rate), rate)

    def diffusion(self, t, z):
        return self.noise * (1 + 0.3 * jnp.cos(t + self._split(z)[0].sum()))

    def _is(self, letter):
        return np.array([name[0] == letter for name in self.variables])

    def _split(self, z):
        return jnp.where(self._is("y"), 0, z), jnp.where(self._is("y"), z, 0)


def random_problem(seed, *, l=2, k=1, others=1, causes=None, shared=True, samples=25):
    """A model, a record with uneven steps, and the keywords of a question."""
    rng = np.random.default_rng(seed)
    ys, xs = [f"y{i}" for i in range(l)], [f"x{i}" for i in range(k)]
    names = ys + xs + [f"z{i}" for i in range(others)]
    names = tuple(map(str, np.random.default_rng(l).permutation(names)))
    n = len(names)
    noise = rng.uniform(0.6, 1.2, n)
    if shared:
        noise = np.eye(n, n + 1) * noise[:, None] + 0.2 * rng.normal(size=(n, n + 1))
    weights = 0.8 * rng.normal(size=(n, n)) / np.sqrt(l or 1) - np.eye(n)
    model = RandomModel(names, *map(jnp.asarray, (weights, rng.normal(size=n), noise)))
    t = 0.3 + np.cumsum(rng.uniform(0.01, 0.04, samples))
    values = {v: np.cumsum(0.15 * rng.normal(size=samples)) for v in names if v[0] != "y"}
    root = 0.3 * rng.normal(size=(l, l))
    question = dict(
        cause=ys[:causes],
        hidden=ys[causes:] if causes else [],
        effect=xs,
        prior=aj.Gaussian(rng.normal(size=l), root @ root.T + 0.3 * np.eye(l)),
    )
    return model, aj.Record(t, values), question


def singular_problem(seed, *, l, causes, noises, rank, k=1, samples=120):
    """A stable linear model whose unobserved variables have only so many `noises` between
    them, from a prior of this `rank`. The record outlasts their memory many times over.
    Every number is exact in float32."""
    rng = np.random.default_rng(seed)
    ys, xs, n = [f"y{i}" for i in range(l)], [f"x{i}" for i in range(k)], l + k
    A = 0.4 * rng.normal(size=(n, n)) / np.sqrt(l) - np.eye(n)
    A[l:, :l] = rng.normal(size=(k, l)) / np.sqrt(l)
    sigma = np.zeros((n, n))
    sigma[:l, :noises], sigma[l:, l:] = 0.4 * rng.normal(size=(l, noises)), 0.5 * np.eye(k)
    if seed % 2:  # so that no coupling spreads the noise to the other directions
        A[:l, :l] = -np.eye(l)
    root = np.round(8 * rng.normal(size=(l, rank))) / 8
    model = aj.models.Linear(np.float32(A), np.float32(sigma), ys + xs)
    values = {name: np.float32(np.cumsum(0.2 * rng.normal(size=samples))) for name in xs}
    prior = aj.Gaussian(np.float32(rng.normal(size=l)), root @ root.T)
    question = dict(cause=ys[:causes], hidden=ys[causes:], effect=xs, prior=prior)
    return model, aj.Record(np.arange(samples) / 4, values), question


def root_of(cov):
    """A root of a semi-definite matrix, with exact zeros for its null space."""
    variances, directions = np.linalg.eigh(np.asarray(cov, float))
    return directions * np.sqrt(
        np.where(variances > 1e-14 * variances.max(initial=0), variances, 0)
    )


def entropy(shift, excess):
    """KL(N(0, I) ‖ N(shift, I + excess))."""
    u, directions = np.linalg.eigh(excess)
    return (((shift @ directions) ** 2 - u) / (1 + u) + np.log1p(u)).sum() / 2


class Innovations:
    """Conditioning by one QR factorisation of the data's loadings on independent normals.
    It never forms a covariance, so it is accurate however singular or vague those are."""

    def __init__(self, load, surprise):
        self.basis, triangle = np.linalg.qr(load.T)
        self.e = np.linalg.solve(triangle.T, surprise)

    def moments(self, mean, load, seen):
        weights = load @ self.basis[:, :seen]
        rest = load - weights @ self.basis[:, :seen].T
        return mean + weights @ self.e[:seen], rest @ rest.T

    def row(self, load, counts, divergence=entropy):
        """The divergence of a quantity given all the data from it given each count of them."""
        weights = load @ self.basis
        directions, spread, _ = np.linalg.svd(load - weights @ self.basis.T, full_matrices=False)
        free = spread > 1e-11
        Z = (directions[:, free] / spread[free]).T @ weights
        return np.array([divergence(Z[:, m:] @ self.e[m:], Z[:, m:] @ Z[:, m:].T) for m in counts])


class Dense:
    """The joint Gaussian of every y_j and every increment of the effect."""

    def __init__(self, model, record, *, cause, effect, hidden, prior):
        names, t = list(model.variables), np.asarray(record.t)
        y = [names.index(v) for v in [*cause, *hidden]]
        x = [names.index(v) for v in effect]
        l, self.k, self.causes, self.last = len(y), len(x), len(cause), len(t) - 1
        data = np.zeros((len(t), len(names)))
        for i, name in enumerate(names):
            data[:, i] = 0 if i in y else record[name]
        drift = jax.jit(jax.vmap(model.drift))
        f = np.asarray(drift(t, data))
        slopes = np.zeros((len(t), len(names), l))
        for column, i in enumerate(y):
            slopes[..., column] = drift(t, data + np.eye(len(names))[i]) - f
        noise = np.asarray(jax.jit(jax.vmap(model.diffusion))(t, data))
        if noise.ndim == 2:
            noise = noise[:, :, None] * np.eye(len(names))
        d = noise.shape[-1]

        # Every quantity is a mean plus a loading on independent standard normals.
        mean, load = np.asarray(prior.mean), np.zeros((l, l + d * self.last))
        load[:, :l] = root_of(prior.cov)
        self.y, increments = [(mean, load)], []
        for j, dt in enumerate(np.diff(t)):
            move, push = (slopes[j] @ mean + f[j]) * dt, slopes[j] @ load * dt
            push[:, l + d * j : l + d * (j + 1)] += noise[j] * np.sqrt(dt)
            increments.append((move[x], push[x]))
            mean, load = mean + move[y], load + push[y]
            self.y.append((mean, load))
        self.expected, self.load = map(np.concatenate, zip(*increments, strict=True))
        self.seen = np.diff(data[:, x], axis=0).ravel()

    def posterior(self, j, n):
        """The mean and covariance of y_j given the record up to sample n."""
        (mean, load), m = self.y[j], self.k * min(n, self.last)
        cross = load @ self.load[:m].T
        gain = np.linalg.solve(self.load[:m] @ self.load[:m].T, cross.T).T
        surprise = (self.seen - self.expected)[:m]
        return mean + gain @ surprise, load @ load.T - gain @ cross.T

    def path(self, lag):
        pairs = [self.posterior(j, j + lag) for j in range(self.last + 1)]
        return [np.array(part) for part in zip(*pairs, strict=True)]

    def parts(self, j, n, full=None):
        """Signal and dispersion of the cause given data to `full`, from that to n."""
        c = self.causes
        m, p = self.posterior(j, self.last if full is None else full)
        mu, q = self.posterior(j, n)
        shift, p, q = (m - mu)[:c], p[:c, :c], q[:c, :c]
        ratio = np.linalg.solve(q, p)
        dispersion = np.trace(ratio) - c - np.linalg.slogdet(ratio)[1]
        return shift @ np.linalg.solve(q, shift) / 2, dispersion / 2

    def table(self):
        """δ(j, j + lag), padded with zeros."""
        table = np.zeros((self.last + 1,) * 2)
        for j in range(self.last):
            for n in range(j, self.last):
                table[j, n - j] = sum(self.parts(j, n))
        return table

    @functools.cached_property
    def innovations(self):
        return Innovations(self.load, self.seen - self.expected)

    def careful_table(self, divergence=entropy):
        """`table`, for posteriors that may be singular or vague."""
        counts, table = self.k * np.arange(self.last + 1), np.zeros((self.last + 1,) * 2)
        for j, (_, load) in enumerate(self.y):
            row = self.innovations.row(load[: self.causes], counts[j:], divergence)
            table[j, : len(row)] = row
        return table

    def careful_path(self, lag):
        pairs = [
            self.innovations.moments(*y, self.k * min(j + lag, self.last))
            for j, y in enumerate(self.y)
        ]
        return [np.array(part) for part in zip(*pairs, strict=True)]

    def log_density(self):
        cov = self.load @ self.load.T
        return multivariate_normal(self.expected, cov).logpdf(self.seen)


def ranges_from_table(table, t, thresholds=(), floor=1e-5):
    """CIR by its definitions. The objective integrates the subjective range over ε."""
    t, found = np.asarray(t), []
    for j, row in enumerate(np.asarray(table)):
        row = row[: len(t) - j]
        lag, peak = t[j : j + len(row)] - t[j], row.max()
        subjective = [lag[row > eps].max(initial=0) for eps in thresholds]
        # Between consecutive values of δ, the subjective range is constant.
        order = np.argsort(-row)
        reach = np.maximum.accumulate(lag[order])
        objective = reach @ -np.diff(row[order], append=0)
        scale = 1 / peak if peak > floor else 0
        found.append((objective * scale, np.diff(lag) @ row[1:] * scale, subjective, peak))
    names = ("objective", "approximate", "subjective", "peak")
    return dict(zip(names, map(np.array, zip(*found, strict=True)), strict=True))


def relative_l2(found, expected):
    found, expected = np.asarray(found, float), np.asarray(expected, float)
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def close(found, expected, tol=1e-9):
    np.testing.assert_allclose(found, expected, rtol=tol, atol=tol, equal_nan=False)


def agree(fn, point, reverse=True):
    """Check fn's forward and reverse derivatives along one random direction."""
    flat, rebuild = ravel_pytree(point)
    direction = np.random.default_rng(0).normal(size=flat.shape)

    def on_vector(x):
        return fn(rebuild(x))

    if reverse:
        both = jax.jit(lambda x: (on_vector(x), jax.jacrev(on_vector)(x) @ direction))
    else:
        both = jax.jit(lambda x: jax.jvp(on_vector, (x,), (direction,)))
    (ahead, _), (behind, _) = (both(flat + h * direction) for h in (1e-7, -1e-7))
    np.testing.assert_allclose(both(flat)[1], (ahead - behind) / 2e-7, rtol=1e-5, equal_nan=False)


def custom(drift=lambda t, x, y: [y - x, -y], diffusion=lambda t, x, y: [1.0, 1.0], names="xy"):
    """A model from two functions of time and its variables."""

    class Custom(aj.Model):
        variables = tuple(names)

        def drift(self, t, z):
            return jnp.array(drift(t, *z))

        def diffusion(self, t, z):
            return jnp.array(diffusion(t, *z))

    return Custom()


def joined(parts):
    return jax.tree.map(lambda *x: np.concatenate(x), *parts)


def streamed(model, record, lag, **question):
    stream, output = aj.Stream(model, **question, lag=lag).update(record)
    return joined([output.lagged, stream.flush()])


def in_float32(tree):
    return jax.tree.map(lambda x: jnp.asarray(np.asarray(x), jnp.float32), tree)


def slow(*values):
    """One case of a test, for the slow tier."""
    return pytest.param(*values, marks=pytest.mark.slow)
