"""Sampled linear models, for which every answer is exact."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import acijax as aj

from ...oracles import close, custom, in_float32, ranges_from_table
from ...sampled_oracle import DenseSamples, Seasonal, sampled_problem

KEY, Linear, slow = jax.random.key(0), aj.models.Linear, pytest.mark.slow
SHAPES = {
    "noisy": dict(k=1, l=1, averaged=0),
    "exact": dict(k=1, l=2, noisy=0, averaged=0, gaps=0),
    "mixed": dict(k=2, l=2),
    "large": dict(k=3, l=4, causes=2, noisy=2, averaged=2),
    "seasonal": dict(k=2, l=1, kind=Seasonal),
}


def likelihood(model, record, question):
    hidden = [*question["cause"], *question["hidden"]]
    return aj.log_likelihood(model, record, hidden=hidden, prior=question["prior"])


@pytest.mark.core
@pytest.mark.parametrize(
    "shape", [x if x == "noisy" else pytest.param(x, marks=slow) for x in SHAPES]
)
def test_everything_matches_dense_conditioning(shape):
    tol = 1e-6 if shape == "seasonal" else 1e-9
    for seed in range(4):
        model, record, question = sampled_problem(seed, **SHAPES[shape])
        dense, result = DenseSamples(model, record, **question), aj.aci(model, record, **question)
        table = dense.table()
        close(result.value, table[:, 0], tol)
        close(aj.lag_divergence(result, range(30), max_lag=29), table, tol)
        close(likelihood(model, record, question), dense.log_likelihood(), tol)
        close(result.dispersion, dense.table(lambda s, E: dense_dispersion(E))[:, 0], tol)
        close(result.signal + result.dispersion, result.value)
        for path, lag in (
            (result.filter, 0),
            (aj.lagged_smoother(result, 2), 2),
            (result.smoother, 30),
        ):
            mean, cov = dense.path(lag)
            close(path.mean, mean, tol)
            close(path.cov, cov, tol)


def dense_dispersion(excess):
    u = np.linalg.eigvalsh(excess)
    return (np.log1p(u) - u / (1 + u)).sum() / 2


@pytest.mark.core
@slow
def test_cir_is_within_its_bound_and_the_backward_range_is_conditional():
    model, record, question = sampled_problem(0, k=1, l=2, averaged=0, samples=400)
    record = aj.Record(record.t / 12, record.values)
    result = aj.aci(model, record, **question)
    exact = ranges_from_table(aj.lag_divergence(result, range(400), max_lag=399), record.t, [1e-3])
    for rtol in (0.3, 1e-6):
        ranges = aj.cir(result, thresholds=[1e-3], rtol=rtol)
        error = np.abs(ranges.objective - exact["objective"])
        assert (error <= ranges.error_bound + 1e-12).all() and (rtol < 0.1 or error.max() > 1e-10)
        close(ranges.subjective, exact["subjective"])

    model, record, question = sampled_problem(0, k=1, l=1, averaged=0, gaps=0, samples=12)
    dense, back = (
        DenseSamples(model, record, **question),
        aj.backward_cir(aj.aci(model, record, **question)),
    )

    def revision(j, rows):
        (m, P), (mu, Q) = (
            dense.innovations.moments(*(x[rows] for x in dense.states[j]), n) for n in (12, 11)
        )
        ratio = np.linalg.solve(Q, P)
        return (
            (m - mu) @ np.linalg.solve(Q, m - mu)
            + np.trace(ratio)
            - len(m)
            - np.linalg.slogdet(ratio)[1]
        ) / 2

    P = np.array([revision(j, [0, 1]) - revision(j, dense.effect) for j in range(11)])
    close(back.peak[-1], np.abs(P - P[0]).max())


@pytest.mark.parametrize("gap", [3.0, 1e6])
def test_a_missing_row_is_a_row_of_nan_however_long_the_gap(gap):
    model, record, question = sampled_problem(0, **SHAPES["noisy"])
    t = np.asarray(record.t) + gap * (np.arange(30) >= 10)
    x = np.asarray(record["x0"])
    absent = aj.Record(t, {"x0": x})
    present = aj.Record(
        np.insert(t, 10, t[9] + gap * np.array([0.1, 0.7])), {"x0": np.insert(x, 10, [np.nan] * 2)}
    )
    close(
        np.delete(aj.aci(model, present, **question).value, [10, 11]),
        aj.aci(model, absent, **question).value,
    )
    close(likelihood(model, present, question), likelihood(model, absent, question))


@slow
@pytest.mark.parametrize("start", [0.0, 1e9], ids=["known", "vague"])
def test_a_position_needs_no_noise_of_its_own(start):
    model = aj.Sampled(Linear([[0, 1], [-1, -0.3]], [0, 0.5], ("x", "v")))
    record = aj.simulate(model, t1=15, dt=0.5, key=KEY)
    question = dict(cause=["v"], hidden=[], effect=["x"], prior=aj.Gaussian([0, 0], [1, start]))
    close(
        aj.aci(model, record, **question).value,
        DenseSamples(model, record, **question).table()[:, 0],
        1e-7,
    )


@slow
def test_float32_is_close():
    model, record, question = sampled_problem(0, **SHAPES["noisy"])
    expected, t = DenseSamples(model, record, **question).table()[:, 0], np.asarray(record.t)
    with jax.enable_x64(False):
        model, values, question["prior"] = in_float32((model, record.values, question["prior"]))
        close(aj.aci(model, aj.Record(t + 1e6, values), **question).value, expected, 1e-4)


def test_a_noisy_effect_that_drives_the_cause_gives_no_aci():
    model = aj.Sampled(Linear([[-1, 0], [2, -1]], [[1, 0], [0.3, 1]], ("x", "y")), noise={"x": 0.5})
    record = aj.simulate(model, t1=10, dt=0.5, key=KEY)
    result = aj.aci(model, record, cause="y", effect="x")
    assert 0 <= result.value.min() and result.value.max() < 1e-10
    # Yet the future of x does say something about y, by way of x now.
    assert np.abs(result.smoother.mean - result.filter.mean).max() > 0.02


@slow
@pytest.mark.parametrize("averaged", [(), ("b", "x")], ids=["points", "means"])
def test_a_chain_through_a_non_target_gives_no_aci(averaged):
    A, sigma = [[-1, 0, 0.5], [2, -1, 0], [0, 2, -1]], [[1, 0, 0], [0.5, 1, 0], [0, 0, 1]]
    model = aj.Sampled(Linear(A, sigma, ("y", "b", "x")), noise={"b": 0.3}, averaged=averaged)
    record = aj.simulate(model, t1=10, dt=0.5, key=KEY)
    assert aj.aci(model, record, cause="y", effect="x").value.max() < 1e-10
    assert aj.aci(model, record, cause="y", effect="x", hidden="b").value.mean() > 0.01


@slow
def test_a_non_target_is_assimilated_but_not_explained():
    # One that nothing drives is a bridge already, so the answer is that of a second effect,
    # whose own samples have a likelihood of their own.
    A, names = [[-1, 1, 1], [0, -0.7, 0], [0, 0, -0.5]], ("x", "b", "y")
    model = aj.Sampled(Linear(A, 1.0, names), noise={"b": 0.2, "x": 0.1})
    record = aj.simulate(model, t1=10, dt=0.5, key=KEY)
    record = aj.Record(
        record.t, record.values | {"b": np.where(np.arange(21) % 3 == 1, np.nan, record["b"])}
    )
    dense = DenseSamples(
        model, record, cause=["y"], effect=["b", "x"], hidden=[], prior=model.prior
    )
    close(aj.aci(model, record, cause="y", effect="x").value, dense.table()[:, 0], 1e-6)
    spreads = np.abs(np.diag(dense.load @ dense.innovations.basis))
    terms = dense.innovations.e**2 / 2 + np.log(spreads * np.sqrt(2 * np.pi))
    own = terms[np.array(dense.counts[1:]) - 1].sum()
    close(aj.log_likelihood(model, record, hidden="y", given="b"), -own, 1e-6)


@slow
def test_a_non_target_without_noise_is_interpolated_as_forcing():
    t, rng = np.arange(21) / 2, np.random.default_rng(0)
    x, u = rng.normal(size=(2, 21))
    known = np.arange(21) % 4 != 2

    def forcing(s):
        return jnp.interp(s, t[known], u[known])

    as_data = custom(lambda t, x, y, u: [y + u - x, -y, 5 * y], lambda *_: [0.5, 1, 0], "xyu")
    as_code = custom(lambda t, x, y: [y + forcing(t) - x, -y], lambda *_: [0.5, 1])
    record = aj.Record(t, {"x": x, "u": np.where(known, u, np.nan)})
    found, expected = (
        aj.aci(aj.Sampled(m), record, cause="y", effect="x") for m in (as_data, as_code)
    )
    close(found.value, expected.value, 1e-6)


@slow
def test_hellinger_is_averaged_over_the_true_effect():
    model, record, question = sampled_problem(0, **SHAPES["noisy"])
    dense = DenseSamples(model, record, **question)
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    (m, P), (mu, Q) = (dense.path(lag, dense.effect + dense.cause) for lag in (30, 0))
    x = m[:, 0] + np.sqrt(P[:, 0, 0]) * nodes[:, None]
    (a, u), (b, v) = (
        (
            mean[:, 1] + cov[:, 0, 1] / cov[:, 0, 0] * (x - mean[:, 0]),
            np.linalg.det(cov) / cov[:, 0, 0],
        )
        for mean, cov in ((m, P), (mu, Q))
    )
    overlap = np.sqrt(2 * np.sqrt(u * v) / (u + v)) * np.exp(-((a - b) ** 2) / (4 * (u + v)))
    found = aj.aci(model, record, **question, divergence=aj.Hellinger())
    close(found.value, 1 - weights @ overlap / weights.sum())


@slow
def test_forcing_keeps_its_means_and_follows_its_drift_after_its_last_sample():
    # x sums u, so with the means kept, these samples of x hold no surprise.
    t, u = np.arange(21) / 2, np.resize([5.0, -5.0, 2.0], 21)
    summing = Linear([[0, 1], [0, -0.5]], [1, 0], ("x", "u"))
    model, ask = (
        aj.Sampled(summing, averaged="u"),
        dict(hidden=(), given="u", prior=aj.Gaussian([0, 0], [1, 0])),
    )
    record = aj.Record(t, {"x": np.r_[0, np.cumsum(u[:-1]) / 2], "u": u})
    unsurprised = -10 * np.log(np.pi)
    close(aj.log_likelihood(model, record, **ask), unsurprised)
    decay = aj.Record(t, {"x": 20 * (1 - np.exp(-t / 2)), "u": np.where(t > 0, np.nan, 10)})
    close(aj.log_likelihood(aj.Sampled(summing), decay, **ask), unsurprised, 1e-7)
    with pytest.warns(UserWarning, match="'u' no noise, so it is forcing"):
        aj.log_likelihood(aj.Sampled(summing, averaged="u", noise={"u": 1}), record, **ask)


@slow
def test_gaps_at_the_end_do_not_hide_censoring():
    model = aj.Sampled(Linear([[-1, 1], [0, -0.3]], 1.0, ("x", "y")), noise={"x": 0.3})
    t, x = np.arange(80) / 2, np.random.default_rng(0).normal(size=80)
    cut, gappy = (
        aj.cir(aj.aci(model, record, cause="y", effect="x"))
        for record in (
            aj.Record(t[:50], {"x": x[:50]}),
            aj.Record(t, {"x": np.where(t < 25, x, np.nan)}),
        )
    )
    assert 3 < cut.censored.sum() < 20
    assert gappy.censored.tolist() == cut.censored.tolist() + [True] * 30
