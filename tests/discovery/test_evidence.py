"""Which links are firm and which doubtful, and what a user is told to do about a misfit."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.signal
import statsmodels.api as sm

import acijax as aj
from acijax._discovery.candidates import Candidates, Known
from acijax._discovery.discrete.grid import Grid
from acijax._discovery.discrete.screen import screen
from acijax._discovery.evidence import influences
from acijax._discovery.request import Request
from acijax._discovery.table import Table

from ..oracles import close
from .records import CHAIN, CHAINED, autoregression, record_of, samples


def test_the_errors_are_statsmodels_hc3():
    random = np.random.default_rng(0)
    X = random.standard_normal((40, 3))
    peer = sm.OLS(X[:, 0] + X[:, 1] * random.standard_normal(40), X).fit(cov_type="HC3")
    moves = influences(X, peer.resid, np.linalg.inv(X.T @ X))
    close(moves.T @ moves, peer.cov_params(), 1e-10)


@pytest.mark.parametrize("noise", ["normal", "heavy", "burst"])
def test_the_screen_s_p_values_are_uniform_without_links(noise):
    p_values = []
    for seed in range(60):
        random = np.random.default_rng(seed)
        e = random.standard_t(3 if noise == "heavy" else 1000, (500, 3))
        e[200:250] *= 5 if noise == "burst" else 1
        table = Table.of([record_of(scipy.signal.lfilter([1], [1, -0.6], e, axis=0))])
        grid = Grid.of(table)
        design = grid.design(Candidates(3, 1, 0, lags=2), grid.whole(2))
        evidence = screen(design, Known.of(table, Request()))
        p_values += list(evidence.p_values[~np.eye(3, dtype=bool)])
    assert 0.05 < np.mean(np.array(p_values) < 0.1) < 0.15


@pytest.mark.slow
def test_a_burst_that_two_series_share_is_no_link():
    size, false = np.where(abs(np.arange(10_000) / 10_000 - 0.5) < 0.05, 0.4, 0.1)[:, None], 0
    for seed in range(25):
        kicks = size * np.random.default_rng(seed).normal(size=(10_000, 2))
        found = aj.discover(record_of(scipy.signal.lfilter([1], [1, -0.99], kicks, axis=0), 0.01))
        false += len(found.links)
    assert false <= 2 and "No family fits" in found.reason and "changes in size" in repr(found)


@pytest.mark.slow
def test_a_link_that_two_wild_values_make_is_doubtful():
    z = autoregression([np.diag([0.5, 0.5])], 0)
    z[300, 0] = z[301, 1] = 25
    found = aj.discover(record_of(z), drivers=0)
    assert not found.links and found.doubtful["a", "b"] == "depends on one row"


@pytest.mark.slow
def test_a_link_that_is_certain_but_slight_is_doubtful():
    found = aj.discover(record_of(autoregression([[[0.3, 0], [0.04, 0.3]]], 0, 30_000)), drivers=0)
    assert not found.links and found.doubtful == {("a", "b"): "too weak"}
    assert "Doubtful: a → b (too weak)" in repr(found)


@pytest.mark.slow
def test_advice_is_possible_in_the_call_that_drew_it():
    z = autoregression([np.diag([0.5, 0.3]), *[np.zeros((2, 2))] * 2, [[0.3, 0], [0.8, 0]]], 0)
    found = aj.discover(record_of(z), lags=0, drivers=0, averaged=("a", "b"))
    said = f"{found!r} {found.diagnosis!r}"
    assert not found.diagnosis.passed and "leaving out `lags`" in said
    assert not re.search("`averaged`|`seasonal|its noise|its damping|its drift|`Sampled", said)
    assert aj.discover(record_of(z), drivers=0, averaged=("a", "b")).diagnosis.passed


@pytest.mark.slow
def test_a_short_fine_campaign_does_not_hide_a_long_coarse_record():
    z = samples(CHAIN, 0.01, 0, count=51_101)
    rows = np.r_[0:50_000:50, 50_000:51_101]
    found = aj.discover(aj.Record(0.01 * rows, dict(zip("abc", z[rows].T, strict=True))), drivers=0)
    assert set(found.links) == CHAINED and "longer steps" in found.reason


@pytest.mark.slow
def test_a_river_flows_downhill(shared):
    flows = pd.read_csv(shared / "real/danube.csv", index_col=0, parse_dates=True)
    gauges = ["g12", "g11", "g10", "g9", "g8", "g7"]  # each flows into the next
    uphill = 0
    for year in range(1990, 2010, 5):
        record = aj.Record.from_pandas(flows.loc[str(year) : str(year + 4), gauges])
        with warnings.catch_warnings(action="ignore"):  # of trends
            found = aj.discover(record, log=True, drivers=0)
        uphill += sum(gauges.index(effect) < gauges.index(cause) for cause, effect in found.links)
        assert ("g12", "g11") in found.links and "No family fits" in found.reason
    assert uphill <= 0.05 * 4 * 15
