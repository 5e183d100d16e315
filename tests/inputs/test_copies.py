"""Nothing shares memory with an array that its caller may go on to edit."""

import jax
import numpy as np
import pandas as pd
import pytest

import acijax as aj


def aligned(values, dtype):
    """On a CPU, JAX takes over an array that is aligned to 64 bytes rather than copy it."""
    values = np.asarray(values, dtype)
    room = np.empty(values.nbytes + 64, np.uint8)
    start = -room.ctypes.data % 64
    array = room[start : start + values.nbytes].view(dtype).reshape(values.shape)
    array[...] = values
    return array


BUILDERS = {
    "record": lambda x, A: aj.Record(x, {"x": x}),
    "table": lambda x, A: aj.Record.from_pandas(pd.DataFrame({"t": x, "x": x}, copy=False)),
    "model": lambda x, A: aj.models.Linear(A, x[:2], ("x", "y")),
    "parameter": lambda x, A: aj.models.Dyad(gamma=x),
    "noise": lambda x, A: aj.Sampled(aj.models.Dyad(), noise={"x": x}),
    "gaussian": lambda x, A: aj.Gaussian(x[:2], A),
    "method": lambda x, A: (
        aj.Kalman(x),
        aj.Ensemble(9, jax.random.PRNGKey(0), localization=A).localization,
    ),
}


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("kind", BUILDERS)
def test_a_later_edit_changes_nothing(kind, x64):
    dtype = np.float64 if x64 else np.float32
    x, A = aligned(1 + np.arange(64), dtype), aligned(np.eye(2), dtype)
    with jax.enable_x64(x64):
        built = BUILDERS[kind](x, A)
    before = jax.tree.map(np.array, built)
    x += 5
    A += 5
    jax.tree.map(np.testing.assert_array_equal, built, before)


def test_nor_does_it_change_a_streams_output_or_a_results_parameters():
    class Plain(aj.models.Dyad):
        weights: np.ndarray = None

    t, weights = aligned(0.01 * np.arange(64), float), aligned([1, 2], float)
    model = Plain(weights=weights)
    _, output = aj.Stream(model, cause="y", effect="x", lag=2).update(t, {"x": 1 + t})
    result = aj.aci(model, aj.Record(t, {"x": 1 + t}), cause="y", effect="x")
    t += 5
    weights += 5
    assert output.t[0] == result.t[0] == 0
    assert '"weights": [1.0, 2.0]' in result.to_xarray().attrs["acijax"]
