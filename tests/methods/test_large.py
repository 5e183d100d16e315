"""`MatrixFree`, and `Ensemble` on real samples, against dense smoothers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import acijax as aj
from acijax._inputs import simulate
from acijax._methods.ensemble.localization import Patches
from acijax._problems.large import LargeProblem

from .. import switched
from ..oracles import close, relative_l2
from ..ring import dense_map, lorenz_case, ring_case

KEY, pytestmark = jax.random.key(0), pytest.mark.slow


def test_matrix_free_is_exact_in_the_mean_and_leaves_far_cells_at_zero(optimised):
    model, record, matrices = ring_case(200, 50)
    record = record.replace({"c0": record["c0"].at[np.array([0, 20, 21])].set(np.nan)})
    found = aj.aci_map(model, record, effect="c0", method=aj.MatrixFree(200, KEY, max_lag=50))
    value, filter, smoother = dense_map(matrices, record["c0"])
    close(found.filter.mean, filter, 1e-4)
    close(found.smoother.mean, smoother, 1e-4)
    miss = relative_l2(found.value, value)
    assert miss < 0.12 and 0.6 < miss * np.linalg.norm(value) / np.linalg.norm(found.error) < 1.5
    assert found.value[:, 20:120].max() < 1e-3 * value.max()


class Forced(aj.Model):
    variables, inputs = ("x", "y", "h"), ("u",)
    prior = aj.Gaussian([0.5, 0, -1], [[1, 0.5, 0], [0.5, 1, 0], [0, 0, 2]])

    def drift(self, t, z, u):
        return jnp.stack([z[1] - z[0] + u[0], z[2] - z[1] + jnp.sin(t), -0.7 * z[2]])

    def diffusion(self, t, z, u):
        return jnp.array([[0.5, 0], [0.3, 0.2], [0, 1]])


@pytest.mark.parametrize("kind", ["forced", "discrete"])
def test_both_give_kalmans_map_for_two_effects_with_gaps(kind, optimised):
    random = np.random.default_rng(0)
    t = np.cumsum(random.uniform(0.3, 0.6, 40)) if kind == "forced" else np.arange(40.0)
    discrete = aj.models.VAR([[[0.3, 0.7, 0], [0, 0.5, 0.5], [0, 0, 0.6]]], 1.0, tuple("xyh"))
    instrument = {"sensors": {"s": lambda t, z: z[0] - z[1] + 1}, "noise": {"s": 0.7}}
    model = aj.Sampled(Forced() if kind == "forced" else discrete, **instrument)
    series = {"x": np.sin(t), "s": np.cos(t) + 1, "u": np.cos(2 * t)}
    series["x"][5:9] = series["s"][8:12] = np.nan
    exact, free, members = (
        aj.aci_map(model, aj.Record(t, series), effect=["s", "x"], ranges=True, every=3, method=x)
        for x in (aj.Kalman(), aj.MatrixFree(4000, KEY), aj.Ensemble(20_000, KEY))
    )
    close(free.smoother.mean, exact.smoother.mean, 2e-3)
    for found, limit in ((free, 0.05), (members, 0.12)):
        assert relative_l2(found.value, exact.value) < limit
        assert relative_l2(found.cir * exact.value, exact.cir * exact.value) < 2 * limit
        assert relative_l2(found.filter.std, exact.filter.std) < 0.03


def test_matrix_free_follows_a_nonlinear_model_as_an_extended_filter_does(optimised):
    class Map(aj.DiscreteModel):
        variables = ("x", "y")

        def advance(self, t, z):
            return jnp.stack([0.4 * z[0] + jnp.sin(z[1]), 0.7 * jnp.tanh(z[1]) + 0.2])

        def diffusion(self, t, z):
            return jnp.array([0.3, 0.4])

    model = aj.Sampled(Map(), noise={"x": 0.2})
    record = aj.simulate(model, t1=20, dt=1, key=KEY)
    mean, cov, means = np.zeros(2), np.eye(2), []
    for value in np.asarray(record["x"]):
        gain = cov[0] / (cov[0, 0] + 0.04)
        mean, cov = mean + gain * (value - mean[0]), cov - np.outer(gain, cov[0])
        means.append(mean[1])
        slopes = np.array([[0.4, np.cos(mean[1])], [0, 0.7 / np.cosh(mean[1]) ** 2]])
        mean, cov = (
            np.array(Map().advance(0, mean)),
            slopes @ cov @ slopes.T + np.diag([0.09, 0.16]),
        )
    found = aj.aci_map(model, record, effect="x", method=aj.MatrixFree(10, KEY, max_lag=20))
    close(found.filter.mean[:, 0], means)


@pytest.mark.parametrize("method", [aj.MatrixFree, aj.Ensemble])
def test_a_short_window_warns_and_the_default_does_not(method, optimised):
    model, record, _ = ring_case(12, 60)
    with pytest.warns(
        UserWarning, match="too short for the model's memory.*`max_lag` of 4 or more"
    ):
        aj.aci_map(model, record, effect="c0", method=method(1000, KEY, max_lag=2))
    aj.aci_map(model, record, effect="c0", method=method(1000, KEY))


@pytest.mark.parametrize("method", [aj.MatrixFree, aj.Ensemble])
def test_a_slow_cause_on_a_fine_record_warns(method, optimised):
    model = aj.models.Linear([[-1, 1], [0, -0.2]], [1, 0.4], ("x", "y"))
    record = aj.simulate(model, t1=5.0, dt=0.005, key=KEY)
    with pytest.warns(UserWarning, match="too short for the model's memory"):
        aj.aci_map(model, record, effect="x", method=method(100, KEY))


def test_a_sensor_lies_at_the_middle_of_its_box():
    sensors = {"s": lambda t, z: z.reshape(12, 16)[4:9, 2:13].mean()}
    model = aj.Sampled(aj.models.Advection((12, 16)), sensors=sensors)
    problem = LargeProblem.of(model, aj.Record([0, 1], {"s": [0, 0]}), ("s",), (), model.prior, "")
    rows, tapers = Patches.within(1.0, problem)
    assert sorted(rows[tapers > 0.99].tolist()) == [6 * 16 + 7, 12 * 16]


def test_a_large_simulation_warns_of_late_times_in_float32():
    class Seasonal(aj.models.Lorenz96):
        def drift(self, t, z):
            return jnp.sin(10 * t) - z

    with jax.enable_x64(False), pytest.warns(UserWarning, match="too far from zero for float32"):
        aj.simulate(Seasonal(101), t0=2e6, t1=2e6 + 1, dt=0.01, key=KEY)


def test_an_ensembles_bias_is_taken_out_and_its_error_covers_the_rest(optimised):
    model, record, matrices = ring_case(60, 100)
    exact = dense_map(matrices, record["c0"])[0]
    found = aj.aci_map(model, record, effect="c0", method=aj.Ensemble(200, KEY))
    near, far = slice(-5, None), slice(3, 20)
    assert abs(found.value[:, near].mean() / exact[:, near].mean() - 1) < 0.15
    assert np.mean(found.value[:, far] > found.error[:, far]) < 0.05
    assert 0.4 < np.linalg.norm(found.value - exact) / np.linalg.norm(found.error) < 1.5


def test_an_ensemble_on_real_samples_gives_kalmans_answers(optimised):
    model = aj.Sampled(switched.PAIR, noise={"x": 0.3})
    record = switched.with_gaps(aj.simulate(model, t1=30.0, dt=0.5, key=KEY), 0, 0.1)
    methods = aj.Kalman(), aj.Ensemble(10_000, KEY)
    exact, found = (aj.aci(model, record, cause="y", effect="x", method=x) for x in methods)
    assert relative_l2(found.value, exact.value) < 0.08
    assert relative_l2(*(aj.lag_divergence(x, range(50), max_lag=4) for x in (found, exact))) < 0.1
    close(*(aj.log_likelihood(model, record, hidden="y", method=x) for x in methods), 0.01)
    record = aj.Record(record.t, {"x": record["x"]})
    innovations = [aj.diagnose(model, record, hidden="y", method=x).innovations for x in methods]
    close(*(np.nan_to_num(x["x"], nan=9) for x in innovations), 0.1)


def test_a_radius_is_the_same_as_its_matrix_and_lets_few_members_track_chaos(optimised):
    model, record, truth = lorenz_case(40, 200)
    tapers = {"radius": 5}, {"localization": aj.gaspari_cohn(model.model.distances, 5)}
    methods = [aj.Ensemble(12, KEY, inflation=1.1, max_lag=24, **x) for x in tapers]
    near, matrix = (aj.aci_map(model, record, effect=model.variables, method=x) for x in methods)
    close(near.smoother.mean, matrix.smoother.mean, 1e-6)
    errors = [np.std((x.mean - truth)[40:]) for x in (near.filter, near.smoother)]
    assert errors[1] < 0.8 * errors[0] < 0.8 * 0.3


@pytest.mark.parametrize("sampled", [False, True])
def test_a_large_simulation_takes_the_same_path(sampled, monkeypatch, tmp_path):
    model = aj.models.Advection((3, 4))
    aj.save_model(tmp_path / "model.npz", model)
    assert aj.load_model(tmp_path / "model.npz").fields == model.fields
    if sampled:
        sensors = {"s": lambda t, z: z[:2].sum()}
        model = aj.Sampled(model, sensors=sensors, noise={"s": 0.2, "T1_1": 0.1})
    times = {"t1": 30.0, "dt": 0.3} if sampled else {"t1": 1.0, "dt": 0.01}
    small = aj.simulate(model, **times, key=KEY)
    monkeypatch.setattr(simulate, "_MANY", 2)
    large = aj.simulate(model, **times, key=KEY)
    assert large.variables == small.variables
    close(large.to_pandas(), small.to_pandas())


def test_advection_moves_spreads_and_damps_a_spot_as_stated():
    model, spot = aj.models.Advection((7, 9), (0.5, -2.0), 0.3, 0.1, 1.5), np.zeros((7, 9))
    spot[3, 4] = 1
    y, x = np.indices(spot.shape) - np.array([3, 4])[:, None, None]
    rate = model.drift(0.0, spot.ravel()).reshape(7, 9)
    close([(rate * w).sum() for w in (1, y, x, x**2)], [-0.1, 0.5, -2.0, 0.6])
    close(np.linalg.norm(model.diffusion(0.0, spot.ravel())(spot.ravel())), 1.5)
