"""ACI given the hidden variables, for a plain model. test_dense.py has the other kinds."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import acijax as aj

from ..oracles import Dense, close, custom, random_problem, ranges_from_table, streamed

KEY, ASK = jax.random.key(0), dict(cause="y", effect="x", hidden="h")
DRIVEN = aj.models.Linear([[-1, 0, 2], [0, -1, 2], [0, 0, -0.3]], [0.5, 0.2, 1.0], ("x", "y", "h"))


@pytest.fixture(scope="module")
def path():
    return aj.simulate(DRIVEN, t1=2.0, dt=0.01, key=KEY)


def adjusted_table(model, record, question):
    """By the definition: that of the cause and the hidden variables, less that of the latter."""
    cause, hidden, prior = question["cause"], question["hidden"], question["prior"]
    order = np.roll(np.arange(len(prior.mean)), -len(cause))
    swapped = aj.Gaussian(prior.mean[order], prior.cov[order][:, order])
    joint = question | dict(cause=cause + hidden, hidden=[])
    alone = question | dict(cause=hidden, hidden=cause, prior=swapped)
    return Dense(model, record, **joint).table() - Dense(model, record, **alone).table()


@pytest.mark.slow
@pytest.mark.parametrize(("l", "causes"), [(3, 1), (4, 2), (8, 1)])
def test_it_matches_its_definition_through_lags_ranges_and_a_stream(l, causes):
    model, record, question = random_problem(0, l=l, causes=causes)
    table, last = adjusted_table(model, record, question), len(record.t) - 1
    result = aj.aci(model, record, **question, adjust=True)
    close(aj.lag_divergence(result, range(last + 1), max_lag=last), table)
    close(aj.cir(result, rtol=0).objective, ranges_from_table(table, record.t)["objective"], 1e-7)
    close(result.smoother.cov, aj.aci(model, record, **question).smoother.cov)
    close(streamed(model, record, last, **question, adjust=True).value, table[:, 0])


def test_a_common_driver_is_warned_of_and_adjusted_away(path):
    with pytest.warns(UserWarning, match="No path leads from 'y' to 'x'.*`adjust=True`"):
        assert aj.aci(DRIVEN, path, **ASK).value.mean() > 0.01
    assert aj.aci(DRIVEN, path, **ASK, adjust=True).value.max() < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize(
    ("x", "h", "warned"),
    [
        (lambda y, h, w: h, lambda y: y, False),  # through the hidden variable
        (lambda y, h, w: h + 0 * y, lambda y: 0 * y, True),  # a coupling that is zero
        (lambda y, h, w: h + w, lambda y: 0, True),  # only through a non-target
    ],
)
def test_only_a_missing_path_is_warned_of(path, x, h, warned):
    model = custom(
        lambda t, *z: [x(*z[1:]), z[2] - z[1], h(z[1]) - z[2], z[1]], lambda *_: [1.0] * 4, "xyhw"
    )
    record = aj.Record(path.t, {"x": path["x"], "w": path["y"]})
    with warnings.catch_warnings(record=True, action="always") as caught:
        aj.aci(model, record, **ASK)
    assert any("No path" in str(x.message) for x in caught) == warned
    assert (aj.aci(model, record, **ASK, adjust=True).value.max() < 1e-10) == warned


@pytest.mark.slow
def test_other_methods_divergences_and_networks_adjust_too(path, tmp_path):
    model = aj.models.Linear(DRIVEN.A.at[0, 1].set(2.0), [0.5, 1.0, 1.0], DRIVEN.variables)
    exact = aj.aci(model, path, **ASK, adjust=True)
    for method in (aj.KalmanBucy(), aj.Ensemble(4000, KEY)):
        result = aj.aci(model, path, **ASK, adjust=True, method=method)
        assert np.linalg.norm(result.value - exact.value) < 0.15 * np.linalg.norm(exact.value)
        assert abs(aj.cir(result).objective.mean() / aj.cir(exact).objective.mean() - 1) < 0.15
    hellinger = aj.aci(DRIVEN, path, **ASK, adjust=True, divergence=aj.Hellinger())
    assert jnp.abs(hellinger.value).max() < 1e-10
    aj.network(model, path, hidden="h", adjust=True).save(tmp_path / "network.csv")
    network = aj.load_result(tmp_path / "network.csv")
    close(network.links["y", "x"], exact.value)
    assert "adjusted" in repr(network) and network.links["x", "y"].max() < 1e-10


def test_adjust_takes_no_names(path):
    with pytest.raises(ValueError, match="`adjust` must be True or False"):
        aj.aci(DRIVEN, path, **ASK, adjust="h")
