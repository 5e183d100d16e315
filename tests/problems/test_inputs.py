"""Series that force a model."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import acijax as aj

from ..oracles import Dense, close, custom, slow, streamed

KEY, ASK = jax.random.key(0), dict(cause="y", effect="x", prior=aj.Gaussian(0.0, 0.2), hidden=())
T = 0.01 * np.arange(60)
RECORD = aj.Record(T, {"x": 0.1 * np.sin(9 * T), "P": np.cos(3 * T)})


class Heated(aj.Model):
    variables, inputs = ("x", "y"), ("P",)

    def drift(self, t, z, u):
        return jnp.array([(1 + u[0]) * z[1] - z[0], u[0] ** 2 - z[1]])

    def diffusion(self, t, z, u):
        return jnp.array([1 + u[0] / 2, 1.0])


# The same equations, with the input written in as a function of time.
BY_TIME = custom(
    lambda t, x, y: Heated().drift(t, jnp.array([x, y]), jnp.cos(3 * t)[None]),
    lambda t, x, y: Heated().diffusion(t, None, jnp.cos(3 * t)[None]),
)


def test_a_plain_model_matches_dense_conditioning():
    exact = Dense(BY_TIME, RECORD, **ASK).table()[:, 0]
    close(aj.aci(Heated(), RECORD, **ASK).value, exact)
    close(streamed(Heated(), RECORD, 59, **ASK).value, exact)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [aj.KalmanBucy(), aj.Grid(-4.0, 4.0, 121), aj.Ensemble(20, KEY)], ids=type
)
def test_every_method_takes_inputs(method):
    forced, timed = (aj.aci(x, RECORD, **ASK, method=method) for x in (Heated(), BY_TIME))
    close(forced.value, timed.value)
    close(aj.cir(forced).objective, aj.cir(timed).objective, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("held", [False, True])
def test_an_input_may_enter_a_sampled_model_in_any_way(held):
    t, P = np.arange(8.0), np.array([0, 1, 0.5, -0.5, 1, 0, 0, 1])
    record = aj.Record(t, {"x": np.sin(t), "P": P})
    # Rows with nothing but the input, between which the path is as good as constant.
    fine = np.linspace(0, 7, 7 * 400 + 1)
    middles = fine + (fine[1] / 2)
    u = P[np.minimum(middles.astype(int), 7)] if held else np.interp(middles, t, P)
    x = np.where(np.arange(len(fine)) % 400, np.nan, np.sin(fine))
    steps = aj.aci(aj.Sampled(Heated(), averaged="P"), aj.Record(fine, {"x": x, "P": u}), **ASK)
    result = aj.aci(aj.Sampled(Heated(), averaged="P" if held else ()), record, **ASK)
    close(result.value, steps.value[::400], 1e-9 if held else 1e-5)


class Tank(aj.Model):
    variables, inputs = ("level",), ("flow",)
    units, scales, time_unit = {"flow": "l/s", "level": "m"}, {"flow": 10.0}, "1 day"

    def drift(self, t, z, u):
        return u

    def diffusion(self, t, z, u):
        return jnp.zeros(1)


@pytest.mark.parametrize(("averaged", "levels"), [((), [0, 1, 3]), slow("flow", [0, 0, 2])])
def test_simulate_interpolates_or_holds_inputs_in_their_units(averaged, levels):
    table = pd.DataFrame({"Flow": [0.0, 20, 20]}, pd.date_range("2020-01-01", periods=3))
    model, inputs = aj.Sampled(Tank(), averaged=averaged, step=1e-4), aj.Record.from_pandas(table)
    record = aj.simulate(model, t1=2.0, dt=1.0, key=KEY, inputs=inputs)
    close(record["level"], levels, 2e-4)
    assert (record.to_pandas().index == table.index).all()
    close(record.to_pandas()["flow"], table["Flow"])


def test_a_gap_is_refused_by_its_time_and_can_be_filled():
    gappy = aj.Record(T, RECORD.values | {"P": RECORD["P"].at[7:9].set(np.nan)})
    stream = aj.Stream(Heated(), **ASK, lag=2)
    for call in (
        lambda: aj.aci(Heated(), gappy, **ASK),
        lambda: aj.simulate(Heated(), t1=0.5, dt=0.01, key=KEY, inputs=gappy),
        lambda: stream.update(gappy),
    ):
        with pytest.raises(ValueError, match=r"'P' has a gap.*t = 0\.07.*fill_gaps\('P'\)"):
            call()
    P = np.asarray(RECORD["P"])
    close(gappy.fill_gaps("P")["P"][6:10], np.linspace(P[6], P[9], 4))
    close(gappy.fill_gaps("P", hold=True)["P"][6:10], P[[6, 6, 6, 9]])
    assert aj.aci(Heated(), gappy.fill_gaps("P"), **ASK).ok


class Forgetful(Heated):
    def diffusion(self, t, z):
        return jnp.ones(2)


class Undeclared(Heated):
    inputs = ()


class Twice(Heated):
    inputs = ("x",)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: aj.aci(Heated(), aj.Record(T, {"x": T}), **ASK), "no series 'P'.*as an input"),
        (lambda: aj.aci(Twice(), RECORD, **ASK), "'x' both as an input and as a variable"),
        (lambda: aj.aci(Forgetful(), RECORD, **ASK), r"diffusion must take .*\(self, t, z, u\)"),
        (lambda: aj.aci(Undeclared(), RECORD, **ASK), r"drift must take .*`inputs = "),
        (lambda: aj.aci(Heated(), RECORD, cause="P", effect="x"), "no posterior.*`sample_paths`"),
        (lambda: aj.log_likelihood(Heated(), RECORD, hidden="y", given="P"), "out of `given`"),
        (lambda: aj.Sampled(Heated(), noise={"P": 0.1}), "input is taken as exact"),
        (lambda: aj.simulate(Heated(), t1=1, dt=0.1, key=KEY), "Pass a record of them"),
        (lambda: aj.simulate(Heated(), t1=1, dt=0.1, key=KEY, inputs=RECORD), "does not cover"),
        (lambda: aj.simulate(BY_TIME, t1=1, dt=0.1, key=KEY, inputs=RECORD), "names no `inputs`"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_model_may_still_call_an_array_its_inputs():
    class Tabulated(aj.Model):
        variables = ("x", "y")
        inputs: jax.Array
        gain: float = eqx.field(static=True)

        def drift(self, t, z):
            return jnp.array([self.gain * z[1], self.inputs[0] - z[1]])

        def diffusion(self, t, z):
            return jnp.ones(2)

    model = Tabulated(jnp.ones(3), 2.0)
    close(aj.aci(model, RECORD, **ASK).value, Dense(model, RECORD, **ASK).table()[:, 0])


class House(aj.Model):
    variables, inputs = ("wall", "T_int"), ("T_ext", "P")
    Ro: jax.Array = aj.parameter(17.593 * 2, lower=0.0)
    Ri: jax.Array = aj.parameter(1.984 / 2, lower=0.0)
    Cw: jax.Array = aj.parameter(4.070 / 2, lower=0.0)
    Ci: jax.Array = aj.parameter(0.4547 * 2, lower=0.0)
    sigma: jax.Array = aj.parameter(0.1064 * 2, lower=0.0)

    def drift(self, t, z, u):
        (wall, room), (outside, power) = z, u
        into_wall = (room - wall) / self.Ri
        return jnp.array(
            [((outside - wall) / self.Ro + into_wall) / self.Cw, (power - into_wall) / self.Ci]
        )

    def diffusion(self, t, z, u):
        return jnp.array([self.sigma, 0.0])


@pytest.mark.slow
@pytest.mark.parametrize("flip", [False, True])
def test_the_test_house_has_pysips_parameters(shared, flip):
    table = pd.read_csv(shared / "real/armadillo.csv")[:-1]
    series = {"T_ext": table.T_ext, "P": table.P_hea / 1000, "T_int": table.T_int}
    published = dict(Ro=17.593, Ri=1.984, Cw=4.070, Ci=0.4547, sigma=0.1064)
    start = {x: y**2 / getattr(House(), x) for x, y in published.items()} if flip else {}
    model = aj.Sampled(House(**start), noise={"T_int": 0.0343 * (2 if flip else 0.5)})
    with pytest.warns(UserWarning, match="start is taken from the data"):
        fitted = aj.fit(
            model,
            aj.Record(table.Time / 3600, series),
            hidden="wall",
            parameters=[*published, "noise"],
        )
    estimates = [*(getattr(fitted.model.model, x) for x in published), fitted.model.noise["T_int"]]
    np.testing.assert_allclose(estimates, [*published.values(), 0.0343], rtol=0.02)


def test_replacing_a_series_keeps_the_dates():
    table = pd.DataFrame({"Flow": [0.0, 20, 20]}, pd.date_range("2020-01-01", periods=3))
    changed = aj.Record.from_pandas(table).replace({"flow": [1, 2, 3]})
    close(changed.to_model_units(Tank())["flow"], [0.1, 0.2, 0.3])
    close(changed.to_model_units(Tank()).t, [0, 1, 2])
    with pytest.raises(ValueError, match="one value for each time"):
        changed.replace({"flow": [1, 2]})


def test_a_decorated_drift_is_called_as_it_is():
    def unpacked(method):
        @functools.wraps(method)
        def wrapper(self, t, z):
            return method(self, t, *z)

        return wrapper

    class Decorated(type(BY_TIME)):
        @unpacked
        def drift(self, t, x, y):
            return BY_TIME.drift(t, jnp.array([x, y]))

    close(aj.aci(Decorated(), RECORD, **ASK).value, Dense(BY_TIME, RECORD, **ASK).table()[:, 0])
