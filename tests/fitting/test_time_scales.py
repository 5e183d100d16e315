"""Fits whose start is on a plateau, or whose oscillation the samples could mistake for another."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm, solve_continuous_lyapunov

import acijax as aj

pytestmark = pytest.mark.slow


class Relaxing(aj.Model):
    """Its parameter is a time, and not a rate."""

    variables = ("x",)
    memory: jax.Array = aj.parameter(1.0, lower=0.0)
    sigma: jax.Array = aj.parameter(1.0, lower=0.0)

    def drift(self, t, z):
        return -z / self.memory

    def diffusion(self, t, z):
        return self.sigma[None]


class Oscillator(aj.Model):
    variables = ("x", "v")
    frequency: jax.Array = aj.parameter(1.0, lower=0.0)
    damping: jax.Array = aj.parameter(0.3, lower=0.0)
    sigma: jax.Array = aj.parameter(1.0, lower=0.0)

    def drift(self, t, z):
        return jnp.array([z[1], -(self.frequency**2) * z[0] - self.damping * z[1]])

    def diffusion(self, t, z):
        return jnp.array([0.0, self.sigma])


def stationary_samples(A, sigma, t, error):
    random, A = np.random.default_rng(5), np.array(A, float)
    P = solve_continuous_lyapunov(A, -np.diag(np.square(sigma)))
    z = [random.multivariate_normal(np.zeros(len(A)), P)]
    for Phi in expm(A * np.diff(t)[:, None, None]):
        z.append(random.multivariate_normal(Phi @ z[-1], P - Phi @ P @ Phi.T))
    return np.array(z)[:, 0] + error * random.normal(size=len(t))


@pytest.mark.parametrize("unit", [60.0, 86_400.0])
def test_the_unit_of_time_changes_no_estimate(unit):
    t = np.arange(400.0)
    x, model = stationary_samples([[-0.3]], [1.0], t, 0.4), aj.Sampled(Relaxing(), noise={"x": 0.5})
    ask = dict(hidden=(), parameters=["memory", "sigma", "noise.x"])
    expected, found = (aj.fit(model, aj.Record(k * t, {"x": x}), **ask) for k in (1, unit))
    assert found.converged and abs(expected.model.model.memory - 1 / 0.3) < 1.5
    np.testing.assert_allclose(found.model.model.memory, unit * expected.model.model.memory, 0.02)
    np.testing.assert_allclose(found.model.noise["x"], expected.model.noise["x"], 0.03)


def test_a_record_with_no_memory_is_not_given_a_certain_rate():
    x = np.random.default_rng(2).normal(size=401)
    record = aj.Record(np.arange(400.0), {"x": (x[1:] - 0.1 * x[:-1]) / 2})
    with pytest.warns(UserWarning) as caught:
        aj.fit(aj.Sampled(Relaxing()), record, hidden=(), parameters=["memory", "sigma"])
    assert any("forgets its state between samples" in str(x.message) for x in caught)


def oscillation(true, start, t, error=0.3):
    x = stationary_samples([[0, 1], [-(true**2), -0.2]], [0, 0.6 * true], t, error)
    model = aj.Sampled(Oscillator(start), noise={"x": 0.5})
    names = ["frequency", "damping", "sigma", "noise.x"]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fitted = aj.fit(model, aj.Record(t, {"x": x}), hidden="v", parameters=names)
    return float(fitted.model.model.frequency), " ".join(str(x.message) for x in caught)


EVEN = np.arange(400.0)


@pytest.mark.parametrize("start", [0.02, 0.3, 1.0])
def test_a_fast_oscillation_is_found_from_a_slow_start_with_its_alias(start):
    frequency, said = oscillation(2.8, start, EVEN)
    assert frequency == pytest.approx(2.8, abs=0.05) and "An alias at 3.4" in said


def test_one_that_is_faster_than_the_samples_says_so():
    frequency, said = oscillation(5.0, 4.9, EVEN)
    assert frequency == pytest.approx(5.0, abs=0.05) and "faster than these samples" in said


@pytest.mark.parametrize(("true", "uneven"), [(0.2, False), (2.0, True), (4.0, True)])
def test_fine_or_uneven_samples_leave_no_doubt(true, uneven):
    t = np.cumsum(np.random.default_rng(0).uniform(0.1, 1.9, 400)) if uneven else EVEN
    frequency, said = oscillation(true, 0.97 * true, t)
    assert frequency == pytest.approx(true, abs=0.06) and said == ""
