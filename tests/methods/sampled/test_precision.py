"""Sharp samples and long gaps, whose variances a plain difference would lose."""

import warnings

import jax
import numpy as np
import pytest

import acijax as aj

from ...oracles import close


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.slow
def test_a_vanishing_error_gives_the_answer_for_none(x64):
    tolerance = 1e-6 if x64 else 2e-3
    with jax.enable_x64(x64):
        dyad = aj.models.Dyad()
        record = aj.simulate(aj.Sampled(dyad), t1=6.0, dt=0.1, key=jax.random.key(3))
        exact = aj.aci(aj.Sampled(dyad), record, cause="y", effect="x")
        for noise in (1e-8, 1e-12, 1e-17, 1e-30, 0.0):
            result = aj.aci(aj.Sampled(dyad, noise={"x": noise}), record, cause="y", effect="x")
            close(result.value, exact.value, tolerance)
        result = aj.aci(aj.Sampled(dyad, noise={"x": 1e-9}), record, cause="y", effect="x")
        close(aj.cir(result).objective, aj.cir(exact).objective, 10 * tolerance)


def test_so_do_two_errors_of_very_different_sizes():
    A = [[-1, 0.3, 1], [0.2, -0.5, -1], [0, 0, -0.3]]
    sigma = [[0.5, 0.2, 0], [0, 0.6, 0.1], [0.1, 0, 1]]
    model = aj.models.Linear(A, sigma, ("a", "b", "y"))
    record = aj.simulate(aj.Sampled(model), t1=10.0, dt=0.5, key=jax.random.key(0))
    prior = aj.Gaussian(np.zeros(3), 0.5 + 0.5 * np.eye(3))

    def ask(a, b):
        sampled = aj.Sampled(model, noise={"a": a, "b": b})
        return aj.aci(sampled, record, cause="y", effect=["a", "b"], prior=prior).value

    for a, b in ((1e-9, 1e-40), (1e-40, 1e-9), (1e-20, 1e-20)):
        close(ask(a, b), ask(0.0, 0.0), 1e-7)


def integrated_noise(order, gap):
    """x is white noise, integrated `order` times. Its samples have one gap."""
    random, t = np.random.default_rng(order), 0.5 * np.arange(40) + gap * (np.arange(40) > 20)
    fine = np.union1d(np.linspace(0, t[-1], 20_001), t)
    x = np.cumsum(np.sqrt(np.diff(fine, prepend=0)) * random.normal(size=len(fine)))
    for _ in range(order - 1):
        x = np.cumsum(x * np.diff(fine, prepend=0))
    x = x[np.searchsorted(fine, t)] + 0.1 * random.normal(size=40)
    names = "xva"[:order]
    model = aj.models.Linear(np.eye(order, k=1), np.eye(order)[-1], tuple(names))
    question = dict(cause="v", hidden=list(names[2:]), effect="x")
    record = aj.Record(t, {"x": x.astype(np.float32)})
    return aj.aci(aj.Sampled(model, noise={"x": 0.1}), record, **question).value


@pytest.mark.parametrize("order", [2, 3])
@pytest.mark.slow
def test_float32_is_right_across_a_gap_or_says_that_it_is_not(order):
    warned = []
    for gap in (3, 30, 300, 3000)[: 6 - order]:
        exact = integrated_noise(order, gap)
        with jax.enable_x64(False), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            rounded = integrated_noise(order, gap)
        warned.append(any("Over a gap" in str(x.message) for x in caught))
        assert warned[-1] or np.abs(rounded - np.asarray(exact)).max() < 0.005
    assert not warned[0] and warned[-1]
