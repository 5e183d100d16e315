"""Cycles of any period."""

import datetime

import numpy as np
import pandas as pd
import pytest

import acijax as aj
from acijax._discovery.candidates import Candidates
from acijax._discovery.cycles import cycles_of
from acijax._discovery.request import Request
from acijax._discovery.table import Table

from ..oracles import close
from .records import CHAIN, autoregression, dated, record_of, samples

APART = [np.diag([0.74, 0.74])]


def wave(count, period, shifts=(0, 3)):
    return 2 * np.sin(2 * np.pi * (np.arange(count)[:, None] - np.array(shifts)) / period)


def periods(record):
    table = Table.of([record])
    found, _ = cycles_of(table, Candidates(len(table.names), 1, 0), Request())
    return {cycle.words(table.frame): cycle.harmonics for cycle in found}


def test_periods_are_found_in_the_calendar_and_out_of_it_with_their_harmonics():
    z = autoregression(APART, 0, 2000)
    assert periods(record_of(z + wave(2000, 24), 0.5)) == {"12": 1}
    assert periods(aj.Record.from_pandas(dated(z + wave(2000, 24) + wave(2000, 8), "h"))) == {
        "1 day": 3
    }
    weekend = 2.0 * (np.arange(2000)[:, None] % 7 > 4)
    daily = aj.Record.from_pandas(dated(z + weekend + wave(2000, 365.2425), "D"))
    assert periods(daily) == {"1 week": 3, "1 year": 1}
    (tide,) = periods(aj.Record.from_pandas(dated(z + wave(2000, 12.42), "h")))
    close(float(tide.removesuffix(" hours")), 12.42, 1e-3)

    random = np.random.default_rng(0)
    t = np.sort(random.choice(20_000, 1500, replace=False))
    x = samples(-0.03 * np.eye(2), 1, 0, count=20_000) + 2 * wave(20_000, 333.3)
    x[random.random(x.shape) < 0.1] = np.nan
    (uneven,) = periods(aj.Record(t, dict(zip("ab", x[t].T, strict=True))))
    close(float(uneven) / 333.3, 1, 3e-3)


@pytest.mark.parametrize("period, size", [(24, 10), (144, 30), (37.7, 100), (24, 400)])
def test_a_cycle_is_found_however_strong_it_is(period, size):
    (words,) = periods(record_of(autoregression(APART, 0, 2000) + size * wave(2000, period)))
    close(float(words) / period, 1, 1e-4)


@pytest.mark.slow
def test_records_whose_cycles_differ_in_phase_draw_a_warning():
    each = [autoregression(APART, k, 300) + wave(300, 24, (4 * k, 4 * k + 3)) for k in range(6)]
    with pytest.warns(UserWarning, match="period of 24 is left in some records"):
        aj.discover(list(map(record_of, each)), drivers=0)


@pytest.mark.slow
def test_a_fine_campaign_in_a_coarse_record_is_no_cycle():
    rows, false = np.r_[0:50_000:50, 50_000:51_101], 0
    for seed in range(6):
        z = samples(CHAIN, 0.01, seed, count=51_101)[rows]
        false += len(periods(aj.Record(0.01 * rows, dict(zip("abc", z.T, strict=True)))))
    assert false == 0


def test_neither_noise_nor_a_system_s_own_oscillation_is_a_cycle():
    spring, false = np.array([[-0.03, 1], [-1, -0.03]]), 0
    for seed in range(20):
        false += len(periods(record_of(samples(spring, 0.7, seed))))
        false += len(periods(aj.Record.from_pandas(dated(samples(CHAIN, 0.3, seed), "D"))))
    assert false <= 2


@pytest.mark.slow
@pytest.mark.parametrize("cycles", [None, "day", [datetime.timedelta(hours=24)]])
def test_a_shared_daily_cycle_is_no_link(cycles):
    record = aj.Record.from_pandas(dated(autoregression(APART, 0, 500) + wave(500, 24), "h"))
    found = aj.discover(record, cycles=cycles, drivers=0)
    assert not found.links and found.diagnosis.passed and "period of 1 day" in found.reason
    later = aj.Record.from_pandas(record.to_pandas().shift(freq=pd.Timedelta(days=7000)))
    assert later.to_model_units(found.model).t[-1] < 2  # in years, which float32 needs to be few
    assert aj.diagnose(found.model, later, hidden=()).passed


@pytest.mark.slow
@pytest.mark.parametrize("lag", [0, 2])
def test_a_weekly_cycle_keeps_its_phase_in_another_year(lag, tmp_path):
    matrices = [np.diag([0.6, 0.5]), [[0, 0], [0.6, 0]]]
    z = autoregression(matrices, 0, 1500) if lag else samples(CHAIN[:2, :2], 0.5, 0, count=1500)
    table = dated(z + wave(1500, 7), "D")
    found = aj.discover(aj.Record.from_pandas(table[:1000]), drivers=0)
    assert found.delays == {("a", "b"): lag}
    aj.save_model(tmp_path / "model.npz", found.model)
    model = aj.load_model(tmp_path / "model.npz")
    assert aj.diagnose(model, aj.Record.from_pandas(table[1000:]), hidden=()).passed
    late = table[1000:].shift(freq=pd.Timedelta(days=2))
    assert not aj.diagnose(model, aj.Record.from_pandas(late), hidden=()).passed


@pytest.mark.slow
def test_the_cycle_of_a_mean_is_that_of_what_was_averaged():
    z = samples(CHAIN[:2, :2], 0.025, 0, count=20_000) + wave(20_000, 100, (0, 25))
    record = record_of(z.reshape(-1, 20, 2).mean(1))
    found = aj.discover(record, averaged=("a", "b"), cycles=5, lags=0, drivers=0)
    assert found.diagnosis.passed
    close(found.model.model.amplitudes[:, 0], [[0, -2], [2, 0]], 0.1)


@pytest.mark.parametrize(
    "cycles, words",
    [
        ("day", "plain times. Give the period as a number"),
        (1.5, "under two samples"),
        (500, "longer than the record"),
        (-3, "positive numbers"),
        (True, "Leave it out to have them found"),
        (10, "'b' is nothing but the cycles"),
    ],
)
def test_a_period_that_cannot_be_is_refused(cycles, words):
    z = np.c_[samples(CHAIN, 0.5, 0, count=100)[:, 0], wave(100, 10)[:, 0]]
    with pytest.raises(ValueError, match=words):
        aj.discover(record_of(z), cycles=cycles)
