"""Records of random systems of five series whose links are known."""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.linalg

SAMPLES = 1000
Random = np.random.Generator


class Case(NamedTuple):
    values: np.ndarray
    spacing: float
    links: np.ndarray  # by effect and cause
    driven: tuple[int, ...] = ()  # the series that share a hidden driver


def _rates(random: Random, n: int, links: int) -> np.ndarray:
    """A stable matrix, with dampings of 0.5 to 1.5 and links of 0.6 to 1.2."""
    while True:
        A = -np.diag(random.uniform(0.5, 1.5, n))
        for i, j in random.permutation(list(itertools.permutations(range(n), 2)))[:links]:
            A[i, j] = random.choice([-1, 1]) * random.uniform(0.6, 1.2)
        if np.linalg.eigvals(A).real.max() < -0.1:
            return A


def _path(random: Random, A: np.ndarray, D: np.ndarray, dt: float) -> np.ndarray:
    """Exact samples of the stationary process."""
    step, P = scipy.linalg.expm(A * dt), scipy.linalg.solve_continuous_lyapunov(A, -D)
    z = random.multivariate_normal(np.zeros(len(A)), P - step @ P @ step.T, SAMPLES)
    z[0] = random.multivariate_normal(np.zeros(len(A)), P)
    for k in range(1, SAMPLES):
        z[k] += step @ z[k - 1]
    return z


def linear(
    random: Random, dt: float, error: float = 0, shared: float = 0, gaps: float = 0, links: int = 6
) -> Case:
    A, loads = _rates(random, 5, links), shared**0.5 * random.choice([-1, 1], 5)
    z = _path(random, A, np.outer(loads, loads) + (1 - shared) * np.eye(5), dt)
    z += error * z.std(0) * random.standard_normal(z.shape)
    return Case(np.where(random.random(z.shape) < gaps, np.nan, z), dt, A != 0)


def hidden_driver(random: Random) -> Case:
    """A sixth variable drives two of the five, and is not in the record."""
    A = scipy.linalg.block_diag(_rates(random, 5, 6), -0.5)
    driven = random.permutation(5)[:2]
    A[driven, 5] = 1
    return Case(_path(random, A, np.eye(6), 0.5)[:, :5], 0.5, A[:5, :5] != 0, tuple(driven))


def red_noises(random: Random) -> Case:
    """Each series is driven by an Ornstein–Uhlenbeck process of its own, and by no white noise."""
    A = _rates(random, 5, 6)
    whole = np.block([[A, np.eye(5)], [np.zeros((5, 5)), -np.eye(5)]])
    return Case(_path(random, whole, np.diag([0] * 5 + [1] * 5), 0.5)[:, :5], 0.5, A != 0)


def _autoregression(
    random: Random, matrices: np.ndarray, rows: int, most: float
) -> np.ndarray | None:
    """`None` if a root is larger than `most`."""
    lags, joined = len(matrices), np.hstack(matrices)
    companion = np.vstack([joined, np.eye(5 * lags - 5, 5 * lags)])
    if np.abs(np.linalg.eigvals(companion)).max() > most:
        return None
    z = random.standard_normal((rows + rows // 10, 5))
    for k in range(lags, len(z)):
        z[k] += joined @ z[k - lags : k][::-1].ravel()
    return z[-rows:]


def discrete(random: Random, lag: int, gaps: float = 0) -> Case:
    """In discrete time, with links that all act so many rows later."""
    while True:
        A, matrices = _rates(random, 5, 6), np.zeros((lag, 5, 5))
        matrices[0] = np.diag(np.exp(np.diag(A) / 2))
        matrices[-1] += 0.3 * (A - np.diag(np.diag(A)))
        if (z := _autoregression(random, matrices, SAMPLES, 0.95)) is not None:
            return Case(np.where(random.random(z.shape) < gaps, np.nan, z), 1.0, A != 0)


def delayed(random: Random) -> Case:
    """In continuous time, by five Euler steps for each sample. Each link has a delay of 1 to 4
    samples."""
    while True:
        A, matrices = _rates(random, 5, 6), np.zeros((21, 5, 5))
        delays = 5 * random.integers(1, 5, (5, 5)) * (1 - np.eye(5, dtype=int))
        np.put_along_axis(matrices, delays[None], np.eye(5) + 0.1 * A, 0)
        if (z := _autoregression(random, matrices, 5 * SAMPLES, 0.99)) is not None:
            return Case(z[::5], 0.5, A != 0)
