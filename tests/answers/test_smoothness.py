"""True samples are not called interpolated, and the advice suits the model that drew it."""

import numpy as np
import pytest

import acijax as aj
from acijax._answers.diagnosis.smoothness import smoothing_of, smoothness_doubts


def true_samples(kind, random):
    t = np.arange(300.0)
    if kind == "two rates":
        t = np.r_[np.arange(50) / 200, 1 + np.arange(200.0)]
    if kind == "clustered":
        t = np.cumsum(np.exp(3 * random.normal(size=300)))
    level = np.where(t > 220, 1e3, 1) if kind == "a loud spell" else 1
    x = np.cumsum(level * np.sqrt(np.diff(t, prepend=0)) * random.normal(size=len(t)))
    x += 0.3 * random.normal(size=len(t))
    if kind.endswith("trend"):
        x += 100 * t
    if kind.startswith("wild"):
        x[{"wild end": -1, "wild start": 0}.get(kind, [-1, 100])] = 1e7
    return aj.Record(t, {"x": x})


KINDS = "two rates", "clustered", "a loud spell", "wild end", "wild start", "wild, on a trend"


@pytest.mark.parametrize("kind", KINDS)
def test_true_samples_are_not_called_interpolated(kind):
    records = [true_samples(kind, np.random.default_rng(seed)) for seed in range(30)]
    for sampled in (True, False):
        assert "interpolated" not in {smoothing_of(x, "x", sampled) for x in records}


@pytest.mark.parametrize("knots", [3, 20, 140])
@pytest.mark.parametrize("wild", [False, True])
def test_straight_lines_are_still_recognised(knots, wild):
    random, t = np.random.default_rng(knots), np.arange(1000.0)
    x = np.interp(t, np.linspace(0, 999, knots), np.cumsum(random.normal(size=knots)))
    x[-1] += 1e6 * wild
    assert smoothing_of(aj.Record(t, {"x": x}), "x", sampled=True) == "interpolated"


def test_too_little_error_on_close_samples_is_not_put_down_to_outliers():
    model = aj.models.Linear([[0.0]], 1.0, "x")
    record = true_samples("two rates", np.random.default_rng(0))
    said = repr(aj.diagnose(aj.Sampled(model, noise={"x": 0.1}), record, hidden=()))
    assert "times too large: fit its noise" in said.splitlines()[1]


def test_a_sampled_model_is_not_told_to_use_sampled():
    random, t = np.random.default_rng(0), np.arange(200.0)
    walk = np.cumsum(random.normal(size=200))
    straight = aj.Record(t, {"x": np.interp(t, t[::5], walk[::5])})
    jittery = aj.Record(t, {"x": walk + 2 * random.normal(size=200)})
    model = aj.Sampled(aj.models.Linear([[0.0]], 1.0, "x"), noise={"x": 0.1})

    def said(record):
        return repr(aj.diagnose(model, record, hidden=(), prior=aj.Gaussian(0, 100)))

    for text in (said(straight), *smoothness_doubts([straight], ["x"], sampled=True)):
        assert "seems interpolated" in text and "only the original samples" in text
    assert 'fit its measurement error, which is the parameter "noise.x"' in said(jittery)
    assert "`Sampled" not in said(straight) + said(jittery)
