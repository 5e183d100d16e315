"""Bad input names its cause and a remedy."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import acijax as aj

from ..oracles import close, custom, slow

T = 0.005 * np.arange(50)
X = 1 + 0.1 * np.sin(40 * T)
RECORD = aj.Record(T, {"x": X, "y": X})
DYAD = aj.models.Dyad()


def ask(model=DYAD, record=RECORD, **keywords):
    return aj.aci(model, record, **{"cause": "y", "effect": "x"} | keywords)


def spoiled(value):
    return aj.Record(T, {"x": np.where(np.arange(50) == 7, value, X)})


CASES = {
    r"'T_c'.*Did you mean 'T_C'": lambda: ask(aj.models.ENSO(), cause="T_c"),
    r"'x' is in both `cause` and `effect`": lambda: ask(cause="x"),
    r"'y' is in both `cause` and `hidden`": lambda: ask(hidden="y"),
    r"names 'y' twice": lambda: ask(cause=["y", "y"]),
    r"`effect` is empty": lambda: ask(effect=[]),
    r"no series 'x'": lambda: ask(record=aj.Record(T, {"y": X})),
    r"no series 'u'.*`hidden`": lambda: ask(aj.models.ENSO(), cause="tau", effect="T_E"),
    r"'x' is not finite.*sample 7 \(t = 0.035\)": lambda: ask(record=spoiled(np.nan)),
    r"'x' is not finite.*sample 7": lambda: ask(record=spoiled(-np.inf)),
    r"sample 2 \(t = 1\) repeats": lambda: aj.Record([0, 1, 1], {"x": [1, 2, 3]}),
    r"sample 2 \(t = 0.5\) goes backward": lambda: aj.Record([0, 1, 0.5], {"x": [1, 2, 3]}),
    r"time of sample 1 is nan": lambda: aj.Record([0, np.nan], {"x": [1, 2]}),
    r"'x' has shape \(2,\), but there are 3": lambda: aj.Record([0, 1, 2], {"x": [1, 2]}),
    r"at least two samples": lambda: aj.Record([0], {"x": [1]}),
    r"'x' must hold real numbers": lambda: aj.Record([0, 1], {"x": ["a", "b"]}),
    r"drift returned shape \(1,\)": lambda: ask(custom(drift=lambda t, x, y: [x])),
    r"diffusion returned shape \(\)": lambda: ask(custom(diffusion=lambda t, x, y: 1.0)),
    r"drift of 'y' is not affine in 'x'.*linearize_at.*Grid.*Ensemble": lambda: ask(
        cause="x", effect="y"
    ),
    r"drift of 'x' is not affine.*sample 21": lambda: ask(
        custom(drift=lambda t, x, y: [y + (t > 0.1) * jnp.floor(y * 1e3 + 0.5), -y])
    ),
    r"noise of 'y' depends on 'y'": lambda: ask(custom(diffusion=lambda t, x, y: [1, 1 + y])),
    r"diffusion of 'x' is not finite": lambda: ask(custom(drift=lambda t, x, y: [1 / y, -y])),
    r"effect 'x' is singular at sample 0": lambda: ask(aj.models.Dyad(sigma_x=0)),
    r"effect 'b' is singular": lambda: ask(
        aj.models.Linear(np.ones((3, 3)), [[0.1, 0.3], [0.3, 0.9], [1, 0]], ("a", "b", "y")),
        aj.Record(T, {"a": X, "b": X}),
        effect=["a", "b"],
    ),
    r"parameter 'gamma' is NaN": lambda: ask(aj.models.Dyad(gamma=np.nan)),
    r"prior of 'y'.*positive definite": lambda: ask(prior=aj.Gaussian(0, -1)),
    r"`prior` must be one `Gaussian`": lambda: ask(prior=aj.Gaussian(np.zeros(3), 1)),
    r"negative.*sample 1 \(t = 0.005\).*Kalman\(\)": lambda: ask(
        prior=aj.Gaussian(0, 100), method=aj.KalmanBucy()
    ),
    r"`linearize_at` must be a number": lambda: ask(method=aj.Kalman(linearize_at=[0, 0])),
    r"method object": lambda: ask(method="kalman"),
    r"`Dyad\(\)`, not its class": lambda: ask(aj.models.Dyad),
    r"Expected an `acijax.Record`": lambda: ask(record={"x": X}),
    r"`rtol` must be": lambda: aj.cir(ask(), rtol=-1),
    r"`thresholds` must be": lambda: aj.cir(ask(), thresholds=[np.nan]),
    r"`max_lag` must be a whole number": lambda: aj.cir(ask(), max_lag=0.5),
    r"`indices` holds 50": lambda: aj.lag_divergence(ask(), [50], max_lag=1),
    r"sample numbers, not times": lambda: aj.lag_divergence(ask(), [0.1], max_lag=1),
    r"`lag` must be": lambda: aj.lagged_smoother(ask(), -1),
    r"result of `aci`": lambda: aj.cir(RECORD),
}


@pytest.mark.parametrize("message", CASES)
def test_bad_input_is_named(message):
    with pytest.raises(ValueError, match=message):
        CASES[message]()


def test_the_causes_series_is_never_read():
    blind = aj.Record(T, {"x": X, "y": np.full(50, np.nan)})
    close(ask(record=blind).value, ask().value, 0)


def test_integers_and_lists_work():
    model, t, x = (aj.models.Linear([[0, 0.01], [0, -0.01]], 1, ("x", "y")), [0, 1, 3], [2, 5, 4])
    found = ask(model, aj.Record(t, {"x": x}))
    close(
        found.value, ask(model, aj.Record(np.array(t, float), {"x": jnp.array(x, float)})).value, 0
    )
    assert found.value[0] > 0


def test_traced_faults_raise_when_used():
    value = eqx.filter_jit(lambda record: ask(record=record).value)
    with pytest.raises(eqx.EquinoxRuntimeError, match="'x' is not finite"):
        value(spoiled(np.nan))


def test_throw_false_reports_each_member():
    def member(x):
        result = ask(record=aj.Record(T, {"x": x}), throw=False)
        return result, aj.cir(result)

    result, ranges = jax.vmap(member)(jnp.stack([X, spoiled(np.nan)["x"]]))
    assert result.ok.tolist() == ranges.ok.tolist() == [True, False]
    close(result.value[0], ask().value)
    assert np.isnan(result.value[1]).all() and np.isnan(ranges.objective[1]).all()


def test_a_coarse_step_warns(dyad):
    model, record, _ = dyad
    ask(model, record.resample(0.01))
    with pytest.warns(UserWarning, match="too coarse.*Sampled"):
        ask(model, record.resample(0.05))


@pytest.mark.parametrize("offset", [1e5, slow(1e9)])  # the second leaves no change at all
def test_an_offset_that_float32_cannot_resolve_warns(offset):
    with jax.enable_x64(False), pytest.warns(UserWarning, match="'x' is too far from zero"):
        ask(custom(lambda t, x, y: [y, -y]), aj.Record(T, {"x": X + offset}))


def test_noisy_float32_times_warn():
    with pytest.warns(UserWarning, match="float32 times"):
        aj.Record(np.float32(15_000 + T), {"x": X})
