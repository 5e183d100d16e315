"""Draws from the smoother, and forecasts. test_dense.py has the linear sampled models."""

import equinox as eqx
import jax
import numpy as np
import pytest

import acijax as aj

from ..lifelike import lifelike
from ..oracles import close

KEY = jax.random.key(0)


def test_a_plain_model_has_the_euler_posterior_and_its_forecast():
    A, h, draws = np.array([[-1, 1], [-0.5, -0.3]]), 0.05, 40_000
    model = aj.models.Linear(A, [0.5, 0.7], ("x", "y"))
    x = np.append(0.2 * np.sin(np.arange(7)), [np.nan] * 3)
    paths = aj.sample_paths(
        model, aj.Record(h * np.arange(10), {"x": x}), hidden="y", key=KEY, draws=draws
    )
    # Every row as a sum of independent normals, and then conditioned on the samples of x.
    loads = [0.1**0.5 * np.eye(2, 20)]
    for j in range(1, 10):
        loads.append(
            loads[-1] + h * A @ loads[-1] + h**0.5 * np.diag([0.5, 0.7]) @ np.eye(2, 20, 2 * j)
        )
    load, seen = np.concatenate(loads), np.arange(0, 14, 2)
    gain = load @ np.linalg.pinv(load[seen])
    mean, cov = gain @ x[:7], (load - gain @ load[seen]) @ load.T
    z, std = (
        np.stack([paths["x"], paths["y"]], -1).reshape(draws, -1),
        np.sqrt(abs(np.diag(cov))) + 1e-6,
    )
    assert np.abs((z.mean(0) - mean) / std).max() < 4.5 / draws**0.5
    assert np.abs((np.cov(z.T) - cov) / np.outer(std, std)).max() < 4.5 * (2 / draws) ** 0.5


@pytest.mark.slow
def test_a_nonlinear_forecast_follows_the_model_and_not_a_gaussian(optimised):
    model, x = aj.models.Dyad(), np.array([0.2, 0.5, *[np.nan] * 8])
    record = aj.Record(0.25 * np.arange(10), {"x": x})
    paths = aj.sample_paths(aj.Sampled(model), record, hidden="y", key=KEY, draws=20_000)

    def onward(key, start):
        return aj.simulate(model, t1=2.0, dt=0.002, key=key, z0=start)["x"][-1]

    starts = np.stack([paths["x"][:, 1], paths["y"][:, 1]], 1)
    exact, levels = jax.vmap(onward)(jax.random.split(KEY, 20_000), starts), [0.05, 0.5, 0.95]
    close(np.quantile(paths["x"][:, -1], levels), np.quantile(exact, levels), 0.04)
    traced = eqx.filter_jit(aj.sample_paths)(
        aj.Sampled(model), record, hidden="y", key=KEY, draws=3
    )
    close(traced["x"], paths["x"][:3])


@pytest.mark.slow
def test_other_inputs_change_only_what_follows_and_by_the_models_response():
    model, record, question = lifelike(0, lags=1, samples=8)
    values = record.values | {x: record[x].at[4:].set(np.nan) for x in question["effect"]}
    off = values | {"heater": record["heater"].at[5:].set(0)}
    as_was, without = (
        aj.sample_paths(model, aj.Record(record.t, x), hidden=["y", "h"], key=KEY, draws=5)
        for x in (values, off)
    )
    change = np.stack([as_was[x] - without[x] for x in model.variables], -1)
    first = model.model.B[:, 1] * record["heater"][5]
    second = model.model.A[0] @ first + model.model.B[:, 1] * record["heater"][6]
    close(change, np.broadcast_to([*np.zeros((6, 4)), first, second], change.shape))


def test_bad_input_is_named():
    model, record = aj.models.Dyad(), aj.Record(0.001 * np.arange(4), {"x": [1, np.nan, 1, np.nan]})
    with pytest.raises(ValueError, match="`draws` must be a whole number"):
        aj.sample_paths(model, record, hidden="y", key=KEY, draws=0)
    with pytest.raises(ValueError, match=r"Ensemble cannot draw paths. Use `Kalman\(\)`"):
        aj.sample_paths(model, record, hidden="y", key=KEY, draws=2, method=aj.Ensemble(9, KEY))
    with pytest.raises(ValueError, match="'x' is not finite .* at sample 1"):
        aj.sample_paths(model, record, hidden="y", key=KEY, draws=2)


@pytest.mark.slow
def test_coarse_rows_in_a_plain_forecast_are_warned_of():
    model = aj.models.Linear([[-1, 1], [0, -1]], 1.0, ("x", "y"))
    record = aj.Record([0, 0.01, 0.02, 1.5, 3], {"x": [0, 0.1, 0, np.nan, np.nan]})
    with pytest.warns(UserWarning, match="forecast's steps are too coarse"):
        aj.sample_paths(model, record, hidden="y", key=KEY, draws=2)
