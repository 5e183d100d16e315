"""Likelihood, fitting, calibration and stored models."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.interpolate import CubicSpline

import acijax as aj
from acijax._answers.diagnosis.smoothness import smoothness_doubts
from acijax._fitting.coordinates import freed
from acijax._fitting.objective import Objective
from acijax._fitting.parameters import Parameters

from ..oracles import Dense, close, random_problem

KEY = jax.random.key(0)
Dyad = aj.models.Dyad


@pytest.mark.parametrize("l", [0, 1, 3])
def test_the_likelihood_is_the_dense_gaussian_density(l):
    model, record, question = random_problem(1, l=l, k=2)
    prior = question["prior"] if l else None
    found = aj.log_likelihood(model, record, hidden=question["cause"], given="z0", prior=prior)
    close(found, Dense(model, record, **question).log_density())


class Decay(aj.Model):
    """Its maximum-likelihood estimates have a closed form."""

    variables = ("x",)
    rate: jax.Array = aj.parameter(0.3, lower=0.0, upper=5.0)
    sigma: jax.Array = aj.parameter(2.0, lower=0.0)
    twin: jax.Array = aj.parameter(1.0)

    def drift(self, t, z):
        return -self.rate * self.twin * z

    def diffusion(self, t, z):
        return self.sigma[None]


@pytest.fixture(scope="module")
def decays():
    return [aj.simulate(Decay(1.0, 0.5), t1=50, dt=0.02, key=jax.random.key(k)) for k in (0, 1)]


@pytest.mark.parametrize("optimizer", [None, optax.adam(0.05)], ids=["lbfgs", "adam"])
def test_estimates_and_errors_match_the_closed_form(decays, optimizer):
    x = np.concatenate([record["x"][:-1] for record in decays])
    dx = np.concatenate([np.diff(record["x"]) for record in decays])
    rate = -(x @ dx) / (x @ x) / 0.02
    sigma = np.sqrt(np.mean((dx + rate * x * 0.02) ** 2) / 0.02)
    fitted = aj.fit(
        Decay(),
        decays,
        hidden=(),
        parameters=["rate", "sigma"],
        optimizer=optimizer,
        max_steps=1000,
    )
    assert fitted.converged and fitted.losses[-1] < fitted.losses[0]
    close([fitted.model.rate, fitted.model.sigma, fitted.model.twin], [rate, sigma, 1], 1e-3)
    errors = [sigma / np.sqrt(x @ x * 0.02), sigma / np.sqrt(2 * len(x))]
    np.testing.assert_allclose(list(fitted.standard_errors.values()), errors, rtol=1e-2)
    drawn = fitted.sample(KEY, 4000)
    np.testing.assert_allclose([drawn.rate.std(), drawn.sigma.std()], errors, rtol=0.06)


def test_threads_change_no_standard_error(decays, monkeypatch):
    found = []
    for threads in (1, 3):
        monkeypatch.setattr("acijax._fitting.loss.useful_threads", lambda n=threads: n)
        found.append(aj.fit(Decay(), decays, hidden=(), parameters=["rate", "sigma"]).covariance)
    np.testing.assert_array_equal(*found)


def test_a_fit_cut_short_is_not_converged(decays):
    with pytest.warns(UserWarning) as caught:
        fitted = aj.fit(Decay(), decays, hidden=(), parameters=["rate", "sigma"], max_steps=2)
    assert not fitted.converged and "max_steps=2" in str(caught[0].message)


def test_parameters_that_cannot_be_told_apart_warn(decays):
    with pytest.warns(UserWarning, match="'rate', 'twin' cannot be told apart"):
        fitted = aj.fit(Decay(), decays[0], hidden=(), parameters=["rate", "twin", "sigma"])
    assert np.isinf(fitted.standard_errors["twin"]) and fitted.standard_errors["sigma"] < 0.01


@pytest.mark.slow
def test_a_fit_warns_of_a_step_too_coarse_for_its_estimate():
    record = aj.simulate(Dyad(), t1=30, dt=0.01, key=KEY)
    record = jax.tree.map(lambda x: x[::20], record)
    with pytest.warns(UserWarning, match="too coarse") as caught:
        fitted = aj.fit(Dyad(sigma_x=3.0), record, hidden="y", parameters="sigma_x")
    with pytest.warns(UserWarning, match="too coarse") as expected:
        aj.log_likelihood(fitted.model, record, hidden="y")
    assert (str(caught[0].message), caught[0].filename) == (str(expected[0].message), __file__)


def test_an_estimate_that_fails_a_check_gives_the_error_and_no_warnings(decays):
    def loss(model):
        return -aj.log_likelihood(model, decays[0], hidden=())

    objective = Objective(loss, Parameters(Decay(), "sigma"), keeps_warnings=True)
    with pytest.raises(ValueError, match="noise"):
        objective.warning_checks(jnp.zeros(1))


def test_noise_fitted_to_an_interpolated_record_warns(decays):
    smooth = [record.resample(0.1).resample(0.02) for record in decays]
    with pytest.warns(UserWarning, match="'x' seems interpolated.*Sampled"):
        aj.fit(Decay(), smooth, hidden=(), parameters=["rate", "sigma"])


@pytest.mark.slow
def test_the_dyad_is_recovered_from_x_alone_and_gives_a_band(optimised):
    truth, names = Dyad(), ["gamma", "d_y", "f_y", "sigma_x", "sigma_y"]
    record = aj.simulate(truth, t1=1000, dt=0.005, key=KEY)
    start = Dyad(gamma=1.0, d_y=1.0, f_y=0.5, sigma_x=1.0, sigma_y=2.0)
    fitted = aj.fit(start, record, hidden="y", parameters=names)
    assert fitted.converged
    for name, error in fitted.standard_errors.items():
        assert (
            abs(getattr(fitted.model, name) - getattr(truth, name))
            < 3 * error
            < getattr(truth, name)
        )

    short, ask = jax.tree.map(lambda x: x[:600], record), dict(cause="y", effect="x")
    band, result = (
        aj.uncertainty_band(fitted, short, **ask, key=KEY, draws=30),
        aj.aci(fitted.model, short, **ask),
    )
    for limits, centre in ((band.aci, result.value), (band.cir, aj.cir(result).objective)):
        assert np.mean((limits[:, 0] < centre) & (centre < limits[:, 1])) > 0.9


@pytest.mark.slow
def test_enso_is_recovered_with_the_thermocline_hidden():
    truth = aj.models.ENSO()
    record = aj.simulate(truth, t1=600, dt=0.01, key=KEY)
    start = aj.models.ENSO(zeta_E=2 * truth.zeta_E, gamma_E=truth.gamma_E / 2)
    fitted = aj.fit(start, record, hidden="h_W", given="I", parameters=["zeta_E", "gamma_E"])
    for name, error in fitted.standard_errors.items():
        assert abs(getattr(fitted.model, name) - getattr(truth, name)) < 3 * error < 0.1


def test_gamma_is_recovered_from_an_aci_curve(dyad):
    _, record, target = dyad

    def loss(model):
        return jnp.mean((aj.aci(model, record, cause="y", effect="x").value - target.value) ** 2)

    found = aj.calibrate(Dyad(gamma=1.0), loss, parameters="gamma")
    assert found.converged and found.model.gamma == pytest.approx(2, rel=1e-4)


def test_calibration_keeps_to_bounds_and_knows_when_it_has_stalled():
    found = aj.calibrate(Decay(), lambda m: (m.rate - 9) ** 2, parameters="rate")
    assert found.converged and 4.999 < found.model.rate <= 5
    with pytest.warns(UserWarning, match="did not converge"):
        found = aj.calibrate(
            Decay(), lambda m: (m.twin - 9) ** 2, parameters="twin", optimizer=optax.sgd(1e-14)
        )
    assert not found.converged


def test_calibration_is_neither_stale_nor_fooled_by_scale_or_a_valley():
    def loss(model):
        return (model.twin / target - 1) ** 2

    for target in (5e-4, 1e5):
        found = aj.calibrate(Decay(twin=target / 5), loss, parameters="twin")
        assert found.converged and float(found.model.twin) == pytest.approx(target, rel=1e-6)

    def valley(model):
        return (1 - model.f_x) ** 2 + 1e4 * (model.f_y - model.f_x**2) ** 2

    with pytest.warns(UserWarning, match="did not converge"):
        aj.calibrate(Dyad(f_x=-1.2), valley, parameters=["f_x", "f_y"], max_steps=5)


def test_an_estimate_on_its_bound_warns_and_can_be_sampled():
    growing = aj.simulate(Decay(0.05, 0.5, -1.0), t1=50, dt=0.02, key=KEY, z0=[3])
    with pytest.warns(UserWarning, match="'rate' is at a bound"):
        fitted = aj.fit(Decay(), [growing] * 2, hidden=(), parameters=["rate", "sigma"])
    rates = fitted.sample(KEY, 4000).rate / fitted.standard_errors["rate"]
    assert fitted.converged and rates.min() >= 0 and abs(rates.mean() - 0.8) < 0.05


def test_a_value_freed_from_its_bound_is_not_moved_past_a_hump():
    def loss(values):
        """Least at 0.005, and from 0.05 on falling again, though never as low."""
        (x,) = values
        return (
            (1e4 * x * (x - 0.01), 2e4 * values - 100) if x < 0.05 else (19 + 1 / x, -(values**-2))
        )

    close(freed(Parameters(Dyad(), "d_y"), jnp.array([1e-9]), loss), [1e-3 + 1e-9])


def test_a_nan_loss_stops_with_the_best_model():
    with pytest.warns(UserWarning, match="turned NaN"):
        found = aj.calibrate(
            Decay(), lambda m: jnp.sqrt(m.twin), parameters="twin", optimizer=optax.sgd(0.3)
        )
    assert not found.converged and "NaN" in found.reason
    close(np.sqrt(found.model.twin), found.losses.min())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: aj.calibrate(Dyad(), lambda m: m.gamma, parameters="gama"),
            "Did you mean 'gamma'",
        ),
        (
            lambda: aj.calibrate(Dyad(gamma=-1), lambda m: m.gamma, parameters="gamma"),
            "outside its bounds",
        ),
        (
            lambda: aj.calibrate(Dyad(), lambda m: m.gamma * jnp.ones(2), parameters="gamma"),
            r"scalar, not shape \(2,\)",
        ),
        (
            lambda: aj.calibrate(Dyad(), lambda m: jnp.log(-m.gamma), parameters="gamma"),
            "not finite.*starting",
        ),
        (
            lambda: aj.fit(
                Decay(), aj.Record([0, 1], {"x": [0, np.nan]}), hidden=(), parameters="rate"
            ),
            "'x' is not finite",
        ),
        (
            lambda: aj.log_likelihood(
                Dyad(), aj.Record([0, 1], {"x": [0, 0]}), hidden="y", given="x"
            ),
            "nothing to explain",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_sensitivity_matches_differences_for_an_array_parameter():
    model, record, question = random_problem(0, l=1)
    found = aj.sensitivity(model, record, **question, parameters=["weights", "offsets"])
    direction = np.random.default_rng(0).normal(size=(3, 3))
    ahead, behind = (
        aj.aci(
            eqx.tree_at(lambda m: m.weights, model, model.weights + h * direction),
            record,
            **question,
        ).value
        for h in (1e-6, -1e-6)
    )
    close(np.tensordot(found["weights"], direction), (ahead - behind) / 2e-6, 1e-7)
    assert found["offsets"].shape == (25, 3)


class Learned(aj.Model):
    variables = ("x", "y")
    net: eqx.nn.MLP

    def drift(self, t, z):
        return jnp.array([self.net(z[:1]) + z[1], -z[1]])

    def diffusion(self, t, z):
        return jnp.array([0.5, 0.3])


def learned(seed, width=4):
    return Learned(eqx.nn.MLP(1, "scalar", width, 1, jnp.tanh, key=jax.random.key(seed)))


@pytest.mark.slow
def test_a_network_is_fitted_saved_and_loaded(tmp_path):
    truth = aj.models.Linear([[-2, 1], [0, -1]], [0.5, 0.3], ("x", "y"))
    record = aj.simulate(truth, t1=200, dt=0.02, key=KEY)
    with pytest.warns(UserWarning):  # a network's weights are never all identifiable
        fitted = aj.fit(learned(0), record, hidden="y", parameters="net", max_steps=40)
    slope = (fitted.model.net(jnp.array([0.3])) - fitted.model.net(jnp.array([-0.3]))) / 0.6
    assert slope == pytest.approx(-2, abs=0.5)
    assert fitted.standard_errors["net"].layers[0].weight.shape == (4, 1)

    path = tmp_path / "model.npz"
    aj.save_model(path, fitted.model)
    assert eqx.tree_equal(aj.load_model(path, like=learned(1)), fitted.model)
    with pytest.raises(ValueError, match="like=Learned"):
        aj.load_model(path)
    with pytest.raises(ValueError, match="differ in 'net.layers.0.bias'"):
        aj.load_model(path, like=learned(1, width=5))
    with pytest.raises(FileExistsError):
        aj.save_model(path, fitted.model)


@pytest.mark.parametrize(
    "build",
    [
        lambda: aj.models.ENSO(r=0.2),
        lambda: aj.models.Lorenz96(5, sigma=np.arange(5)),
        lambda: aj.models.Linear(np.eye(2), 3, ("a", "b")),
    ],
)
def test_built_in_models_load_by_themselves(build, tmp_path):
    aj.save_model(tmp_path / "model", build())
    assert eqx.tree_equal(aj.load_model(tmp_path / "model"), build())
    (tmp_path / "model").write_bytes((tmp_path / "model").read_bytes()[:-40])
    with pytest.raises(ValueError, match="damaged"):
        aj.load_model(tmp_path / "model")


class Forced(aj.Model):
    """A regression, whose parameters have the data's units to the powers 1, 0 and 1."""

    variables = ("x",)
    weights: jax.Array = aj.parameter([0.0, 0.0])
    push: jax.Array = aj.parameter(0.0)
    sigma: jax.Array = aj.parameter(1.0, lower=0.0)

    def drift(self, t, z):
        return self.weights[0] * jnp.sin(t) + self.weights[1] * z + self.push

    def diffusion(self, t, z):
        return self.sigma[None]


@pytest.mark.parametrize("unit", [1e-8, 1e-3, 1, 1e8])
def test_a_fit_does_not_depend_on_the_units(unit):
    path = aj.simulate(Forced([1, -1], 2, 0.5), t1=50, dt=0.02, key=KEY)
    t, x = np.asarray(path.t), np.asarray(path["x"])
    terms = np.c_[np.sin(t), x, np.ones_like(t)][:-1] * 0.02
    best, residual, *_ = np.linalg.lstsq(terms, np.diff(x))
    expected = [*best, np.sqrt(residual[0] / 50)]
    for start in (Forced(sigma=unit), Forced([unit, -2], unit, 0), Forced([1, -1], 1, 1)):
        fitted = aj.fit(
            start, aj.Record(t, {"x": unit * x}), hidden=(), parameters=["weights", "push", "sigma"]
        )
        found = np.r_[fitted.model.weights, fitted.model.push, fitted.model.sigma]
        assert fitted.converged
        close(found / [unit, 1, unit, unit], expected, 1e-3)


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_calibration_from_zero_finds_any_scale(unit):
    def loss(model):
        return (model.push / unit - 3) ** 2 + (model.sigma / unit - 2) ** 2

    found = aj.calibrate(Forced(sigma=0), loss, parameters=["push", "sigma"])
    assert found.converged
    close([found.model.push / unit, found.model.sigma / unit], [3, 2], 1e-5)


@pytest.mark.parametrize(
    "loss",
    [lambda m: (jnp.round(m.rate * 9) - 1) ** 2, lambda m: (m.twin - 2) ** 2],
    ids=["steps", "unused"],
)
def test_a_loss_without_slope_has_not_converged(loss):
    with pytest.warns(UserWarning, match="no slope in 'rate'"):
        assert not aj.calibrate(Decay(), loss, parameters=["rate", "twin"]).converged


def test_any_parameter_fitted_to_smoothed_data_warns_of_what_was_done(decays):
    t, x = np.asarray(decays[0].t), np.asarray(decays[0]["x"])
    for message, series in (
        ("seems interpolated", np.interp(t, t[::10], x[::10]).round(5)),
        ("seems interpolated", np.interp(t, t[::2], x[::2])),
        ("seems interpolated", CubicSpline(t[::10], x[::10])(t)),
        ("is smoother from step to step", np.convolve(x, np.ones(5) / 5, "same")),
    ):
        with pytest.warns(UserWarning) as caught:
            aj.fit(Decay(sigma=0.5), aj.Record(t, {"x": series}), hidden=(), parameters="twin")
        assert [message in str(x.message) for x in caught] == [True]


def test_raw_monthly_means_are_not_called_interpolated(shared):
    record = aj.read_record(shared / "enso/monthly.csv")
    assert "interpolated" not in " ".join(
        smoothness_doubts([record], ["u", "h_W", "T_C", "T_E"], sampled=False)
    )


@pytest.mark.slow
def test_a_fit_on_a_grid_follows_the_noise_as_it_grows(optimised):
    record = aj.simulate(Dyad(sigma_y=1.5), t1=6, dt=0.005, key=KEY)
    grid, ask = aj.Grid(-6, 6, 241), dict(hidden="y", parameters="sigma_y")
    found, exact = (aj.fit(Dyad(sigma_y=0.6), record, **ask, method=m) for m in (grid, aj.Kalman()))
    assert found.converged
    close(found.model.sigma_y, exact.model.sigma_y, 1e-2)

    short = jax.tree.map(lambda x: x[:5], record)

    def loss(model):
        return -aj.log_likelihood(model, short, hidden="y", method=aj.Grid(0, 4, 101))

    with pytest.raises(ValueError, match="^One step's noise.*larger `band`"):
        aj.calibrate(Dyad(sigma_y=2), loss, parameters="gamma")
