import jax
import jax.numpy as jnp
import numpy as np
import pytest

import acijax as aj

from ..oracles import agree, close, random_problem, relative_l2

Dyad = aj.models.Dyad


def head(record, samples):
    return jax.tree.map(lambda x: x[:samples], record)


def test_it_matches_kalman_on_a_gaussian_question(dyad):
    model, record, exact = dyad
    result = aj.aci(model, record, cause="y", effect="x", method=aj.Grid(-5, 5, 281))
    for name in ("value", "signal", "dispersion"):
        assert relative_l2(getattr(result, name), getattr(exact, name)) < 1e-3
    grid, filter, smoother = result.densities
    close(np.trapezoid(filter, grid), 1, 1e-5)
    close(np.trapezoid(smoother * grid, grid), exact.smoother.mean[:, 0], 1e-3)


@pytest.mark.slow
def test_likelihood_and_cir_match_kalman_with_shared_noise_and_a_non_target(optimised):
    model, record, question = random_problem(0, l=1, k=2, samples=150)
    grid, ask = (aj.Grid(-6, 6, 241), dict(hidden="y0", given="z0", prior=question["prior"]))
    close(
        aj.log_likelihood(model, record, **ask, method=grid),
        aj.log_likelihood(model, record, **ask),
        1e-7,
    )
    result, exact = (aj.aci(model, record, **question, method=m) for m in (grid, aj.Kalman()))
    expected = aj.cir(exact, thresholds=0.01)
    every, thinned = aj.cir(result, thresholds=0.01, stride=1), aj.cir(result)
    for name in ("objective", "approximate", "subjective", "peak"):
        close(getattr(every, name), getattr(expected, name), 1e-5)
    assert (every.censored == expected.censored).all()
    assert 0 < relative_l2(thinned.objective, expected.objective) < 0.02
    with pytest.raises(ValueError, match="needs Gaussian posteriors"):
        aj.lagged_smoother(result, 1)


def particle_smoother(y, dt, count=400_000):
    """x given the dyad's y, by importance sampling of whole paths from the model."""
    rng = np.random.default_rng(0)
    x, log_weight, kept = 0.2 + 0.6 * rng.normal(size=count), np.zeros(count), {}
    for j in range(len(y) - 1):
        if j % 10 == 0:
            kept[j] = x, log_weight
        log_weight = log_weight - (y[j + 1] - y[j] - (1 - 0.5 * y[j] - 2 * x**2) * dt) ** 2 / (
            2 * dt
        )
        x = x + (0.5 - 0.5 * x + 2 * x * y[j]) * dt + 0.5 * np.sqrt(dt) * rng.normal(size=count)
    for j, (x, early) in kept.items():
        past, whole = (
            np.histogram(x, 80, (-2.5, 2.5), weights=np.exp(w - w.max()))[0]
            for w in (early, log_weight)
        )
        past, whole, both = past / past.sum(), whole / whole.sum(), whole > 0
        yield (
            j,
            whole[both] @ np.log(whole[both] / past[both]),
            np.average(x, weights=np.exp(log_weight - log_weight.max())),
        )


@pytest.mark.slow
def test_a_non_gaussian_question_converges_and_agrees_with_particles():
    record = aj.simulate(Dyad(), t1=0.8, dt=0.01, key=jax.random.key(3), z0=[0.5, 1.0])
    ask = dict(cause="x", effect="y", prior=aj.Gaussian(0.2, 0.36))
    coarse, fine, finest = (
        aj.aci(Dyad(), record, **ask, method=aj.Grid(-4, 4, n)) for n in (101, 141, 401)
    )
    errors = [relative_l2(result.value, finest.value) for result in (coarse, fine)]
    assert errors[1] < errors[0] / 5 < 1e-3
    j, value, mean = map(
        np.array, zip(*particle_smoother(np.asarray(record["y"]), 0.01), strict=True)
    )
    assert relative_l2(finest.value[j], value) < 0.02
    close(finest.smoother.mean[j, 0], mean, 0.01)
    assert relative_l2(finest.signal + finest.dispersion, finest.value) > 0.1  # not Gaussian


class Multiplicative(aj.Model):
    """Noise on the cause that depends on the cause, and an effect that ignores it."""

    variables = ("x", "y")

    def drift(self, t, z):
        return jnp.array([0.0, -z[1]])

    def diffusion(self, t, z):
        return jnp.array([1.0, jnp.sqrt(0.3 + 0.1 * z[1] ** 2)])


def test_state_dependent_noise_follows_its_moment_equation():
    record = aj.Record(0.01 * np.arange(200), {"x": np.zeros(200)})
    result = aj.aci(Multiplicative(), record, cause="y", effect="x", method=aj.Grid(-10, 10, 401))
    variance = [1.0]
    for _ in range(199):
        variance.append((0.99**2 + 0.001) * variance[-1] + 0.003)
    close(result.filter.cov[:, 0, 0], variance, 1e-5)
    assert result.value.max() < 1e-14


@pytest.mark.slow
def test_gradients(dyad):
    record, method = head(dyad[1], 400).resample(0.01), aj.Grid(-3, 4, 121, band=12)

    def summaries(model):
        value = aj.aci(model, record, cause="x", effect="y", method=method).value.mean()
        return jnp.array([value, aj.log_likelihood(model, record, hidden="x", method=method)])

    agree(summaries, Dyad())


@pytest.mark.slow
def test_an_unfit_grid_is_reported(dyad):
    def ask(*grid, **band):
        return aj.aci(
            Dyad(), head(dyad[1], 300), cause="y", effect="x", method=aj.Grid(*grid, **band)
        )

    with pytest.warns(UserWarning, match="reaches the edge"):
        ask(0, 2.8, 101)
    with pytest.warns(UserWarning, match="too coarse for one step's noise"):
        ask(-2, 6, 101)
    with pytest.raises(ValueError, match="too coarse.*more `points`"):
        ask(-20, 20, 101)
    with pytest.raises(ValueError, match="larger `band`"):
        ask(0, 4, 101, band=2)
    with pytest.raises(ValueError, match="lower < upper"):
        ask(1, -1, 101)
    with pytest.raises(ValueError, match="one unobserved variable"):
        model, record, question = random_problem(0)
        aj.aci(model, record, **question, method=aj.Grid(-1, 1, 11))
