"""Inputs, sensors, lags, errors and gaps together, against dense conditioning."""

import equinox as eqx
import jax
import numpy as np
import pytest

import acijax as aj

from ..lifelike import NAMES, DenseRows, lifelike
from ..oracles import agree, close, joined, ranges_from_table, slow

SHAPES = {
    "continuous": dict(),
    "two lags": dict(lags=2),
    "a map": dict(lags=1, sensors=1, noisy=False),
    "exact, three lags": dict(lags=3, sensors=0, noisy=False, gaps=0),
    "exact, continuous": dict(sensors=0, noisy=False, gaps=0),
}


def shapes(*quick):
    return pytest.mark.parametrize("shape", [x if x in quick else slow(x) for x in SHAPES])


def likelihood(model, record, question, **options):
    return aj.log_likelihood(model, record, hidden=["y", "h"], prior=question["prior"], **options)


@shapes("two lags")
def test_aci_lags_and_the_likelihood(shape):
    for seed in range(3):
        model, record, question = lifelike(seed, **SHAPES[shape])
        dense = DenseRows(model, record, **question)
        close(likelihood(model, record, question), dense.log_likelihood())
        for adjust in (False, True):
            result, table = aj.aci(model, record, **question, adjust=adjust), dense.table(adjust)
            close(result.value, table[:, 0])
            close(aj.lag_divergence(result, range(20), max_lag=19), table)
        close(result.filter.mean, dense.path(0)[0])
        close(result.smoother.cov, dense.path(20)[1])


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["continuous", "two lags", "exact, three lags"])
def test_ranges_parts_and_files_of_an_adjusted_result(shape, tmp_path):
    model, record, question = lifelike(0, **SHAPES[shape])
    dense, result = (
        DenseRows(model, record, **question),
        aj.aci(model, record, **question, adjust=True),
    )
    objective = ranges_from_table(dense.table(True), record.t)["objective"]
    for name in ("result.csv", "result.nc"):
        result.save(tmp_path / name)
    for each in (result, *map(aj.load_result, tmp_path.iterdir())):
        assert "adjusted for h" in repr(each)
        close(aj.cir(each, rtol=0).objective, objective, 1e-8)
        close(each.signal + each.dispersion, result.value)
        close(aj.lagged_smoother(each, 2).cov, dense.path(2)[1])


@shapes()
def test_adjusted_aci_is_zero_without_a_path_and_the_plain_one_warns(shape):
    model, record, question = lifelike(0, **SHAPES[shape] | dict(sensors=0), path=False)
    assert np.abs(aj.aci(model, record, **question, adjust=True).value).max() < 1e-10
    with pytest.warns(UserWarning, match="No path leads from 'y' to 'x', 'w'.*`adjust=True`"):
        assert aj.aci(model, record, **question).value.max() > 1e-4


@shapes()
@pytest.mark.parametrize("adjust", [False, True])
def test_a_stream_matches_the_record_cut_off_at_its_lag(shape, adjust, tmp_path):
    (model, record, question), lag = lifelike(1, **SHAPES[shape]), 4

    def new_stream():
        return aj.Stream(model, **question, adjust=adjust, lag=lag)

    stream, outputs = new_stream(), []
    for part in np.split(np.arange(20), [1, 2, 9]):
        values = {name: x[part] for name, x in record.values.items()}
        stream, output = stream.update(record.t[part], values)
        stream.save(tmp_path / "stream.npz", overwrite=True)
        stream = new_stream().load(tmp_path / "stream.npz")
        outputs.append(output)
    lagged = joined([*(x.lagged for x in outputs), stream.flush()])
    dense = DenseRows(model, record, **question)
    close(joined([x.filter for x in outputs]).mean, dense.path(0)[0])
    close(lagged.smoother.cov, dense.path(lag)[1])
    for j in range(20):
        cut = jax.tree.map(lambda x, j=j: x[: j + lag + 1], record)
        table = DenseRows(model, cut, **question).table(adjust)
        close(lagged.value[j], table[j, 0])
        close(lagged.objective[j], ranges_from_table(table, cut.t)["objective"][j], 1e-7)


@shapes()
def test_drawn_paths_have_the_posteriors_moments_across_times(shape):
    model, record, question = lifelike(2, **SHAPES[shape], samples=12)
    ahead = {x: record[x].at[9:].set(np.nan) for x in question["effect"]}
    record, draws = aj.Record(record.t, record.values | ahead), 40_000
    paths = aj.sample_paths(
        model,
        record,
        hidden=["y", "h"],
        prior=question["prior"],
        key=jax.random.key(0),
        draws=draws,
    )
    assert paths.t.shape == paths["heater"].shape == (draws, 12)
    z = np.stack([paths[name] for name in NAMES], -1).reshape(draws, -1)
    mean, cov = DenseRows(model, record, **question).whole()
    std = np.sqrt(np.diag(cov)) + 1e-7
    assert np.abs((z.mean(0) - mean) / std).max() < 4.5 / draws**0.5
    assert np.abs((np.cov(z.T) - cov) / np.outer(std, std)).max() < 4.5 * (2 / draws) ** 0.5


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["continuous", "two lags"])
def test_jit_vmap_and_grad(shape):
    model, record, question = lifelike(3, **SHAPES[shape], samples=8)
    other = lifelike(4, **SHAPES[shape], samples=8)[1]

    def mean_aci(model, record):
        return aj.aci(model, record, **question, adjust=True).value.mean()

    both = jax.tree.map(lambda *x: np.stack(x), record, other)
    exact = [DenseRows(model, x, **question).table(True)[:, 0].mean() for x in (record, other)]
    close(eqx.filter_jit(jax.vmap(mean_aci, (None, 0)))(model, both), exact)
    close(aj.sweep(lambda x: mean_aci(model, x), [record, other], progress=False), exact)

    def everything(point):
        model, sun = point
        forced = aj.Record(record.t, record.values | {"sun": sun})
        options = dict(hidden=["y", "h"], prior=question["prior"], key=jax.random.key(0), draws=2)
        paths = aj.sample_paths(model, forced, **options)
        return mean_aci(model, forced) + likelihood(model, forced, question) + paths["h"].mean()

    agree(everything, (model, record["sun"]))
