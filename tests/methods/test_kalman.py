"""Kalman against dense conditioning and closed forms."""

import copy
import dataclasses
import pickle

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy.linalg import solve_continuous_are

import acijax as aj
from acijax._methods.kalman.large import large_filter
from acijax._numerics.filter_step import FilterElement, LinearStep

from ..oracles import Dense, close, random_problem, ranges_from_table, singular_problem, slow

SHAPES = {
    "scalar": dict(l=1, k=2),
    "hidden": dict(l=3, k=2, causes=2),
    "independent": dict(l=2, k=1, shared=False),
    "large": dict(l=8, k=2, causes=7),
}


@pytest.mark.parametrize("shape", ["scalar", "hidden", slow("independent"), slow("large")])
@pytest.mark.core
def test_everything_matches_dense_conditioning(shape):
    for seed in range(2):
        model, record, question = random_problem(seed, samples=70, **SHAPES[shape])
        dense, result = (Dense(model, record, **question), aj.aci(model, record, **question))
        for path, lag in (
            (result.filter, 0),
            (result.smoother, 70),
            (aj.lagged_smoother(result, 11), 11),
        ):
            mean, cov = dense.path(lag)
            close(path.mean, mean)
            close(path.cov, cov)
        signal, dispersion = np.array([dense.parts(j, j) for j in range(70)]).T
        close(result.signal, signal)
        close(result.dispersion, dispersion)
        close(result.value, signal + dispersion)

    table = dense.table()
    close(aj.lag_divergence(result, range(70), max_lag=69), table)
    ranges = aj.cir(result, thresholds=[1e-3, 0.05], rtol=0)
    for name, expected in ranges_from_table(table, record.t, [1e-3, 0.05]).items():
        close(getattr(ranges, name), expected)


@pytest.mark.parametrize(("l", "parallel"), [(1, True), (2, True), (4, None)])
@pytest.mark.slow
@pytest.mark.core
def test_every_schedule_gives_the_sequential_answer(l, parallel):
    samples = 77 if parallel else 2101
    model, record, question = random_problem(3, l=l, samples=samples)

    def ask(choice):
        return aj.aci(model, record, **question, method=aj.Kalman(parallel=choice))

    # Left to choose, a call at once is fused, and a traced one runs in lanes.
    for other in [ask(parallel)] + ([] if parallel else [eqx.filter_jit(ask)(None)]):
        for a, b in zip(jax.tree.leaves(ask(False)), jax.tree.leaves(other), strict=True):
            close(b, a)


@pytest.mark.parametrize("l", [2, 7])
@pytest.mark.slow
def test_the_smoother_is_a_field_like_any_other(l):
    model, record, question = random_problem(0, l=l, causes=1, samples=40)

    def ask():
        return aj.aci(model, record, **question)

    traced, other = eqx.filter_jit(ask)(), ask().filter
    assert jax.tree.structure(ask()) == jax.tree.structure(traced)
    assert dataclasses.replace(ask(), smoother=other).smoother is other
    close(eqx.tree_at(lambda x: x.smoother.cov, ask(), other.cov).smoother.cov, other.cov)
    for copied in (
        copy.copy(ask()),
        copy.deepcopy(ask()),
        pickle.loads(pickle.dumps(ask())),
        dataclasses.replace(ask(), ok=False),
        jax.jit(lambda x: x)(ask()),
    ):
        close(copied.smoother.cov, traced.smoother.cov)


@pytest.mark.slow
@pytest.mark.core
@pytest.mark.parametrize(("variance", "spread"), [(0.0, 1.0), (1e5, 1.0), (1.0, 1e12)])
@pytest.mark.filterwarnings("ignore:.*too coarse")
def test_the_lags_of_a_low_rank_chain_are_right(variance, spread):
    """From a known start, a nearly vague one, and in units that differ by a factor `spread`."""
    model, record, question = singular_problem(0, l=8, causes=2, noises=8, rank=8, samples=200)
    question["prior"] = aj.Gaussian(np.zeros(8), variance * np.eye(8))
    dense = Dense(model, record, **question)
    table, units = dense.careful_table(), np.append(np.geomspace(spread**-0.5, spread**0.5, 8), 1)
    A, sigma = units[:, None] * model.A / units, units[:, None] * model.sigma
    question["prior"] = aj.Gaussian(np.zeros(8), variance * np.diag(units[:8] ** 2))
    result = aj.aci(aj.models.Linear(A, sigma, model.variables), record, **question)

    close(aj.lag_divergence(result, range(200), max_lag=199), table)
    close(result.signal + result.dispersion, table[:, 0])
    close(aj.lagged_smoother(result, 7).mean / units[:8], dense.careful_path(7)[0])
    ranges, exact = aj.cir(result), ranges_from_table(table, record.t)
    assert (np.abs(ranges.objective - exact["objective"]) <= ranges.error_bound + 1e-9).all()
    assert not ranges.censored[:50].any() and ranges.censored[-1]


@pytest.mark.slow
def test_a_large_smoother_is_right_from_any_prior():
    model, record, question = random_problem(0, l=7, causes=1, samples=40)
    mean, cov = Dense(model, record, **question).path(40)
    result = aj.aci(model, record, **question)
    close(result.smoother.mean, mean)
    close(result.smoother.cov, cov)

    # One hidden variable is so vague that R - R Λ R would lose half its digits.
    question["prior"] = aj.Gaussian(np.zeros(7), [1] * 6 + [1e10])
    vague, dense = aj.aci(model, record, **question), Dense(model, record, **question)
    close(vague.smoother.cov, dense.path(40)[1], 1e-5)
    assert vague.smoother.cov[0, 6, 6] < 1e-7 * vague.filter.cov[0, 6, 6]


@pytest.mark.slow
def test_the_method_alone_may_be_traced():
    model, record, question = random_problem(0, l=2, causes=1)

    def total(point):
        return aj.aci(model, record, **question, method=aj.Kalman(linearize_at=point)).value.sum()

    close(jax.vmap(total)(np.array([0.0, 1.0])), [total(0.0)] * 2)


def test_covariances_converge_to_the_riccati_solution():
    A = np.array([[-1.0, 1.0, 0.5], [0.0, -0.6, 0.4], [0.3, -0.5, -0.8]])
    sigma = np.array([0.5, 1.0, 0.7])
    model = aj.models.Linear(A, sigma, ("x", "a", "b"))
    drift, seen = A[1:, 1:], A[:1, 1:]
    Q, noise = np.diag(sigma[1:] ** 2), [[sigma[0] ** 2]]
    forward = solve_continuous_are(drift.T, seen.T, Q, noise)
    future = solve_continuous_are(drift, np.eye(2), seen.T @ seen / 0.25, np.linalg.inv(Q))
    both = np.linalg.inv(np.linalg.inv(forward) + future)
    errors = []
    for dt in (4e-3, 1e-3):
        record = aj.Record(dt * np.arange(20001), {"x": np.zeros(20001)})
        result = aj.aci(model, record, cause=["a", "b"], effect="x")
        found = np.array([result.filter.cov[10000], result.smoother.cov[10000]])
        errors.append(np.abs(found - [forward, both]).max())
    assert errors[1] < 1e-3
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.05)


@pytest.mark.parametrize("shape", ["scalar", "hidden", "large"])
@pytest.mark.slow
@pytest.mark.core
def test_a_vague_prior_gives_the_diffuse_limit(shape):
    model, record, question = random_problem(0, samples=70, **SHAPES[shape])
    mean = question.pop("prior").mean
    vague, wide = (
        aj.aci(model, record, **question, prior=aj.Gaussian(mean, variance))
        for variance in (1e12, 1e11)
    )
    assert np.isfinite(vague.value).all()
    assert np.isfinite(aj.cir(vague, thresholds=[1e-3, 0.05]).objective).all()
    if shape != "large":
        # Each cause's first ACI grows by half the logarithm of its prior variance.
        gain = len(question["cause"]) * np.log(10) / 2
        close(vague.value[0] - wide.value[0], gain, 1e-2)
        close(vague.smoother.cov[0], wide.smoother.cov[0], 1e-2)


def test_linearize_at_expands_about_the_point():
    # The dyad's -gamma x² about x = 1 is the line -2 gamma x + gamma.
    class Tangent(aj.Model):
        variables = ("x", "y")

        def drift(self, t, z):
            x, y = z
            return [-0.5 * x + 2 * x * y + 0.5, -0.5 * y - 4 * x + 2 + 1]

        def diffusion(self, t, z):
            return [0.5, 1]

    dyad = aj.models.Dyad()
    record = aj.simulate(dyad, t1=1.0, dt=1e-3, key=jax.random.key(0))
    ask = dict(cause="x", effect="y", prior=dyad.prior)
    linearised = aj.aci(dyad, record, method=aj.Kalman(linearize_at=1), **ask)
    close(linearised.value, aj.aci(Tangent(), record, **ask).value)


@pytest.mark.parametrize("effects", [2, 8])
def test_the_large_filter_is_right_where_the_plain_form_drifts(effects):
    """An unstable model that is seen sharply doubles rounding's asymmetry in each step."""
    random, l, steps = np.random.default_rng(0), 8, 60
    A, H = 1.6 * np.linalg.qr(random.normal(size=(l, l)))[0], 5 * random.normal(size=(effects, l))
    R, zero = np.eye(l), np.zeros(l)
    one = (
        FilterElement(A, zero, R, zero, 0 * R),
        H,
        np.zeros(effects),
        np.ones(effects),
        np.ones(()),
    )
    system = jax.tree.map(lambda x: np.stack([x] * steps), LinearStep(*one))
    (_, found), *_ = jax.jit(large_filter)((zero, R), system)
    for _ in range(steps):
        R = A @ np.linalg.inv(np.linalg.inv(R) + H.T @ H) @ A.T + np.eye(l)
    close(found, R, 1e-9)
