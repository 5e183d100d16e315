"""Records of known systems, made without the library."""

import numpy as np
import pandas as pd
import scipy.linalg

import acijax as aj

CHAIN = np.array([[-0.8, 0, 0], [1.1, -1.0, 0], [0, -1.0, -0.7]])  # a → b → c
CHAINED = {("a", "b"), ("b", "c")}


def samples(A, dt, seed, *, count=1000, D=None):
    """Exact ones, of the stationary process."""
    random, D = np.random.default_rng(seed), np.eye(len(A)) if D is None else D
    step, P = scipy.linalg.expm(A * dt), scipy.linalg.solve_continuous_lyapunov(A, -D)
    z = random.standard_normal((count, len(A))) @ np.linalg.cholesky(P - step @ P @ step.T).T
    z[0] = np.linalg.cholesky(P) @ random.standard_normal(len(A))
    for k in range(1, count):
        z[k] += step @ z[k - 1]
    return z


def autoregression(matrices, seed, count=1000, forcing=0.0):
    """With a matrix for each lag, and unit noise."""
    matrices = np.array(matrices, float)
    lags, n = matrices.shape[:2]
    z = np.random.default_rng(seed).standard_normal((count, n)) + forcing
    for k in range(lags, count):
        z[k] += np.hstack(matrices) @ z[k - lags : k][::-1].ravel()
    return z


def record_of(z, dt=1.0, names="abc"):
    return aj.Record(dt * np.arange(len(z)), dict(zip(names, z.T, strict=False)))


def dated(z, frequency="MS", names="abc"):
    dates = pd.date_range("1950-01-01", periods=len(z), freq=frequency)
    return pd.DataFrame(z, dates, list(names)[: z.shape[1]])


def slopes(model, t=0.0):
    """The matrix of a linear drift."""
    unit = np.eye(len(model.variables))
    return np.array([model.drift(t, x) - model.drift(t, 0 * x) for x in unit]).T
