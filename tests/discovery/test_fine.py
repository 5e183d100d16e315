"""The search by regression, the choice of terms, and what is refused or doubted."""

import itertools
import tracemalloc

import equinox as eqx
import jax
import numpy as np
import pytest
import statsmodels.api as sm
from scipy.integrate import solve_ivp

import acijax as aj
from acijax._discovery.selection import Quadratic, Rules, settled
from acijax._discovery.series import refuse_copies

from ..oracles import close, relative_l2
from .records import CHAIN, CHAINED, record_of, samples

SIX = [("x", "1"), ("x", "x"), ("x", "x y"), ("y", "1"), ("y", "y"), ("y", "x^2")]


@pytest.fixture(scope="module")
def learned():
    record = aj.simulate(aj.models.Dyad(), t1=500.0, dt=0.01, key=jax.random.key(0))
    return record, aj.discover(record, degree=2)


def test_the_dyad_has_its_six_terms_with_the_statistics_of_least_squares(learned):
    record, found = learned
    terms, (x, y) = found.terms, (np.asarray(record[name]) for name in "xy")
    assert list(zip(terms.effect, terms.term, strict=True)) == SIX
    assert list(found.links) == [("y", "x"), ("x", "y")] and found.diagnosis.passed
    assert np.abs((terms.coefficient - [0.5, -0.5, 2, 1, -0.5, -2]) / terms.error).max() < 3
    design, rate = np.stack([x**0, x, x * y], 1)[:-1], np.diff(x) / 0.01
    whole, without = (sm.OLS(rate, columns).fit() for columns in (design, design[:, :2]))
    close(terms.coefficient[:3], whole.params, 1e-7)
    close(terms.error[:3], whole.bse, 1e-4)
    close(terms.causation_entropy[2] / (np.log(without.ssr / whole.ssr) / 2), 1, 1e-3)
    close(np.log(terms.p_value[:2]), np.log(whole.pvalues[:2]), 1e-3)
    close(found.model.diffusion(0.0, np.zeros(2)), [0.5, 1], 0.01)
    assert "regression" in found.reason and f"({terms.coefficient[2]:.3f} ± 0.0" in repr(found)


def test_a_learned_model_is_an_ordinary_one(learned, tmp_path):
    record, found = learned
    aj.save_model(tmp_path / "model.npz", found.model)
    model = aj.load_model(tmp_path / "model.npz")
    assert eqx.tree_equal(model, found.model)
    true, ours = (aj.aci(x, record, cause="y", effect="x").value for x in (aj.models.Dyad(), model))
    assert relative_l2(ours, true) < 0.15


def test_units_offsets_and_order_change_no_link(learned):
    record, found = learned
    moved = aj.Record(
        7 + 60 * record.t, {"y": 3e4 - 50 * record["y"], "x": 1e-5 * (record["x"] + 2)}
    )
    other = aj.discover(moved, degree=2)
    assert list(other.links) == list(found.links)
    assert np.allclose(*(np.log(1e-300 + np.array([*x.links.values()])) for x in (other, found)))
    assert "(y - 30010) x" in repr(other)
    for x, y in itertools.product((0.0, 1.0), (-1.0, 0.5)):
        rates = other.model.drift(0.0, np.array([3e4 - 50 * y, 1e-5 * (x + 2)]))
        close(
            60 * rates[::-1] / np.array([1e-5, -50]), found.model.drift(0.0, np.array([x, y])), 0.2
        )


def test_a_shared_shock_is_no_link_and_a_gap_loses_only_its_steps():
    D = np.array([[1, 0, 0.8], [0, 1, 0], [0.8, 0, 1]])
    z = samples(CHAIN, 0.02, 0, count=20_000, D=D)
    z[500:600, 0] = np.nan
    found = aj.discover(record_of(z, 0.02))
    assert set(found.links) == CHAINED and "a and c +0.80" in repr(found)
    assert isinstance(found.model, aj.Sampled) and "regression" in found.reason
    root = found.model.diffusion(0.0, np.zeros(3))
    close(root @ root.T, D, 0.05)


def test_the_choice_is_the_best_of_all_subsets():
    right = 0
    for seed in range(20):
        random = np.random.default_rng(seed)
        X = random.standard_normal((60, 7)) + random.standard_normal((60, 1))
        y = X[:, :3] @ [1, 0.6, -0.4] + random.standard_normal(60)
        needs = np.zeros((7, 7), bool)
        needs[2, 3] = True

        def worth(kept, X=X, y=y):
            miss = y - X[:, kept] @ np.linalg.lstsq(X[:, kept], y)[0]
            return -miss @ miss - 4 * kept.sum()

        subsets = [
            x for x in map(np.array, itertools.product([False, True], repeat=7)) if x[3] >= x[2]
        ]
        rules = Rules(np.full(7, 4.0), needs, np.ones(7, bool))
        chosen = settled(Quadratic(X.T @ X, y @ X), rules, np.ones(7, bool))
        assert chosen[3] >= chosen[2]
        right += (chosen == max(subsets, key=worth)).all()
    assert right >= 18


@pytest.mark.slow
def test_lorenz96_has_its_terms(optimised):
    record = aj.simulate(aj.models.Lorenz96(12), t1=50.0, dt=0.002, key=jax.random.key(0))
    found = aj.discover(record, degree=2)
    true = {(f"z{(i + k) % 12}", f"z{i}") for i in range(12) for k in (-2, -1, 1)}
    assert true <= set(found.links) and len(found.links) <= len(true) + 4
    z = np.array([record[name][-1] for name in record.variables])
    assert relative_l2(found.model.drift(0.0, z), aj.models.Lorenz96(12).drift(0.0, z)) < 0.03


Z = samples(CHAIN, 0.5, 0, count=100)


@pytest.mark.parametrize(
    "z, options, words",
    [
        (Z[:19], {}, "too short for 4 candidates.* 19 samples, and needs 20"),
        (Z[:40], {"degree": 2}, "too short for 10 candidates"),
        (np.where(np.arange(3) == 1, np.nan, Z), {}, "'b' has only 0 samples"),
        (Z * [1, 0, 1] + 0.1, {}, "'b' is constant"),
        (np.c_[Z[:, :2], 0.1 * np.arange(100)], {}, "'c' changes by a constant"),
        (Z @ [[1, 0, -1.8], [0, 1, 0], [0, 0, 0]] + 32, {}, "'a', 'c' duplicate each other"),
        (Z @ [[1, 0, 1], [0, 1, 1], [0, 0, 0]], {}, "'a', 'b', 'c' duplicate each other"),
        (np.where(Z == Z[7, 0], np.inf, Z), {}, "'a' is infinite at sample 7"),
        (Z, {"degree": 30}, "too large.* 5,456 candidates"),
        (Z, {"degree": 0}, "`degree` must be a whole number"),
        (Z, {"seasonal": 1}, "needs a record with dates"),
        (Z, {"alpha": 5}, "`alpha` must lie between"),
        (Z, {"noise": "d"}, "`noise` names 'd'"),
        (Z, {"noise": {"a": 0.1}}, "just the names"),
    ],
)
def test_a_refusal_gives_its_reason(z, options, words):
    with pytest.raises(ValueError, match=words):
        aj.discover(record_of(z), **options)


def test_a_vast_search_is_refused_before_its_candidates_are_listed():
    record = record_of(samples(-np.eye(32), 1.0, 0, count=100), names=map(str, range(32)))
    tracemalloc.start()
    for degree in (9, 20, 10**9):
        with pytest.raises(ValueError, match="too large"):
            aj.discover(record, degree=degree)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e7


@pytest.mark.parametrize(
    "copy",
    [
        lambda c, _: (1.8 * c + 32).round(2),
        lambda c, _: (1.8 * c + 32).round(),
        lambda c, random: c + 0.05 * random.standard_normal(len(c)),
    ],
)
def test_a_copy_is_refused_though_it_is_rounded_or_has_a_slight_error(copy):
    z = 8 * samples(CHAIN, 0.5, 0, count=500)
    with pytest.raises(ValueError, match="'a', 'c' duplicate each other"):
        aj.discover(record_of(np.c_[z[:, :2].round(1), copy(z[:, 0], np.random.default_rng(1))]))


def test_a_series_that_follows_another_closely_is_no_copy():
    x = samples(-np.eye(1), 0.001, 0, count=50_000)[:, 0]
    refuse_copies(("a", "b"), np.c_[x[1:], x[:-1]])
    assert np.corrcoef(x[1:], x[:-1])[0, 1] > 0.998


def lorenz(t, z):
    return [10 * (z[1] - z[0]), z[0] * (28 - z[2]) - z[1], z[0] * z[1] - 8 / 3 * z[2]]


@pytest.mark.parametrize(
    "rates, start, t, degree, digits, terms",
    [
        (lorenz, [-5, 4, 22], 0.002 * np.arange(2000), 2, 15, [-10, 10, 28, -1, -1, -8 / 3, 1]),
        (lorenz, [-5, 4, 22], 0.01 * np.arange(2000), 2, 3, [-10, 10, 28, -1, -1, -8 / 3, 1]),
        (
            lambda t, z: [z[1], 1.5 * (1 - z[0] ** 2) * z[1] - z[0]],
            [0.5, 0],
            np.cumsum(np.tile([0.01, 0.02], 700)),
            3,
            15,
            [1, -1, 1.5, -1.5],
        ),
    ],
)
def test_a_path_without_noise_gives_its_equations(rates, start, t, degree, digits, terms):
    z = solve_ivp(rates, (0, t[-1]), start, "DOP853", t, rtol=1e-11, atol=1e-12).y.round(digits)
    with pytest.warns(UserWarning, match="no noise"):
        found = aj.discover(aj.Record(t, dict(zip("abc", z, strict=False))), degree=degree)
    close(found.terms.coefficient, terms, 1e-3)
    assert len(found.links) == (5 if rates is lorenz else 2)


def test_a_nonlinear_search_refuses_a_vast_outage():
    t, z = np.arange(300.0), samples(-np.eye(2), 1.0, 0, count=300)
    with pytest.raises(ValueError, match="spans 10,000,299 .* Cut the record"):
        aj.discover(aj.Record(t + 1e7 * (t > 99), dict(zip("ab", z.T, strict=True))), degree=2)


def test_a_trend_and_an_unstable_model_are_doubted():
    z = samples(-np.eye(2), 0.01, 0, count=50_001)
    with pytest.warns(UserWarning, match="A trend is left in 'b'\\."):
        aj.discover(record_of(z + np.linspace(0, 1.5, len(z))[:, None] * [0, 1], 0.01))
    z[:, 0] = np.cumsum(np.diff(z[:, 0], prepend=0) + 0.01 * z[:, 0]) + np.exp(
        np.arange(len(z)) / 8e3
    )
    with pytest.warns(UserWarning, match="trend"), pytest.warns(UserWarning, match="unstable"):
        aj.discover(record_of(z, 0.01))
