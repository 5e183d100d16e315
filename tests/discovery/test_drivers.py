"""Drivers that have no series, and the levels of several records, which have none either."""

import jax
import numpy as np
import pytest

import acijax as aj

from ..oracles import close, relative_l2
from .records import CHAIN, CHAINED, autoregression, record_of, samples

# The last variable drives a and c, and a drives b.
DRIVEN = np.array([[-1, 0, 0, 1.2], [1, -1, 0, 0], [0, 0, -0.8, -1], [0, 0, 0, -0.3]])
LINKS = {("a", "b"), ("driver_1", "a"), ("driver_1", "c")}


@pytest.fixture(scope="module")
def driven():
    record = record_of(samples(DRIVEN, 0.5, 0, count=2000)[:, :3], 0.5)
    return record, aj.discover(record, drivers=1)


@pytest.mark.slow
def test_a_driver_is_found_with_its_series_and_its_damping(driven):
    record, found = driven
    assert set(found.links) == LINKS and found.diagnosis.passed
    assert "with a hidden driver" in found.reason and "It drives a, c." in repr(found)
    terms = found.terms[found.terms.term == "driver_1"]
    spread = np.sqrt(1 / 0.6)  # the true driver's
    assert np.abs((terms.coefficient - [1.2 * spread, -spread, -0.3]) / terms.error).max() < 3
    assert ("a", "c") in aj.discover(record, drivers=0, lags=0).delays


@pytest.mark.slow
def test_a_driver_is_a_cause_or_else_is_hidden_and_adjusted_for(driven, tmp_path):
    record, found = driven
    aj.save_model(tmp_path / "model.npz", found.model)
    model = aj.load_model(tmp_path / "model.npz")
    true = aj.Sampled(aj.models.Linear(DRIVEN, 1.0, ("a", "b", "c", "h")))
    ours = aj.aci(model, record, cause="driver_1", effect="c").value
    assert relative_l2(ours[20:], aj.aci(true, record, cause="h", effect="c").value[20:]) < 0.25

    assert aj.aci(model, record, cause="a", effect="c").value.max() < 1e-9
    with pytest.warns(UserWarning, match="No path leads"):
        assert aj.aci(model, record, cause="a", effect="c", hidden="driver_1").value.max() > 0.01
    stream = aj.Stream(model, cause="a", effect="c", lag=5)
    assert np.abs(stream.update(record)[1].lagged.value).max() < 1e-9
    assert aj.diagnose(model, record, hidden=()).p_values == pytest.approx(found.diagnosis.p_values)


@pytest.mark.slow
def test_a_fine_record_shows_its_driver():
    found = aj.discover(record_of(samples(DRIVEN, 0.02, 0, count=50_000)[:, :3], 0.02), drivers=1)
    assert set(found.links) == LINKS and found.diagnosis.passed


@pytest.mark.slow
def test_shared_shocks_are_no_driver():
    D = np.array([[1, 0.6, 0.6], [0.6, 1, 0.6], [0.6, 0.6, 1]])
    for seed in range(3):
        found = aj.discover(record_of(samples(CHAIN, 0.5, seed, count=2000, D=D), 0.5))
        assert found.model.variables == ("a", "b", "c")


def subjects(z, count, seed):
    """With levels that the series share."""
    random = np.random.default_rng(seed)
    levels = 2 * random.standard_normal((count, 1)) + 0.5 * random.standard_normal(
        (count, z.shape[1])
    )
    return [record_of(x + level) for x, level in zip(np.split(z, count), levels, strict=True)]


@pytest.mark.slow
def test_subjects_whose_levels_differ_have_no_link_for_that():
    records = subjects(autoregression([np.diag([0.5, 0.5])], 3, 500), 10, 0)
    assert not aj.discover(records).links
    stacked = record_of(np.concatenate([x.to_pandas() for x in records]))
    assert not {("a", "b"), ("b", "a")} & {*aj.discover(stacked).links}


@pytest.mark.slow
@pytest.mark.parametrize("discrete", [False, True])
def test_several_records_share_their_links_and_each_has_its_level(discrete):
    matrices = [np.diag([0.5, 0.4, 0.3]), [[0, 0, 0], [0.6, 0, 0], [0, -0.6, 0]]]
    z = autoregression(matrices, 0, 1600) if discrete else samples(CHAIN, 0.5, 0, count=1600)
    records = subjects(z, 8, 1)
    records[2] = record_of(records[2].to_pandas().to_numpy()[:120])
    found = aj.discover(records, drivers=0)
    assert set(found.links) == CHAINED and found.diagnosis.passed
    assert found.reason.startswith("A model in discrete") == discrete

    moved = records[0].replace({"b": records[0]["b"] + 1.5})
    first, second = (aj.aci(found.model, x, cause="a", effect="b") for x in (records[0], moved))
    assert relative_l2(second.value[100:], first.value[100:]) < 0.15
    paths = aj.sample_paths(found.model, records[0], hidden=(), key=jax.random.key(0), draws=50)
    overall = np.mean(np.concatenate([x["b"] for x in records]))
    close(paths["level_b"].mean(), records[0]["b"].mean() - overall, 0.3)


@pytest.mark.slow
def test_an_input_s_level_in_each_record_is_no_level_of_the_series_and_a_stub_does_no_harm():
    records = []
    for seed, level in enumerate([0, 20, -10]):
        u = np.random.default_rng(9 + seed).standard_normal(400)
        y = autoregression([[[0.5]], [[-0.3]]], seed, 400, np.roll(u, 1)[:, None])
        records.append(record_of(np.c_[y, u + level], names="yu"))
    found = aj.discover([*records, record_of(np.eye(2), names="yu")], inputs="u")
    assert found.delays == {("u", "y"): 1} and found.diagnosis.passed


@pytest.mark.slow
def test_paths_of_one_nonlinear_system_get_no_levels():
    paths = [
        aj.simulate(aj.models.Dyad(), t1=150.0, dt=0.01, key=jax.random.key(k)) for k in range(3)
    ]
    found = aj.discover(paths, degree=2, drivers=0)
    assert list(found.terms.term) == ["1", "x", "x y", "1", "y", "x^2"]
    assert found.model.variables == ("x", "y")


@pytest.mark.parametrize(
    "other, words",
    [
        (
            record_of(samples(CHAIN, 1, 0, count=50), names="abd"),
            "record 1.* whether it has 'c', 'd'",
        ),
        ("data.csv", "record 1.* Expected an `acijax.Record`"),
    ],
)
def test_records_that_differ_are_refused(other, words):
    with pytest.raises(ValueError, match=words):
        aj.discover([record_of(samples(CHAIN, 1, 1, count=50)), other])
