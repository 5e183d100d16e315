"""What a user might run instead: Dynamax, hand-written Numba, and `diffeqsolve`."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numba
import numpy as np
from dynamax.linear_gaussian_ssm import inference

import acijax as aj

compiled = numba.njit(fastmath=True, error_model="numpy")
on_all_cores = numba.njit(fastmath=True, error_model="numpy", parallel=True)


def dynamax_smoother(
    model: aj.Model, record: aj.Record, cause: Sequence[str], effect: Sequence[str]
) -> Callable[[], Any]:
    """The same problem as a time-varying linear model. Its matrices are not timed."""
    y, x = (np.array([model.variables.index(v) for v in names]) for names in (cause, effect))
    z = jnp.stack([record[name] for name in model.variables], -1)
    t, dt, start = record.t[:-1], jnp.diff(record.t)[:, None], z[:-1].at[:, y].set(0)
    f = jax.vmap(model.drift)(t, start) * dt
    slope = jax.vmap(jax.jacfwd(model.drift, 1))(t, start)[..., y] * dt[..., None]
    variance = jax.vmap(model.diffusion)(t, start) ** 2 * dt
    parameters = inference.make_lgssm_params(
        initial_mean=model.prior.mean[y],
        initial_cov=model.prior.cov[np.ix_(y, y)],
        dynamics_weights=jnp.eye(len(y)) + slope[:, y],
        dynamics_cov=jax.vmap(jnp.diag)(variance[:, y]),
        emissions_weights=slope[:, x],
        emissions_cov=jax.vmap(jnp.diag)(variance[:, x]),
        dynamics_bias=f[:, y],
        emissions_bias=f[:, x],
    )
    smoother, increments = jax.jit(inference.lgssm_smoother), jnp.diff(z[:, x], axis=0)
    return lambda: smoother(parameters, increments)


@on_all_cores
def dyad_aci(t: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, ...]:
    """The default dyad's filter, smoother and ACI."""
    n = len(t)
    mean, var, gain = np.empty(n), np.empty(n), np.empty(n)
    later_mean, later_var = np.empty(n), np.empty(n)
    mean[0], var[0] = 2.0, 0.1
    for j in range(n - 1):
        dt, h = t[j + 1] - t[j], 2 * x[j]
        k = var[j] * h / (h * h * var[j] * dt + 0.25)
        m = mean[j] + k * (x[j + 1] - x[j] - (h * mean[j] - 0.5 * x[j] + 0.5) * dt)
        p, a = var[j] * (1 - k * h * dt), 1 - 0.5 * dt
        mean[j + 1], var[j + 1] = a * m + (1 - h * x[j]) * dt, a * a * p + dt
        later_mean[j], later_var[j], gain[j] = m, p, p * a / var[j + 1]
    later_mean[-1], later_var[-1] = mean[-1], var[-1]
    for j in range(n - 2, -1, -1):
        later_mean[j] += gain[j] * (later_mean[j + 1] - mean[j + 1])
        later_var[j] += gain[j] ** 2 * (later_var[j + 1] - var[j + 1])
    value = gain  # no longer needed, so its memory is reused
    for j in numba.prange(n):
        ratio, shift = later_var[j] / var[j], later_mean[j] - mean[j]
        value[j] = (shift**2 / var[j] + ratio - 1 - math.log(ratio)) / 2
    return mean, var, later_mean, later_var, value


@on_all_cores
def scalar_cir(
    E: np.ndarray, g: np.ndarray, G: np.ndarray, cov: np.ndarray, dt: float
) -> np.ndarray:
    """The approximate CIR of one unobserved variable, over the full triangle."""
    n = len(g)
    found = np.zeros(n)
    for i in numba.prange(n):
        j = i // 2 if i % 2 == 0 else n - 1 - i // 2  # long and short rows in turn
        D, peak, area = 1.0, 0.0, 0.0
        for m in range(j, n):
            precision = 1 / (cov[j] - D * D * G[m])
            ratio = cov[j] * precision
            delta = ((D * g[m]) ** 2 * precision + ratio - 1 - math.log(ratio)) / 2
            peak, area = max(peak, delta), area + (delta if m > j else 0.0)
            D *= E[m]
        found[j] = area * dt / peak if peak > 1e-5 else 0.0
    return found


@compiled
def _times(row: tuple, M: np.ndarray) -> tuple:
    return (
        row[0] * M[0, 0] + row[1] * M[1, 0] + row[2] * M[2, 0],
        row[0] * M[0, 1] + row[1] * M[1, 1] + row[2] * M[2, 1],
        row[0] * M[0, 2] + row[1] * M[1, 2] + row[2] * M[2, 2],
    )


@compiled
def _dot(a: tuple, b: Any) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@on_all_cores
def three_cause_cir(
    E: np.ndarray, g: np.ndarray, G: np.ndarray, whiten: np.ndarray, lags: int, dt: float
) -> np.ndarray:
    """The approximate CIR of three causes up to `lags`, with every matrix in registers.

    `whiten` is the inverse Cholesky factor of the smoother's covariance.
    """
    n = len(g)
    found = np.zeros(n)
    for i in numba.prange(n):
        j = i // 2 if i % 2 == 0 else n - 1 - i // 2
        W = whiten[j]
        p, q, r = ((W[0, 0], 0.0, 0.0), (W[1, 0], W[1, 1], 0.0), (W[2, 0], W[2, 1], W[2, 2]))
        peak, area = 0.0, 0.0
        for m in range(j, min(n, j + lags + 1)):
            pG, qG, rG = _times(p, G[m]), _times(q, G[m]), _times(r, G[m])
            a, b, c = 1 - _dot(pG, p), 1 - _dot(qG, q), 1 - _dot(rG, r)
            d, e, f = -_dot(pG, q), -_dot(pG, r), -_dot(qG, r)
            x, y, z = _dot(p, g[m]), _dot(q, g[m]), _dot(r, g[m])
            A, B, C = b * c - f * f, a * c - e * e, a * b - d * d
            D, F, H = e * f - d * c, d * f - e * b, d * e - a * f
            det = a * A + d * D + e * F
            trace = A * (1 + x * x) + B * (1 + y * y) + C * (1 + z * z)
            trace += 2 * (D * x * y + F * x * z + H * y * z)
            delta = (trace / det - 3 + math.log(det)) / 2
            peak, area = max(peak, delta), area + (delta if m > j else 0.0)
            p, q, r = _times(p, E[m]), _times(q, E[m]), _times(r, E[m])
        found[j] = area * dt / peak if peak > 1e-5 else 0.0
    return found


def diffeqsolve(model: aj.Model, steps: int, dt: float) -> Callable[[Any], Any]:
    """Euler–Maruyama with Diffrax's cheapest Brownian path, saving every step."""

    @jax.jit
    def solve(key: Any) -> Any:
        noise = diffrax.UnsafeBrownianPath((len(model.variables),), key)
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, z, _: model.drift(t, z)),
            diffrax.ControlTerm(
                lambda t, z, _: lineax.DiagonalLinearOperator(model.diffusion(t, z)), noise
            ),
        )
        return diffrax.diffeqsolve(
            terms,
            diffrax.Euler(),
            0.0,
            steps * dt,
            dt,
            model.prior.mean,
            saveat=diffrax.SaveAt(steps=True),
            adjoint=diffrax.ForwardMode(),
            max_steps=steps + 1,
        ).ys[:steps]

    return solve
