"""Hellinger's distance, and a user's own divergence."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import acijax as aj

from ..oracles import Dense, agree, close, random_problem, ranges_from_table, singular_problem


class Jeffreys(aj.AbstractDivergence):
    def gaussian(self, shift, excess):
        cov = jnp.eye(len(shift)) + excess
        there_and_back = cov + jnp.outer(shift, shift) + jnp.linalg.inv(cov)
        return (jnp.trace(there_and_back) + shift @ jnp.linalg.solve(cov, shift)) / 2 - len(shift)

    def discrete(self, p, q):
        return (p - q) @ jnp.log(p / q)


def hellinger(m, P, mu, Q):
    mid, logdet = (P + Q) / 2, lambda x: np.linalg.slogdet(x)[1]
    distance = (m - mu) @ np.linalg.solve(mid, m - mu) / 8
    return 1 - np.exp(-distance - logdet(mid) / 2 + (logdet(P) + logdet(Q)) / 4)


def jeffreys(m, P, mu, Q):
    spread = np.outer(m - mu, m - mu)
    return np.trace(np.linalg.solve(Q, P + spread) + np.linalg.solve(P, Q + spread)) / 2 - len(m)


def table_of(dense, formula):
    def cause(j, n):
        mean, cov = dense.posterior(j, n)
        return mean[: dense.causes], cov[: dense.causes, : dense.causes]

    rows = range(dense.last + 1)
    return np.array(
        [[formula(*cause(j, dense.last), *cause(j, j + lag)) for lag in rows] for j in rows]
    )


@pytest.mark.core
@pytest.mark.parametrize(
    ("divergence", "formula", "shape"),
    [
        (aj.Hellinger(), hellinger, dict(l=1)),
        pytest.param(aj.Hellinger(), hellinger, dict(l=3, causes=2), marks=pytest.mark.slow),
        pytest.param(Jeffreys(), jeffreys, dict(l=2, causes=1), marks=pytest.mark.slow),
    ],
)
def test_aci_lags_and_cir_match_the_textbook_formula(divergence, formula, shape):
    model, record, question = random_problem(0, samples=70, **shape)
    table = table_of(Dense(model, record, **question), formula)
    result = aj.aci(model, record, **question, divergence=divergence)
    close(result.value, table[:, 0])
    close(aj.lag_divergence(result, range(70), max_lag=69), table)
    ranges = aj.cir(result, thresholds=[1e-3], rtol=0, max_lag=66)
    for name, expected in ranges_from_table(table[:, :67], record.t, [1e-3]).items():
        close(getattr(ranges, name), expected, 1e-8)
    error = np.abs(ranges.objective - ranges_from_table(table, record.t)["objective"])
    assert (error <= ranges.error_bound + 1e-8).all()


@pytest.mark.slow
def test_hellingers_ranges_stop_early_within_their_bound():
    model, record, question = random_problem(5, l=1, samples=1200)
    result = aj.aci(model, record, **question, divergence=aj.Hellinger())
    exact = ranges_from_table(aj.lag_divergence(result, range(1200), max_lag=1199), record.t)
    ranges = aj.cir(result, rtol=0.01)
    error = np.abs(ranges.objective - exact["objective"])
    assert (error <= ranges.error_bound + 1e-12).all() and error.max() > 1e-10
    assert (ranges.error_bound <= 0.01 * ranges.approximate).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*too coarse")
def test_a_singular_pair_of_causes():
    model, record, question = singular_problem(1, l=2, causes=2, noises=1, rank=2)
    table = Dense(model, record, **question).careful_table(
        lambda s, E: hellinger(0 * s, np.eye(len(s)), s, np.eye(len(s)) + E)
    )
    close(aj.aci(model, record, **question, divergence=aj.Hellinger()).value, table[:, 0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("divergence", "formula"),
    [(aj.Hellinger(), hellinger), (Jeffreys(), jeffreys)],
    ids=["hellinger", "own"],
)
def test_every_other_method_takes_it(divergence, formula):
    model, record, question = random_problem(0, l=1, samples=70)
    exact, on_grid = (
        aj.aci(model, record, **question, divergence=divergence, method=method)
        for method in (aj.Kalman(), aj.Grid(-6, 6, 241))
    )
    close(on_grid.value, exact.value, 1e-5)
    close(*(aj.cir(x, max_lag=40, stride=1).objective for x in (on_grid, exact)), 1e-4)

    model, record, question = random_problem(0, l=2, samples=70)
    for method in (aj.KalmanBucy(), aj.Ensemble(40, jax.random.key(0))):
        result = aj.aci(model, record, **question, divergence=divergence, method=method)
        moments = result.smoother.mean, result.smoother.cov, result.filter.mean, result.filter.cov
        close(result.value, [formula(*x) for x in zip(*map(np.array, moments), strict=True)])
        assert (aj.cir(result, max_lag=40).peak[:-1] > 0).all()


@pytest.mark.slow
def test_hellinger_has_gradients():
    model, record, question = random_problem(0, l=1)

    def summary(model):
        result = aj.aci(model, record, **question, divergence=aj.Hellinger())
        return result.value.sum() + aj.cir(result, max_lag=9).objective.sum()

    agree(summary, model)


def test_what_a_divergence_cannot_serve_says_so(tmp_path):
    class Empty(aj.AbstractDivergence):
        pass

    class Many(aj.AbstractDivergence):
        def gaussian(self, shift, excess):
            return shift

    model, record, question = random_problem(0, samples=70, l=2, causes=1)
    own = aj.aci(model, record, **question, divergence=Jeffreys())
    own.save(tmp_path / "own.csv")
    loaded = aj.load_result(tmp_path / "own.csv")
    close(loaded.value, own.value, 0)
    assert "Jeffreys" in repr(loaded) and "signal" not in own.to_pandas()
    for message, call in {
        "Only the relative entropy splits": lambda: own.signal,
        "has an `expected` value": lambda: own.expected,
        "No bound is known.*`max_lag`": lambda: aj.cir(own),
        "defined by the relative entropy": lambda: aj.backward_cir(own),
        "holds no code": lambda: aj.cir(loaded, max_lag=5),
        "Empty has no `gaussian": lambda: aj.aci(model, record, **question, divergence=Empty()),
        r"returned shape \(1,\)": lambda: aj.aci(model, record, **question, divergence=Many()),
        "must be an object such as": lambda: aj.aci(model, record, **question, divergence="kl"),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()


def test_a_saved_result_keeps_its_divergence(tmp_path):
    model, record, question = random_problem(0, samples=70, l=1)
    result = aj.aci(model, record, **question, divergence=aj.Hellinger())
    result.save(tmp_path / "result.nc")
    tables = (
        aj.lag_divergence(x, range(70), max_lag=69)
        for x in (result, aj.load_result(tmp_path / "result.nc"))
    )
    close(*tables, 1e-14)
    assert aj.plot.aci(result).get_ylabel() == "ACI (Hellinger)"
