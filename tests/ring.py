"""A ring of cells with advection, and its map by a dense smoother. The benchmarks use them too."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import acijax as aj


class Ring(aj.Model):
    """Each cell is fed by the one before it."""

    fields: tuple = eqx.field(static=True)
    variables: tuple = eqx.field(static=True)

    def __init__(self, cells):
        self.fields = (aj.Field("c", {"x": range(cells)}, periodic="x"),)
        self.variables = self.fields[0].variables

    def drift(self, t, z):
        return 2 * (jnp.roll(z, 1) - z) - 0.3 * z

    def diffusion(self, t, z):
        return lambda w: w + 0.3 * (jnp.roll(w, 1) + jnp.roll(w, -1))


def ring_case(cells, samples, dt=0.5, error=0.3, seed=0):
    """The model, a record of c0 drawn from it exactly, and the matrices Φ, Q, H and V."""
    one, random = np.eye(cells), np.random.default_rng(seed)
    before = np.roll(one, 1, 0)
    A, noise = 2 * (before - one) - 0.3 * one, one + 0.3 * (before + before.T)
    Phi, steady = scipy.linalg.expm(A * dt), scipy.linalg.solve_lyapunov(A, -noise @ noise.T)
    Q = steady - Phi @ steady @ Phi.T
    z, root, values = random.normal(size=cells), scipy.linalg.sqrtm(Q).real, []
    for _ in range(samples):
        values.append(z[0] + error * random.normal())
        z = Phi @ z + root @ random.normal(size=cells)
    model = aj.Sampled(Ring(cells), noise={"c0": error} if error else None)
    return model, aj.Record(dt * np.arange(samples), {"c0": values}), (Phi, Q, one[0], error**2)


def dense_map(matrices, values):
    """Each cell's ACI and its filter's and smoother's means, by Rauch, Tung and Striebel."""
    Phi, Q, H, V = matrices
    mean, cov, filters = np.zeros(len(H)), np.eye(len(H)), []
    for value in np.asarray(values):
        if not np.isnan(value):
            gain = cov @ H / (H @ cov @ H + V)
            mean, cov = mean + gain * (value - H @ mean), cov - np.outer(gain, H @ cov)
        filters.append((mean, cov))
        mean, cov = Phi @ mean, Phi @ cov @ Phi.T + Q
    smoothers = [filters[-1]]
    for mean, cov in filters[-2::-1]:
        (m, S), ahead = smoothers[-1], Phi @ cov @ Phi.T + Q
        gain = np.linalg.solve(ahead, Phi @ cov).T
        smoothers.append((mean + gain @ (m - Phi @ mean), cov + gain @ (S - ahead) @ gain.T))
    mu, m = (np.array([mean for mean, _ in x])[:, 1:] for x in (filters, smoothers[::-1]))
    R, S = (np.array([np.diag(cov) for _, cov in x])[:, 1:] for x in (filters, smoothers[::-1]))
    return ((m - mu) ** 2 / R + S / R - 1 - np.log(S / R)) / 2, mu, m


def lorenz_case(n, samples, seed=0):
    """Sakov and Oke's setting, as DAPPER has it: no model noise, and every variable seen every 0.05
    with unit error. Also the truth."""

    def rate(z):
        return (np.roll(z, -1) - np.roll(z, 2)) * np.roll(z, 1) - z + 8

    random, path, h = np.random.default_rng(seed), [], 0.05
    z = 8 + random.normal(size=n)
    for _ in range(200 + samples):
        a = rate(z)
        b = rate(z + h * a / 2)
        c = rate(z + h * b / 2)
        path.append(z := z + h * (a + 2 * b + 2 * c + rate(z + h * c)) / 6)
    truth = np.array(path[200:])

    class Started(aj.models.Lorenz96):
        prior = aj.Gaussian(truth[0] + 0.3 * random.normal(size=n), 0.09)

    model = Started(n, sigma=0.0)
    values = dict(zip(model.variables, (truth + random.normal(size=truth.shape)).T, strict=True))
    return (
        aj.Sampled(model, noise=dict.fromkeys(values, 1.0)),
        aj.Record(h * np.arange(samples), values),
        truth,
    )
