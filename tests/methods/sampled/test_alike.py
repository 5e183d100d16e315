"""Intervals of one length share a matrix exponential, which must change no number."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import acijax as aj
from acijax._problems.samples.alike import has_few_lengths

from ...oracles import close

RATE, RANDOM = 0.7, np.random.default_rng(0)
MODEL = aj.Sampled(aj.models.Linear([[-RATE]], 1.0, "x"))
X = RANDOM.normal(size=41)
STEPS = {
    "even": np.full(40, 0.1),
    "months": np.resize([31, 28, 31, 30, 29], 40) / 100,
    "seven": np.resize(np.arange(1, 8), 40) / 10,
    "eight": np.resize(np.arange(1, 9), 40) / 10,
    "nearly even": 0.1 + 1e-7 * RANDOM.random(40),
}


def exact(t, xp=np, density=norm.logpdf):
    decay = xp.exp(-RATE * xp.diff(t))
    return density(X[1:], decay * X[:-1], xp.sqrt((1 - decay**2) / (2 * RATE))).sum()


def likelihood(t):
    return aj.log_likelihood(MODEL, aj.Record(t, {"x": X}), hidden=())


def test_any_number_of_lengths_gives_the_closed_form():
    traced = jax.jit(likelihood)
    for name, steps in STEPS.items():
        t = np.r_[0, np.cumsum(steps)]
        assert has_few_lengths(np.diff(t)) == (name in ("even", "months", "seven"))
        close([likelihood(t), traced(t)], exact(t), 1e-11)


def test_equal_lengths_have_their_own_derivatives_in_time():
    t = 0.25 * jnp.arange(41)
    expected = jax.grad(lambda t: exact(t, jnp, jax.scipy.stats.norm.logpdf))(t)
    close(jax.grad(jax.jit(likelihood))(t), expected)


@pytest.mark.slow
@pytest.mark.parametrize("start", [0, 1e4, 2e9])
def test_late_times_in_float32(start):
    t = start + np.r_[0, np.cumsum(STEPS["seven"])]
    with jax.enable_x64(False):
        model = aj.Sampled(aj.models.Linear([[-RATE]], 1.0, "x"))
        found = aj.log_likelihood(model, aj.Record(t, {"x": X}), hidden=())
    close(found, exact(t), 1e-4)
