import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import solve_continuous_lyapunov
from scipy.stats import skew

import acijax as aj

from ..oracles import close

KEY = jax.random.key(0)


def test_a_key_fixes_the_path_and_a_later_end_extends_it(dyad):
    model, record, _ = dyad
    assert record.variables == ("x", "y") and len(record.t) == 12_001
    assert (record["x"][0], record["y"][0], record.t[-1]) == (1, 2, 12)
    short, other = (aj.simulate(model, t1=1.5, dt=1e-3, key=jax.random.key(k)) for k in (0, 1))
    close(short["y"], record["y"][:1501], 1e-13)
    assert np.abs(other["y"] - short["y"]).max() > 0.1


def test_shared_noise_gives_the_stationary_covariance():
    A, sigma = np.array([[-1, 0.5], [0, -2.0]]), np.array([[1, 0.5, 0], [0.4, 0, 1]])
    record = aj.simulate(aj.models.Linear(A, sigma, ("a", "b")), t1=4e3, dt=0.01, key=KEY)
    found = np.cov(record["a"], record["b"])
    np.testing.assert_allclose(found, solve_continuous_lyapunov(A, -sigma @ sigma.T), rtol=0.08)


class Growth(aj.Model):
    """Geometric Brownian motion in s, beside the w that drives it: s = exp(w - t/2)."""

    variables = ("s", "w")

    def drift(self, t, z):
        return jnp.zeros(2)

    def diffusion(self, t, z):
        return jnp.array([[z[0]], [1.0]])


def test_milstein_is_closer_than_euler_to_the_exact_path():
    errors = []
    for solver in (diffrax.Euler(), diffrax.ItoMilstein()):
        path = aj.simulate(Growth(), t1=1, dt=1e-3, key=KEY, z0=[1, 0], solver=solver)
        errors.append(np.abs(path["s"] - np.exp(path["w"] - path.t / 2)).max())
    assert errors[1] < errors[0] / 5 < 0.02


def test_milstein_equals_euler_for_independent_additive_noise(dyad):
    model, record, _ = dyad
    path = aj.simulate(model, t1=1, dt=1e-3, key=KEY, solver=diffrax.ItoMilstein())
    close(path["x"], record["x"][:1001])


def test_a_half_solver_takes_two_steps_with_noise_of_their_own(dyad):
    model, record, _ = dyad
    path = aj.simulate(model, t1=2, dt=2e-3, key=KEY, solver=diffrax.HalfSolver(diffrax.Euler()))
    close(path["x"], record["x"][:2001:2])


def test_a_solver_that_needs_noise_within_a_step_is_refused():
    class Hasty(diffrax.Euler):
        def step(self, terms, t0, t1, *rest):
            return super().step(terms, t0, (t0 + t1) / 2, *rest)

    with pytest.raises(ValueError, match="Hasty asks for more of the noise"):
        aj.simulate(aj.models.Dyad(), t1=1, dt=0.1, key=KEY, solver=Hasty())


@pytest.mark.slow
def test_enso_has_the_published_statistics():
    model = aj.models.ENSO()
    record = aj.simulate(model, t1=15_000, dt=0.005, key=KEY)
    spreads = [np.std(x) * model.scales.get(name, 1) for name, x in record.values.items()]
    np.testing.assert_allclose(spreads, [0.104, 12.8, 0.64, 0.925, 2.6, 1.14], rtol=0.05)
    assert 0.6 < skew(record["T_E"]) < 1.0 and -0.5 < skew(record["T_C"]) < 0


def test_what_would_overflow_after_the_end_does_not_reach_gradients():
    def end(rate):
        model = aj.models.Linear([[rate]], 0.0, "x")
        return aj.simulate(model, t1=1, dt=0.1, key=KEY, z0=[1])["x"][-1]

    close(jax.grad(end)(20.0), 3.0**9)


def test_divergence_is_reported_with_its_time():
    model = aj.models.Linear([[-1, 0], [0, 1e5]], 1.0, ("calm", "wild"))
    with pytest.raises(ValueError, match=r"diverged: 'wild'.*sample 10\d \(t = 1\.0"):
        aj.simulate(model, t1=5, dt=0.01, key=KEY)
    assert not aj.simulate(model, t1=5, dt=0.01, key=KEY, throw=False).ok


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        (dict(dt=0), "positive"),
        (dict(t1=-1), "no room"),
        (dict(key=0), "random key"),
        (dict(z0=[1]), "one value for each"),
        (dict(solver=diffrax.Heun()), "not an Itô solver"),
    ],
)
def test_bad_arguments(keywords, message):
    with pytest.raises(ValueError, match=message):
        aj.simulate(aj.models.Dyad(), **dict(t1=1, dt=0.1, key=KEY) | keywords)


def test_resampling_interpolates_linearly():
    record = aj.Record([0, 1, 3], {"x": [0, 2, -2]}).resample(0.5)
    close(record.t, np.arange(7) / 2)
    close(record["x"], [0, 1, 2, 1, 0, -1, -2])
