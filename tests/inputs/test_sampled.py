"""The instrument: what it records, and what it refuses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import acijax as aj

from ..oracles import close, custom

KEY, Linear = jax.random.key(0), aj.models.Linear
PAIR = Linear([[-1, 1], [0, -1]], 1.0, ("x", "y"))
T, X = np.arange(12) / 2, np.cos(np.arange(12))


def ask(model=aj.Sampled(PAIR), x=X, **keywords):
    return aj.aci(model, aj.Record(T, {"x": x}), cause="y", effect="x", **keywords)


def test_it_records_points_means_and_errors_of_one_fine_path():
    model = aj.Sampled(aj.models.Dyad(), noise={"x": 0.2}, averaged="y")
    record = aj.simulate(model, t1=30, dt=0.03, key=KEY)
    fine = aj.simulate(model.model, t1=30.03, dt=1e-3, key=KEY)
    close(record.t, fine.t[:-1:30])
    close(
        record["y"],
        [
            np.trapezoid(y, dx=1 / 30)
            for y in np.lib.stride_tricks.sliding_window_view(fine["y"], 31)[::30]
        ],
    )
    errors = record["x"] - fine["x"][:-1:30]
    assert (
        abs(errors.std() / 0.2 - 1) < 0.07 and abs(np.corrcoef(errors[1:], errors[:-1])[0, 1]) < 0.1
    )
    short = aj.simulate(model, t1=0.3, dt=0.03, key=KEY)
    close(list(short.values.values()), [x[:11] for x in record.values.values()])


def test_coarse_samples_have_the_continuous_models_statistics():
    x = aj.simulate(aj.Sampled(Linear([[-1]], 1.0, "x")), t1=4e4, dt=2.0, key=KEY)["x"]
    close([x.var(), np.corrcoef(x[1:], x[:-1])[0, 1]], [0.5, np.exp(-2)], 0.02)


CASES = {
    r"noise of 'x' is negative": lambda: aj.Sampled(PAIR, noise={"x": -0.1}),
    r"noise of 'y' is negative or not finite": lambda: aj.Sampled(PAIR, noise={"y": np.nan}),
    r"`noise` names 'X'.*Did you mean 'x'": lambda: aj.Sampled(PAIR, noise={"X": 0.1}),
    r"`averaged` names 'z'": lambda: aj.Sampled(PAIR, averaged="z"),
    r"`noise` must map names": lambda: aj.Sampled(PAIR, noise=0.1),
    r"`step` must be a positive": lambda: aj.Sampled(PAIR, step=0),
    r"`Sampled` already": lambda: aj.Sampled(aj.Sampled(PAIR)),
    r"must be one number": lambda: ask(aj.Sampled(PAIR, noise={"x": [1, 2]})),
    r"effect 'x' has no samples": lambda: ask(x=X * np.nan),
    r"'x' is infinite at sample 3": lambda: ask(x=np.where(T == 1.5, np.inf, X)),
    r"sample of 'x' impossible at sample 1 .*noise=": lambda: ask(
        aj.Sampled(Linear(PAIR.A, 0.0, ("x", "y")))
    ),
    r"first sample of 'x' is impossible": lambda: ask(prior=aj.Gaussian([5, 0], [0, 1])),
    r"moments blow up in the interval that starts at sample 0": lambda: ask(
        aj.Sampled(Linear([[-1, 1], [0, 2e3]], 1.0, ("x", "y")))
    ),
    r"`KalmanBucy` needs a fine.*`Kalman\(\)`": lambda: ask(method=aj.KalmanBucy()),
    r"`Grid` needs a fine": lambda: ask(method=aj.Grid(-1, 1, 9)),
    r"A `radius` is for `aci_map`": lambda: ask(method=aj.Ensemble(9, KEY, radius=2)),
    r"`linearize_at` has no meaning": lambda: ask(method=aj.Kalman(linearize_at=0.0)),
    r"`KalmanBucy` needs a fine, exact record": lambda: aj.Stream(
        aj.Sampled(PAIR), cause="y", effect="x", lag=1, method=aj.KalmanBucy()
    ),
    r"measurement error its start": lambda: aj.fit(
        aj.Sampled(PAIR), aj.Record(T, {"x": X}), hidden="y", parameters="noise.x"
    ),
}


@pytest.mark.parametrize("message", CASES)
def test_bad_input_is_named(message):
    with pytest.raises(ValueError, match=message):
        CASES[message]()


@pytest.mark.slow
def test_a_nonlinear_blow_up_and_a_long_inner_step_are_reported():
    with pytest.raises(ValueError, match="moments blow up"):
        ask(aj.Sampled(custom(lambda t, x, y: [y, y**3 + 5])))
    # The prior's mean says nothing of how fast the model is where y goes.
    stiff = custom(lambda t, x, y: [y - x, 4 - y**3], lambda *_: [1.0, 0.1])
    prior = aj.Gaussian(0, 0.01)
    with pytest.warns(UserWarning, match="inner step is .* shorter `step`"):
        aj.aci(
            aj.Sampled(stiff, step=0.17), aj.Record(T, {"x": X}), cause="y", effect="x", prior=prior
        )
    close(*(ask(aj.Sampled(stiff, step=step), prior=prior).value for step in (0.05, 0.01)), 1e-4)


def test_a_traced_negative_noise_is_flagged():
    def total(level):
        return ask(aj.Sampled(PAIR, noise={"x": level})).value.sum()

    assert aj.sweep(total, jnp.array([0.1, -0.1]), return_failed=True)[1].tolist() == [False, True]


def test_means_over_a_longer_period_than_a_row_warn():
    model = aj.Sampled(PAIR, averaged="x")
    ask(model, np.where(np.arange(12) % 5 == 2, np.nan, X))
    with pytest.warns(UserWarning, match="'x' has a value only every 3 rows"):
        ask(model, np.where(np.arange(12) % 3, np.nan, X))


def test_a_missing_row_of_means_warns_and_putting_it_back_mends_that():
    model, t = aj.Sampled(PAIR, averaged="x"), T + (T > 2)
    with pytest.warns(UserWarning, match="Rows seem to be missing.*over 3 of the usual"):
        aj.aci(model, aj.Record(t, {"x": X}), cause="y", effect="x")
    ask(model, np.where((T == 2.5) | (T == 3), np.nan, X))


def test_inner_steps_too_coarse_to_simulate_warn():
    decay = Linear([[-1]], 1.0, "x")
    with pytest.warns(UserWarning, match="inner steps are 1 of.*shorter `step`"):
        aj.simulate(aj.Sampled(decay), t1=1e3, dt=100, key=KEY)
    close(aj.simulate(aj.Sampled(decay, step=0.04), t1=2e5, dt=100, key=KEY)["x"].var(), 0.5, 0.04)
