"""Series that are functions of the state, and counts."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm, poisson

import acijax as aj
from acijax._inputs.sensors import places_read
from acijax._problems.samples.readings import log_poisson

from ..lifelike import Gauge
from ..oracles import close, custom, relative_l2, slow, streamed

KEY, T = jax.random.key(0), 0.5 * np.arange(12)
X = np.where(np.arange(12) == 4, np.nan, np.sin(T))
PAIR = aj.models.Linear([[-1, 1], [0, -0.5]], [0.4, 0.7], ("x", "y"))


def first(t, z):
    return z[0]


class Rate(eqx.Module):
    level: jax.Array = aj.parameter(1.0)

    def __call__(self, t, z):
        return jnp.exp(self.level + z[0])


COUNTED = aj.Sampled(PAIR, sensors={"n": aj.Poisson(Rate())})


@pytest.mark.slow
@pytest.mark.parametrize("model", [PAIR, aj.models.Dyad()], ids=type)
def test_a_sensor_of_one_variable_is_that_variable_with_an_error(model):
    direct = aj.Sampled(model, noise={"x": 0.3}, step=0.1), aj.Record(T / 2, {"x": X})
    # The variable's own series is not read, since it has no role.
    sensed = aj.Sampled(model, noise={"s": 0.3}, sensors={"s": first}, step=0.1)
    record = aj.Record(T / 2, {"s": X, "x": 0 * T})
    expected = aj.aci(*direct, cause="y", effect="x").value
    close(aj.aci(sensed, record, cause="y", effect="s").value, expected)
    one, other = (
        aj.diagnose(*x, hidden="y") for x in (direct, (sensed, aj.Record(T / 2, {"s": X})))
    )
    np.testing.assert_allclose(other.innovations["s"], one.innovations["x"], 1e-8)


@pytest.mark.slow
def test_a_network_sees_variables_through_their_sensors():
    A = [[-1, 1, 0], [0, -1, 1], [0, 0, -1]]
    chain, names = aj.models.Linear(A, 1.0, ("a", "b", "c")), ("sa", "sb", "sc")
    sensors = {name: lambda t, z, i=i: np.eye(3)[i] @ z for i, name in enumerate(names)}
    series = np.random.default_rng(0).normal(size=(3, 12)) / 2
    sensed = aj.Sampled(chain, noise=dict.fromkeys(names, 0.2), sensors=sensors, step=0.02)
    direct = aj.Sampled(chain, noise=dict.fromkeys("abc", 0.2), step=0.02)
    links = aj.network(sensed, aj.Record(T, dict(zip(names, series, strict=True)))).links
    expected = aj.network(direct, aj.Record(T, dict(zip("abc", series, strict=True)))).links
    assert len(links) == 6 and expected["b", "a"].max() > 0.01
    for (cause, effect), value in expected.items():
        close(links[cause, f"s{effect}"], value, 1e-8)


@pytest.mark.parametrize("count", [0, 3, 200])
@pytest.mark.slow
def test_one_count_is_near_bayes_by_quadrature(count):
    """The rows are independent, so each is one update of N(0, 0.49)."""
    white = aj.models.VAR(np.zeros((1, 1, 1)), 0.7, "x")
    model = aj.Sampled(white, sensors={"n": aj.Poisson(Rate())})
    record, x = aj.Record([0, 1], {"n": [np.nan, count]}), np.linspace(-6, 6, 4001)
    joint = norm.pdf(x, 0, 0.7) * poisson.pmf(count, np.exp(1 + x)) * (x[1] - x[0])
    mean = joint @ x / joint.sum()
    std = np.sqrt(joint @ (x - mean) ** 2 / joint.sum())
    filter = aj.aci(model, record, cause="x", effect="n").filter
    assert abs(filter.mean[1, 0] - mean) < 0.02 * std and abs(filter.std[1, 0] / std - 1) < 0.03
    assert abs(aj.log_likelihood(model, record, hidden="x") - np.log(joint.sum())) < 0.02


@pytest.mark.slow
def test_counts_are_near_the_exact_answer_and_a_stream_agrees(shared):
    file = np.load(shared / "observed/counts.npz")
    record, prior = aj.Record(file["t"], {"n": file["x"]}), aj.Gaussian(np.zeros(2), 0.25)
    result = aj.aci(COUNTED, record, cause="y", effect="n", prior=prior)
    assert relative_l2(result.value, file["aci"]) < 0.1
    assert (
        abs(aj.log_likelihood(COUNTED, record, hidden="y", prior=prior) - file["log_likelihood"])
        < 0.5
    )
    close(streamed(COUNTED, record, 200, cause="y", effect="n", prior=prior).value, result.value)


@pytest.mark.slow
def test_sensors_are_simulated_fitted_diagnosed_and_saved(tmp_path):
    def model(level, gains):
        sensors = {"n": aj.Poisson(Rate(level)), "a.sum": Gauge(gains)}
        return aj.Sampled(PAIR, noise={"a.sum": 0.2}, sensors=sensors)

    truth = model(0.0, [1.0, 2.0])
    path = aj.simulate(truth, t1=1000.0, dt=0.5, key=KEY)
    errors = path["a.sum"] - path["x"] - 2 * path["y"] - np.sin(path.t)
    assert abs(errors.std() / 0.2 - 1) < 0.05
    assert abs(((path["n"] - np.exp(path["x"])) ** 2 / np.exp(path["x"])).mean() - 1) < 0.15
    record, start = aj.Record(path.t, {x: path[x] for x in truth.sensors}), model(0.5, [0.5, 1.0])
    assert aj.diagnose(truth, record, hidden=()).passed
    assert not aj.diagnose(model(0.5, [1.0, 2.0]), record, hidden=()).passed

    fitted = aj.fit(start, record, hidden=(), parameters=["sensors.n.rate.level", "sensors.a.sum"])
    sensors, errors = fitted.model.sensors, fitted.standard_errors
    assert abs(sensors["n"].rate.level) < 3 * errors["sensors.n.rate.level"] < 0.2
    assert (
        abs(sensors["a.sum"].gains - np.array([1, 2])) < 3 * errors["sensors.a.sum"].gains
    ).all()
    aj.save_model(tmp_path / "model.npz", fitted.model)
    assert eqx.tree_equal(aj.load_model(tmp_path / "model.npz", like=start), fitted.model)
    with pytest.raises(ValueError, match="sensors 'a.sum', 'n', whose code is not in the file"):
        aj.load_model(tmp_path / "model.npz")


@pytest.mark.slow
def test_a_sensor_far_from_the_default_prior_moves_it():
    walk = custom(lambda t, x, y: [y, -y], lambda t, x, y: [0.1, 0.3])
    model = aj.Sampled(walk, noise={"s": 0.1}, sensors={"s": first})
    record, ask = aj.Record(T, {"s": 293 + X / 5}), dict(cause="y", effect="s")
    with pytest.warns(UserWarning, match="start is taken from the data"):
        result = aj.aci(model, record, **ask)
    fair = aj.aci(model, record, **ask, prior=aj.Gaussian([293, 0], [100, 0.045]))
    assert np.abs(result.smoother.mean - fair.smoother.mean)[6:].max() < 0.01


def ask(sensor, values=np.ones(12), **options):
    model = aj.Sampled(PAIR, sensors={"n": sensor})
    return aj.aci(model, aj.Record(T, {"n": values}), cause="y", effect="n", **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ask(lambda t, z: z), r"'n' returned shape \(2,\), but must return a scalar"),
        (lambda: ask(lambda z: z[0]), r"must take the arguments \(t, z\)"),
        (lambda: ask(3.0), "must be a function"),
        (lambda: aj.Poisson(3.0), "must be a function"),
        slow(
            lambda: ask(aj.Poisson(Rate()), np.r_[1, -1, [1] * 10]), "'n' is negative at sample 1"
        ),
        slow(lambda: ask(aj.Poisson(Rate()), T), "'n' is fractional at sample 1"),
        slow(
            lambda: ask(aj.Poisson(lambda t, z: z[0] ** 2 + 2 - t)),
            "rate of the count 'n' is negative",
        ),
        slow(
            lambda: aj.simulate(
                aj.Sampled(PAIR, sensors={"n": aj.Poisson(first)}), t1=50, dt=1, key=KEY
            ),
            "rate of the count 'n' is negative",
        ),
        (lambda: ask(first, method=aj.KalmanBucy()), r"Use `Kalman\(\)`"),
        (lambda: aj.Sampled(PAIR, sensors={"x": first}), "name of a variable"),
        (lambda: aj.Sampled(PAIR, sensors={"s": first}, averaged="s"), "at an instant"),
        (
            lambda: aj.Sampled(PAIR, sensors=COUNTED.sensors, noise={"n": 1}),
            "follows from its rate",
        ),
        (lambda: aj.aci(COUNTED, aj.Record(T, {"n": T}), cause="n", effect="y"), "it reads: 'x'"),
        (lambda: aj.log_likelihood(COUNTED, aj.Record(T, {"x": T}), hidden="y"), "no series 'n'"),
        (
            lambda: aj.Stream(COUNTED, cause="y", effect="n", lag=1).update(0.0, {"n": 0.5}),
            "'n' is fractional at sample 0",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_what_a_sensor_reads():
    class Indexed(eqx.Module):
        index: jax.Array

        def __call__(self, t, z):
            return z[self.index]

    for sensor, places in (
        (lambda t, z: np.array([1, 0, 2]) @ z, (0, 2)),
        (lambda t, z: jnp.where(t < 1990, z[0], z[1]), (0, 1)),
        (lambda t, z: z[0] + 1e-8 * jnp.log(z[2]), (0, 2)),
        (Gauge([1, 0, 0]), (0, 1, 2)),
        (Indexed(jnp.array(2)), (0, 1, 2)),
    ):
        assert places_read(sensor, "s", 3, 0) == places


def test_a_model_with_plain_functions_passes_through_jit():
    model = aj.Sampled(PAIR, sensors={"s": first, "n": aj.Poisson(first)})
    assert jax.jit(lambda model: model.sensors["s"](0.0, model.model.sigma))(model) == 0.4


def test_large_counts_keep_their_digits_in_float32():
    counts, rates = np.array([0, 99, 100, 1e5, 1e5]), np.array([2, 90, 120, 1e5, 100_400.0])
    close(log_poisson(counts, rates), poisson.logpmf(counts, rates))
    with jax.enable_x64(False):
        close(
            log_poisson(jnp.asarray(counts), jnp.asarray(rates)),
            poisson.logpmf(counts, rates),
            2e-3,
        )


@pytest.mark.slow
def test_trials_of_sparse_counts_do_not_share_their_draws():
    model = aj.Sampled(PAIR, sensors={"n": aj.Poisson(Rate(-4.0))})
    paths = jax.vmap(lambda key: aj.simulate(model, t1=100, dt=0.5, key=key))(
        jax.random.split(KEY, 50)
    )
    records = [aj.Record(paths.t[0], {"n": x}) for x in paths["n"]]
    diagnosis = aj.diagnose(model, records, hidden="y")
    across_trials = diagnosis.innovations["n"].reshape(50, -1)[:, 1:20].mean(0)
    assert diagnosis.passed and across_trials.std() < 2 / 50**0.5
