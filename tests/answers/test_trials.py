"""Lists of independent records."""

import jax
import numpy as np
import pytest

import acijax as aj
from acijax._execution.plan import trial_lengths

from ..lifelike import DenseRows, lifelike
from ..oracles import agree, close, slow
from ..test_execution import compilations

KEY = jax.random.key(0)
PAIR = aj.models.Linear([[-1, 1], [0, -0.5]], [0.4, 0.7], ("x", "y"))


def trials(model, dt, lengths):
    def one(key):
        return aj.simulate(model, t1=dt * max(lengths), dt=dt, key=key)

    batch = jax.device_get(jax.vmap(one)(jax.random.split(KEY, len(lengths))))
    return [
        aj.Record(dt * np.arange(n), {name: x[i, :n] for name, x in batch.values.items()})
        for i, n in enumerate(lengths)
    ]


@pytest.mark.slow
@pytest.mark.parametrize("lags", [0, 2])
def test_the_likelihood_is_the_sum_of_dense_ones(lags):
    model, _, question = lifelike(0, lags=lags)
    records = [lifelike(n, lags=lags, samples=n)[1] for n in (9, 20, 5)]
    exact = sum(DenseRows(model, x, **question).log_likelihood() for x in records)

    def total(model):
        return aj.log_likelihood(model, records, hidden=["y", "h"], prior=question["prior"])

    close(total(model), exact)
    agree(total, model)


@pytest.mark.parametrize(
    ("model", "dt", "method"),
    [
        (PAIR, 0.01, aj.Kalman()),
        slow(PAIR, 0.01, aj.KalmanBucy()),
        slow(PAIR, 0.01, aj.Grid(-3.0, 3.0, 121)),
        slow(PAIR, 0.01, aj.Ensemble(30, KEY, inflation=1.01)),
        slow(aj.Sampled(aj.models.Dyad(), noise={"x": 0.1}), 0.1, aj.Kalman()),
    ],
)
def test_padding_changes_no_methods_likelihood(model, dt, method):
    records = trials(model, dt, [30, 12, 21])
    each = [aj.log_likelihood(model, x, hidden="y", method=method) for x in records]
    close(aj.log_likelihood(model, records, hidden="y", method=method), sum(each))


@pytest.mark.slow
def test_fifty_trials_compile_once_and_are_fitted_and_diagnosed_together():
    truth = aj.Sampled(PAIR, noise={"x": 0.3})
    records, start = trials(truth, 0.5, range(20, 120, 2)), aj.Sampled(PAIR, noise={"x": 0.6})
    assert compilations(lambda: aj.log_likelihood(start, records, hidden="y")) <= 2
    fits = []

    def fit():
        fits.append(aj.fit(start, records, hidden="y", parameters="noise"))

    # The likelihood, its gradient, the smoother and three small helpers.
    assert compilations(fit) <= 6
    assert abs(fits[0].model.noise["x"] - 0.3) < 3 * fits[0].standard_errors["noise"]["x"] < 0.04
    right, wrong = (aj.diagnose(x, records, hidden="y") for x in (truth, start))
    assert right.passed and not wrong.passed and "these 50 records" in repr(right)
    assert abs(right.coverage["y"] - 0.95) < 0.02
    alone = aj.diagnose(truth, records[1], hidden="y").innovations["x"]
    np.testing.assert_allclose(right.innovations["x"][20:42], alone)
    assert len(aj.plot.diagnosis(wrong)) == 1


def test_one_long_record_does_not_make_all_the_others_long():
    assert trial_lengths([200, 150, 180], reused=False) == [200] * 3
    lengths = trial_lengths([100_000, *range(100, 150)], reused=False)
    assert len(set(lengths)) == 2 and sum(lengths) < 4.2 * 106_225


def test_an_error_names_its_record():
    records = trials(PAIR, 0.01, [30, 12, 21])
    broken = aj.Record(records[2].t, {"x": records[2]["x"].at[4].set(np.nan)})
    with pytest.raises(ValueError, match=r"In record 2 of .*'x' is not finite .*t = 0.04"):
        aj.log_likelihood(PAIR, [*records[:2], broken], hidden="y")
    assert np.isnan(aj.log_likelihood(PAIR, [*records[:2], broken], hidden="y", throw=False))
    with pytest.raises(ValueError, match="In record 1 of .* no series 'x'"):
        aj.diagnose(PAIR, [records[0], aj.Record([0, 1], {"w": [0, 0]})], hidden="y")
    sensed = aj.Sampled(PAIR, noise={"s": 0.1}, sensors={"s": lambda t, z: z[0]})
    differing = [aj.Record([0, 1], dict.fromkeys(names, [0, 0])) for names in ("s", "sx")]
    with pytest.raises(ValueError, match="In record 1 .*whether it has 'x'.* the same series"):
        aj.fit(sensed, differing, hidden="y", parameters="A")
    with pytest.raises(ValueError, match="empty list"):
        aj.log_likelihood(PAIR, [], hidden="y")
