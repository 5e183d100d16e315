"""The tests of innovations, on those that are rounded or mostly zero."""

import numpy as np
import pytest
from scipy.stats import kruskal

from acijax._answers.diagnosis.statistics import Slack, level, steadiness, tails, whiteness
from acijax._answers.diagnosis.verdicts import Outcomes, Remedies


def normal(count, seed=0):
    return np.random.default_rng(seed).normal(size=count)


def kruskal_wallis(e):
    length = max(12, len(e) // 24)
    return kruskal(*np.abs(e[: len(e) // length * length]).reshape(-1, length)).pvalue


def rejections(test, draw):
    """Out of 200, at 1%. A test of the right level makes more than 7 once in a thousand times."""
    return sum(test(draw(seed), Slack()).p < 0.01 for seed in range(200))


@pytest.mark.parametrize("count", [30, 250, 3001])
@pytest.mark.parametrize(
    "change",
    [
        lambda e: e,
        np.round,
        lambda e: np.round(3 * e) / 3,
        lambda e: np.where(np.abs(e) > 1, e, 0),
        lambda e: np.round(e * np.linspace(0.8, 1.2, len(e))),
    ],
    ids=["untied", "whole", "thirds", "zeros", "growing"],
)
def test_steadiness_is_kruskal_and_wallis_test(change, count):
    e = change(normal(count))
    assert steadiness(e, Slack()).p == pytest.approx(kruskal_wallis(e), rel=1e-9)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_equal_steps_of_a_rounded_record_are_ties_despite_their_last_bits(dtype):
    steps = np.round(normal(3000))
    e = np.diff(dtype(0.1 * np.cumsum([0, *steps]))) / dtype(0.1)
    assert len(np.unique(e)) > 2 * len(np.unique(steps))
    assert steadiness(e.astype(float), Slack()).p == pytest.approx(kruskal_wallis(steps), rel=1e-9)


def test_rounding_makes_no_outliers_and_hides_none():
    def rounded(seed):
        return np.round(2 * normal(10_000, seed)) / 2

    assert rejections(tails, rounded) <= 7
    for e in (rounded(0), np.sign(normal(1000))):
        e[17] = 10
        outcome = tails(e, Slack())
        assert outcome.p < 1e-4 and (outcome.size, outcome.at) == (10, 17)


def test_rare_innovations_among_zeros_are_not_correlated_unless_they_cluster():
    def rare(seed):
        return np.where(normal(3000, seed) > 2.7, 1.0, 0)

    assert rejections(whiteness, rare) <= 7
    assert whiteness(np.repeat(rare(0), 5), Slack()).p < 1e-6


def test_equal_innovations_are_an_offset_and_nothing_else():
    e = np.full(300, 0.1)
    assert level(e, Slack()).p < 1e-12
    assert steadiness(e, Slack()).p == whiteness(e, Slack()).p == 1
    assert level(np.full(300, 2.0**-7), Slack(spread=1.03)).p == 1


def test_a_stretch_of_zeros_is_named_and_not_given_a_ratio():
    e = normal(2400)
    e[600:900] = 0
    advice = Outcomes.of(e, Slack()).advice(
        "x", 1e-3, lambda sample: f"at sample {sample}", Remedies("", "")
    )
    assert any("all zero for a time" in line for line in advice)
    assert not any("-fold" in line for line in advice)
