"""The default prior in physical units, and any prior that the record contradicts."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import solve_continuous_lyapunov

import acijax as aj

from ..oracles import agree, close, custom, slow, streamed

FROM_DATA, CONTRADICTED = "start is taken from the data", "contradicts the prior"
ASK, KEY = dict(cause="wall", effect="air"), jax.random.key(0)


class Room(aj.Model):
    """The air follows a wall, which follows the air and the outdoors. The air's series is its
    temperature less `zero`."""

    variables = ("air", "wall")
    rate: jax.Array = aj.parameter(0.5, lower=0.0)
    outdoors: jax.Array = aj.parameter(20.0)
    zero: jax.Array = aj.parameter(0.0)

    def drift(self, t, z):
        air, wall = z[0] + self.zero, z[1]
        return jnp.array(
            [self.rate * (wall - air), 0.1 * (air - wall) + 0.05 * (self.outdoors - wall)]
        )

    def diffusion(self, t, z):
        return jnp.array([0.2, 0.2])


def air_of(model, dt, samples=400):
    room = model.model if isinstance(model, aj.Sampled) else model
    start = [room.outdoors - room.zero, room.outdoors]
    path = aj.simulate(model, t1=dt * (samples - 1), dt=dt, z0=start, key=KEY)
    return aj.Record(path.t, {"air": path["air"]})


def test_the_hidden_start_is_stationary_given_the_first_sample():
    record = air_of(Room(), 0.1, 2000)
    with pytest.warns(UserWarning, match=FROM_DATA) as caught:
        result = aj.aci(Room(), record, **ASK)
    assert [x.filename for x in caught] == [__file__]
    air = np.asarray(record["air"])
    own = solve_continuous_lyapunov([[-0.15]], [[-0.04]])[0, 0]
    close(result.filter.mean[0, 0], (0.1 * air[0] + 0.05 * 20) / 0.15, 1e-6)
    close(result.filter.cov[0, 0, 0], own + (0.1 / 0.15) ** 2 * air.var(), 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("outdoors", "x64"), [(20.0, True), (293.0, False)])
def test_a_fit_in_physical_units_is_that_of_a_fair_prior(outdoors, x64):
    with jax.enable_x64(x64):
        model = aj.Sampled(Room(outdoors=outdoors), noise={"air": 0.03})
        record, ask = air_of(model, 0.5, 2000), dict(hidden="wall", parameters="rate")
        fair = aj.fit(model, record, **ask, prior=aj.Gaussian(np.full(2, outdoors), 1.0))
        with pytest.warns(UserWarning, match=FROM_DATA) as caught:
            fitted = aj.fit(model, record, **ask)
    error = fair.standard_errors["rate"]
    assert len(caught) == 1 and abs(fair.model.model.rate - 0.5) < 3 * error
    assert abs(fitted.model.model.rate - fair.model.model.rate) < 0.3 * error


@pytest.mark.slow
@pytest.mark.filterwarnings(f"ignore:.*{FROM_DATA}")
@pytest.mark.parametrize("outdoors", [0.5, 20.0])
def test_a_traced_call_makes_the_same_choice_and_has_its_gradient(outdoors):
    model = aj.Sampled(Room(outdoors=outdoors), noise={"air": 0.03})
    record = air_of(model, 0.5, 60)
    close(eqx.filter_jit(aj.aci)(model, record, **ASK).value, aj.aci(model, record, **ASK).value)
    agree(lambda both: aj.log_likelihood(both[0], record, hidden="wall"), (model,))


def test_nothing_changes_where_the_default_suits_the_unobserved_variables():
    """An exact series is far from zero, but the hidden one is not."""
    model, t = custom(lambda t, x, y: [y + 300 - x, -y]), 0.02 * np.arange(200)
    record, ask = aj.Record(t, {"x": 300 + 0.1 * np.sin(9 * t)}), dict(cause="y", effect="x")
    stated = aj.aci(model, record, **ask, prior=aj.Gaussian(0, 1))
    close(aj.aci(model, record, **ask).value, stated.value, 1e-14)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("drift", "level"),
    [
        (lambda t, x, y: [y - x, 10 * (1 - (y / 300) ** 4)], 300),  # no slope at zero
        (lambda t, x, y: [y - x, -30 * jnp.log(y / 300)], 300),  # undefined there
        (lambda t, x, y: [y / 1000 - x, 0.1 * (3e5 - y)], 3e5),  # in other units
        (lambda t, x, y: [y - x, 0 * y], 300),  # with no stationary law
    ],
)
def test_the_start_is_found_for_other_kinds_of_model(drift, level):
    model = aj.Sampled(custom(drift), noise={"x": 0.1})
    path = aj.simulate(model, t1=20.0, dt=0.2, z0=[300, level], key=KEY)
    with pytest.warns(UserWarning, match=FROM_DATA):
        result = aj.aci(model, path, cause="y", effect="x")
    for moments in (result.filter, result.smoother):
        assert (np.abs(moments.mean[:, 0] - path["y"]) < 4 * moments.std[:, 0]).all()


def test_a_stream_starts_from_its_first_sample():
    record = air_of(Room(), 0.1, 40)
    with pytest.warns(UserWarning, match=FROM_DATA):
        lagged = streamed(Room(), record, 5, **ASK)
    own = 0.04 / 0.3 + (0.1 / 0.15) ** 2
    close(lagged.value, streamed(Room(), record, 5, **ASK, prior=aj.Gaussian(20, own)).value, 5e-3)


@pytest.mark.filterwarnings("ignore:.*(did not converge|at a bound)")
@pytest.mark.parametrize("call", ["aci", slow("diagnose"), slow("fit")])
@pytest.mark.parametrize("prior", [None, aj.Gaussian(10, 1)], ids=["default", "stated"])
def test_a_contradicted_prior_of_a_hidden_variable_warns(call, prior):
    """The series is an anomaly, so only the model knows that the wall is near 20."""
    model = Room(zero=20.0)
    record = air_of(model, 0.1, 2000)
    ask = {
        "aci": ASK,
        "diagnose": dict(hidden="wall"),
        "fit": dict(hidden="wall", parameters="rate"),
    }
    with pytest.warns(UserWarning, match=f"{CONTRADICTED}.*'wall'"):
        getattr(aj, call)(model, record, **ask[call], prior=prior)
    getattr(aj, call)(model, record, **ask[call], prior=aj.Gaussian(20, 1))


@pytest.mark.slow
def test_a_fit_is_freed_of_a_default_prior_that_would_cut_the_wall_off():
    model, ask = Room(zero=20.0), dict(hidden="wall", parameters="rate")
    record = air_of(model, 0.1, 2000)
    fair = aj.fit(model, record, **ask, prior=aj.Gaussian(20, 1))
    with pytest.warns(UserWarning, match="took the start from the data"):
        fitted = aj.fit(model, record, **ask)
    assert abs(fitted.model.rate - fair.model.rate) < 0.5 * fair.standard_errors["rate"]


def test_so_does_that_of_a_noisy_series():
    model = aj.Sampled(Room(), noise={"air": 0.03})
    record, prior = air_of(model, 0.5, 20), aj.Gaussian([12.0, 20.0], 1.0)
    with pytest.warns(UserWarning, match=f"{CONTRADICTED}.*'air' (7.9|8)"):
        aj.log_likelihood(model, record, hidden="wall", prior=prior)
