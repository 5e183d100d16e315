"""Means over periods of several rows, beside series that have a value in each."""

import jax
import numpy as np
import pytest

import acijax as aj
from acijax._inputs.record import with_spans

from ...oracles import close, slow
from ...sampled_oracle import Affine, DenseSamples, Seasonal, sampled_problem

# The third period is left out, and the last runs past the record's end.
STARTS, LENGTHS = [1, 5, 12, 13, 20, 26], [4, 3, 1, 7, 6, 9]


def with_periods(**options):
    model, record, question = sampled_problem(1, k=2, l=1, **options)
    x, spans = np.full(30, np.nan), np.zeros(30)
    x[STARTS], spans[STARTS] = np.sin(STARTS), LENGTHS
    return model, with_spans(record.replace({"x1": x}), {"x1": spans}), question


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        (dict(kind=Affine), 1e-9),
        slow(dict(kind=Affine, noisy=2, averaged=2), 1e-9),
        slow(dict(kind=Affine, noisy=0, gaps=0), 1e-9),
        slow(dict(kind=Seasonal), 1e-6),
    ],
)
def test_they_match_dense_conditioning(options, tolerance):
    model, record, question = with_periods(**options)
    dense = DenseSamples(model, record, **question, spans=record._spans)
    result = aj.aci(model, record, **question)
    close(result.value, dense.table()[:, 0], tolerance)
    close(result.smoother.mean, dense.path(30)[0], tolerance)
    likelihood = aj.log_likelihood(model, record, hidden="y0", prior=question["prior"])
    close(likelihood, dense.log_likelihood(), tolerance)


@pytest.mark.slow
def test_their_result_has_ranges_and_a_file(tmp_path):
    model, record, question = with_periods()
    result = aj.aci(model, record, **question)
    close(jax.jit(lambda x: aj.aci(model, x, **question).value)(record), result.value)
    result.save(tmp_path / "aci.nc")
    close(aj.cir(aj.load_result(tmp_path / "aci.nc")).objective, aj.cir(result).objective)


@pytest.mark.slow
def test_forcing_goes_through_the_middle_of_each_period():
    """u rises steadily, so its means fix its path, and ACI is that of the path itself."""
    model = aj.models.Linear([[-1, 1, 1], [0, -1, 0], [0, 0, 0]], [0.5, 1, 0], ("x", "y", "u"))
    t, means, spans = np.arange(81) / 4, np.full(81, np.nan), np.full(81, 4.0)
    means[::4] = t[::4] + 0.5
    x, question = t + np.sin(3 * t), dict(cause="y", effect="x")
    exact = aj.aci(aj.Sampled(model), aj.Record(t, {"x": x, "u": t}), **question)
    record = with_spans(aj.Record(t, {"x": x, "u": means}), {"u": spans})
    found = aj.aci(aj.Sampled(model, averaged="u"), record, **question)
    close(found.smoother.mean[30:50], exact.smoother.mean[30:50], 1e-4)


def test_what_cannot_take_them_says_so():
    model, record, question = with_periods()
    with pytest.raises(ValueError, match="'x1' .* has no period of its own"):
        aj.aci(model, record.replace({"x1": np.ones(30)}), **question)
    with pytest.raises(ValueError, match="'x1' are over several rows. Use `Kalman"):
        aj.aci(model, record, **question, method=aj.Particles(200, jax.random.key(0)))
    with pytest.raises(ValueError, match="'x1' are over several rows. Call `aci`"):
        aj.Stream(model, **question, lag=3).update(record)
