"""The family in discrete time, and its competition with the others."""

import re

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
import statsmodels.api as sm

import acijax as aj
from acijax._discovery.discrete.gaps import Missing
from acijax._discovery.discrete.grid import Grid
from acijax._discovery.table import Table

from ..oracles import close
from .records import CHAIN, CHAINED, autoregression, record_of, samples

STEPWISE = [[[0.7, 0, 0], [0.6, 0.6, 0], [0, 0.6, 0.5]]]
DELAYED = [
    np.diag([0.6, 0.5, 0.4]),
    [[0, 0, 0], [0.5, 0, 0], [0, 0, 0]],
    [[0, 0, 0], [0, 0, 0], [0, -0.5, 0]],
]


@pytest.fixture(scope="module")
def delayed():
    z = autoregression(DELAYED, 0) * [1, 100, 0.01] + [3, 0, 288]
    return z, aj.discover(record_of(z, 0.5), drivers=0)


def test_delays_are_found_with_the_estimates_of_least_squares(delayed):
    z, found = delayed
    assert found.delays == {("a", "b"): 2, ("b", "c"): 3} and set(found.links) == CHAINED
    assert re.search(r"discrete time with 3 lags.* beat .* continuous time by \d", found.reason)
    assert found.diagnosis.passed and "next (c - 288) =" in repr(found)
    terms, rows = found.terms[found.terms.effect == "c"], np.arange(8, len(z))
    assert list(terms.term) == ["1", "(c - 288)", "b[-2]"]
    design = np.c_[rows * 0 + 1, z[rows - 1, 2] - 288, z[rows - 3, 1]]
    peer = sm.OLS(z[rows, 2] - 288, design).fit()
    close(terms.coefficient / peer.params, 1, 1e-6)
    close(terms.error / peer.bse, 1, 0.01)


@pytest.mark.slow
def test_its_aci_is_that_of_the_autoregression_that_it_prints_and_it_is_saved_whole(
    delayed, tmp_path
):
    z, found = delayed
    aj.save_model(tmp_path / "model.npz", found.model)
    model = aj.load_model(tmp_path / "model.npz")
    ours = aj.aci(model, record_of(z, 0.5), cause="a", effect="b").value
    matrices, constants = np.zeros((3, 3, 3)), np.array([0, 0, 288.0])
    for row in found.terms.itertuples():
        i, (name, back) = (
            "abc".index(row.effect),
            re.search(r"([abc1])(?:\[-(\d))?", row.term).groups(),
        )
        if name == "1":
            constants[i] += row.coefficient
        else:
            matrices[int(back or 0), i, "abc".index(name)] = row.coefficient
    constants -= 288 * matrices[:, :, 2].sum(0)
    same = aj.models.VAR(matrices, model.model.sigma, tuple("abc"), intercept=constants)
    right = aj.aci(same, record_of(z, 0.5), cause="a", effect="b", prior=model.prior).value
    close(ours, right, 1e-7)
    with pytest.raises(ValueError, match="evenly spaced"):
        aj.aci(model, record_of(z, 0.7), cause="a", effect="b")


@pytest.mark.slow
def test_a_discrete_chain_has_no_shortcut_but_in_the_released_family_alone():
    record = record_of(autoregression(STEPWISE, 0))
    assert set(aj.discover(record).links) == CHAINED
    alone = aj.discover(record, lags=0, drivers=0)
    assert ("a", "c") in alone.delays and set(alone.delays.values()) == {0}


@pytest.mark.slow
def test_a_continuous_chain_stays_continuous():
    for seed in range(4):
        found = aj.discover(record_of(samples(CHAIN, 1.0, seed)), drivers=0)
        assert found.reason.startswith("A model in continuous time,")


@pytest.mark.slow
def test_a_copy_of_white_noise_has_one_direction_however_late_it_is():
    random = np.random.default_rng(0)
    x = random.standard_normal(520)
    for delay in (1, 17):
        z = np.c_[x[20:], x[20 - delay : -delay] + 0.2 * random.standard_normal(500)]
        found = aj.discover(record_of(z))
        assert list(found.links) == [("a", "b")] and found.delays["a", "b"] == delay


def test_the_likelihood_and_the_draws_across_gaps_match_dense_conditioning():
    random, count = np.random.default_rng(0), 12
    z = np.where(random.random((count, 2)) < 0.3, np.nan, random.standard_normal((count, 2)))
    z[:2] = [[0.3, np.nan], [-1, 0.5]]
    grid = Grid.of(Table.of([record_of(z)]))
    coefficients, noise = 0.3 * random.standard_normal((2, 5)), np.array([[1, 0.4], [0.4, 0.7]])
    steps, constant = np.eye(2 * count), np.r_[np.zeros(4), np.tile(coefficients[:, 0], count - 2)]
    for k in range(2, count):
        steps[2 * k : 2 * k + 2, 2 * k - 4 : 2 * k] = -coefficients[:, [3, 4, 1, 2]]
    inverse = np.linalg.inv(steps)
    mean = inverse @ constant
    cov = inverse @ scipy.linalg.block_diag(np.eye(4), *[noise] * (count - 2)) @ inverse.T
    x = grid.values.ravel()
    seen = np.isfinite(x)
    density = scipy.stats.multivariate_normal(mean[seen], cov[np.ix_(seen, seen)]).logpdf(x[seen])
    density -= scipy.stats.norm.logpdf(x[:4][seen[:4]]).sum()

    missing = Missing.of(grid, 2, coefficients, noise)
    close(missing.twice_log_likelihood, 2 * density + seen[4:].sum() * np.log(2 * np.pi), 1e-9)
    gain = cov[np.ix_(~seen, seen)] @ np.linalg.inv(cov[np.ix_(seen, seen)])
    close(missing.mean, mean[~seen] + gain @ (x - mean)[seen], 1e-9)
    spread = np.diag(cov[np.ix_(~seen, ~seen)] - gain @ cov[np.ix_(seen, ~seen)]) ** 0.5
    draws = missing.copies(grid).reshape(-1, 2 * count)[:, ~seen]
    close(((draws - missing.mean) / spread).std(), 1, 0.2)


@pytest.mark.slow
def test_gaps_and_missing_rows_lose_no_link_and_make_none():
    false, scores = 0, []
    for seed in range(6):
        z, random = autoregression(DELAYED, seed), np.random.default_rng(100 + seed)
        z[random.random(z.shape) < 0.2] = np.nan
        rows = np.delete(np.arange(1000), [50, 51, 700])
        found = aj.discover(aj.Record(rows, dict(zip("abc", z[rows].T, strict=True))), drivers=0)
        assert found.delays.items() >= {("a", "b"): 2, ("b", "c"): 3}.items()
        assert set(found.links) >= CHAINED
        false += len(found.links) - 2
        terms = found.terms.set_index(["effect", "term"])
        for key, true in {("b", "a[-1]"): 0.5, ("c", "b[-2]"): -0.5, ("a", "a"): 0.6}.items():
            scores.append((terms.coefficient[key] - true) / terms.error[key])
    assert false <= 1 and 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.5


@pytest.mark.slow
def test_declared_errors_are_estimated_in_discrete_time_too():
    z = autoregression(DELAYED, 1, 2000)
    z[:, 0] += 0.7 * np.random.default_rng(0).standard_normal(2000)
    found = aj.discover(record_of(z), noise="a", drivers=0)
    assert "discrete" in found.reason.split(",")[0] and set(found.links) == CHAINED
    close(found.model.noise["a"], 0.7, 0.15)


@pytest.mark.slow
def test_a_delayed_square_needs_its_degree():
    z = autoregression([np.diag([0.5, 0.3])], 0)
    for k in range(2, len(z)):
        z[k, 1] += 0.4 * z[k - 2, 0] ** 2
    found = aj.discover(record_of(z), degree=2, drivers=0)
    assert list(found.links) == [("a", "b")] and found.delays["a", "b"] == 2
    close(found.terms.set_index("term").coefficient["a[-1]^2"], 0.4, 0.05)


@pytest.mark.slow
def test_a_search_too_large_for_continuous_time_follows_its_advice():
    record = record_of(samples(-np.eye(25), 1.0, 0, count=300), names=map(str, range(25)))
    with pytest.raises(ValueError, match="too large.* far apart.* 1,000 parameters") as refusal:
        aj.discover(record)
    assert "`degree`" not in str(refusal.value)
    found = aj.discover(record, lags=int(re.search(r"`lags=(\d)`", str(refusal.value))[1]))
    assert "Continuous time was not tried" in found.reason and len(found.links) <= 12  # of 600


@pytest.mark.slow
def test_a_simulation_of_the_model_gives_the_model_back(delayed):
    record = aj.simulate(delayed[1].model, t1=500.0, dt=0.5, key=jax.random.key(0))
    assert aj.discover(record, drivers=0).delays == delayed[1].delays
