"""A fit inside `jit`, `vmap` or `sweep`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import acijax as aj

from ..oracles import close

ROWS, STEP = 400, 0.25


class Decay(aj.Model):
    variables = ("x",)
    rate: jax.Array = aj.parameter(2.0, lower=0.0)
    sigma: jax.Array = aj.parameter(0.3, lower=0.0)
    gain: jax.Array = aj.parameter(1.0)

    def drift(self, t, z):
        return -self.rate * z

    def diffusion(self, t, z):
        return (self.gain * self.sigma)[None]


def series(count, memory=0.8):
    x = np.random.default_rng(0).normal(size=(count, ROWS)) / 2
    for j in range(1, ROWS):
        x[:, j] += memory * x[:, j - 1]
    return x


def fitted(x, model=Decay(), parameters=("rate", "sigma"), **options):
    record = aj.Record(STEP * np.arange(ROWS), {"x": x})
    return aj.fit(aj.Sampled(model), record, hidden=(), parameters=parameters, **options)


def regression(x):
    """The rate, the noise and the rate's standard error, from least squares on the row before."""
    before, after = x[:, :-1], x[:, 1:]
    memory = (before * after).sum(1) / (before**2).sum(1)
    variance = ((after - memory[:, None] * before) ** 2).mean(1)
    rate = -np.log(memory) / STEP
    error = np.sqrt(variance / (before**2).sum(1)) / memory / STEP
    return rate, np.sqrt(2 * rate * variance / (1 - memory**2)), error


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_a_sweep_of_fits_gives_each_its_closed_form_and_flags_the_rest(x64):
    x = series(6)
    x[4, 100], x[5] = np.inf, series(1, memory=-0.5)[0]  # a fault, and a rate with no bound
    with jax.enable_x64(x64):
        fits, failed = aj.sweep(lambda x: fitted(x, Decay()), x, return_failed=True)
        errors = fits.standard_errors["rate"]
    assert list(fits.converged) == [True] * 4 + [False] * 2
    assert list(failed[:5]) == [False] * 4 + [True]
    found = np.array([fits.model.model.rate, fits.model.model.sigma, errors])[:, :4]
    np.testing.assert_allclose(found, regression(x[:4]), 1e-4 if x64 else 1e-2)
    assert repr(fits) == "FitResult(Sampled(Decay), 4 of 6 converged)"
    with pytest.raises(ValueError, match="batch of fits"):
        fits.sample(jax.random.key(0), 2)
    with pytest.raises(ValueError, match="This fit failed"):
        aj.plot.fit(jax.tree.map(lambda x: x[4], fits))
    assert f"rate = {found[0, 0]:.5g} ±" in repr(jax.tree.map(lambda x: x[0], fits))


class Level(Decay):
    level: jax.Array = aj.parameter(0.0)

    def drift(self, t, z):
        return -self.rate * (z - self.level)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_the_units_and_the_start_change_neither_an_estimate_nor_its_error(x64):
    (x,), names = series(1), ("rate", "sigma", "level")
    memory, constant = np.polyfit(x[:-1], x[1:], 1)
    level, spread = constant / (1 - memory), np.std(x[1:] - memory * x[:-1])
    error = (
        spread / (1 - memory) * np.sqrt((1 + (level - x[:-1].mean()) ** 2 / x.var()) / (ROWS - 1))
    )
    with jax.enable_x64(x64):
        fit = jax.jit(lambda x, model: fitted(x, model, names))
        for unit, start in ((1, 10), (1, 1e-3), (1e4, 0), (1e-3, 0)):
            found = fit(unit * x, Level(sigma=0.3 * unit, level=start))
            assert found.converged, (unit, start)
            assert abs(found.model.model.level / unit - level) < 0.15 * error
            np.testing.assert_allclose(found.standard_errors["level"] / unit, error, 0.03)


@pytest.mark.slow
def test_many_starts_under_vmap_reach_the_eager_fit():
    x = series(1)[0]
    fits = jax.jit(jax.vmap(lambda rate: fitted(x, Decay(rate))))(jnp.array([0.0, 0.1, 5.0]))
    eager = fitted(x, progress=False)
    assert fits.converged.all() and (fits.losses[:, 0] > fits.losses[:, 1]).all()
    close(fits.losses[:, -1], eager.losses.min(), 1e-7)
    np.testing.assert_allclose(fits.covariance, np.stack([eager.covariance] * 3), 1e-3)


@pytest.mark.slow
def test_parameters_that_cannot_be_told_apart_do_not_converge():
    fit = jax.jit(lambda x: fitted(x, parameters=("rate", "sigma", "gain")))(series(1)[0])
    assert not fit.converged and np.isinf(fit.standard_errors["gain"])


@pytest.mark.slow
def test_a_bad_record_or_start_is_an_error_under_jit():
    fit, x = jax.jit(lambda x, rate: fitted(x, Decay(rate)).model.model.rate), series(1)[0]
    with pytest.raises(Exception, match="'x' is infinite"):
        fit(np.where(np.arange(ROWS) == 7, np.inf, x), 1.0).block_until_ready()
    with pytest.raises(Exception, match="'rate' starts outside its bounds"):
        fit(x, -1.0).block_until_ready()


def test_what_a_traced_fit_cannot_do_is_refused():
    x = series(1)[0]
    with pytest.raises(ValueError, match="Leave `optimizer` out"):
        jax.jit(lambda x: fitted(x, optimizer=optax.adam(0.1)))(x)
    with pytest.raises(RuntimeError, match="Unexpected tangent.*fit"):
        jax.grad(lambda x: fitted(x).model.model.rate)(x)
