"""The stopping rule, the limits on lags, and the tuned kernels."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import acijax as aj
from acijax._divergences.focus import Focus, Rows
from acijax._execution.execute import execute
from acijax._execution.plan import ChainPlan, Target
from acijax._posteriors.ranges import walk
from acijax._posteriors.ranges.cells import GeneralCells, InvariantCells
from acijax._posteriors.ranges.from_chain import survey
from acijax._posteriors.ranges.tiling import Tiling

from ..oracles import Dense, agree, close, random_problem, ranges_from_table, slow

THRESHOLDS = [1e-4, 0.02]


def slow_hidden_driver():
    """The cause forgets at once, but a slow hidden variable keeps informing it."""
    A = [[-1, 3, 3], [0, -4, 2], [0, 0, -0.05]]
    model = aj.models.Linear(A, [0.6, 0.6, 0.2], ("x", "y", "h"))
    record = aj.simulate(model, t1=24.0, dt=0.02, key=jax.random.key(1))
    return aj.aci(model, record, cause="y", effect="x", hidden="h")


def random_result(**shape):
    model, record, question = random_problem(5, samples=1200, **shape)
    return aj.aci(model, record, **question)


def by_definition(result, max_lag):
    table = aj.lag_divergence(result, range(len(result.t)), max_lag=max_lag)
    return ranges_from_table(table, result.t, THRESHOLDS)


@pytest.mark.parametrize(
    "build", [lambda: random_result(l=1), slow(lambda: random_result(l=2)), slow_hidden_driver]
)
@pytest.mark.core
def test_the_truncation_error_is_within_its_bound(build):
    result = build()
    exact = by_definition(result, len(result.t) - 1)
    for rtol in (0.3, 1e-3, 1e-6):
        ranges = aj.cir(result, thresholds=THRESHOLDS, rtol=rtol)
        for name in ("objective", "approximate"):
            error = np.abs(getattr(ranges, name) - exact[name])
            assert (error <= ranges.error_bound + 1e-12).all()
        assert (ranges.error_bound <= rtol * ranges.approximate).all()
        close(ranges.subjective, exact["subjective"])
        close(ranges.peak, exact["peak"])
        assert rtol < 0.1 or error.max() > 1e-10  # so rows did stop early


@pytest.mark.parametrize("l", [2, slow(1), slow(8)])
def test_each_blocks_first_row_is_under_its_bound_and_near_it(l):
    result = random_result(l=l)
    chain = result._posterior.chain
    plan = ChainPlan.choose(chain.sizes, Target.of(chain, "traced"))
    found = execute(survey, plan, chain, result.t, None, plan)
    starts, bounds = np.arange(0, 1199, plan.block), found.bounds
    table = np.asarray(aj.lag_divergence(result, starts, max_lag=1199))
    envelope = np.maximum.accumulate(table[:, ::-1], 1)[:, ::-1]
    steps = np.pad(np.diff(result.t), (0, 1199))[starts[:, None] + np.arange(1199)]
    slack = bounds.peak[: len(starts)] / envelope[:, 0]
    assert slack.min() >= 1 - 1e-12 and np.median(slack) < 5
    assert (bounds.area[: len(starts)] >= (steps * envelope[:, 1:]).sum(1)).all()


@pytest.mark.slow
def test_a_bound_that_cannot_be_found_stops_no_row():
    """A hidden variance below zero spoils the bound, which is on all variables, but not δ."""
    model, record, question = random_problem(5, l=2, causes=1, samples=600)
    result = aj.aci(model, record, **question, method=aj.KalmanBucy())
    spoiled = result._posterior.chain.smoother.cov.at[320, 1, 1].set(-1e-3)
    result = eqx.tree_at(lambda x: x._posterior.chain.smoother.cov, result, spoiled)
    ranges, exact = aj.cir(result), by_definition(result, 599)
    assert (np.abs(ranges.objective - exact["objective"]) <= ranges.error_bound + 1e-12).all()
    assert (ranges.error_bound <= 1e-6 * ranges.approximate).all()


@pytest.mark.parametrize("max_lag", [0, 5, 75])
def test_max_lag_cuts_rows_and_says_so(max_lag):
    result = random_result(l=1)
    ranges = aj.cir(result, thresholds=THRESHOLDS, rtol=0, max_lag=max_lag)
    for name, expected in by_definition(result, max_lag).items():
        close(getattr(ranges, name), expected)
    whole = by_definition(result, len(result.t) - 1)["objective"]
    assert (np.abs(whole - ranges.objective) <= ranges.error_bound + 1e-12).all()
    assert ranges.censored[: -max_lag - 1].all()


@pytest.mark.parametrize(
    ("l", "every", "max_lag"),
    [
        (1, 7, None),
        pytest.param(1, 41, None, marks=pytest.mark.core),
        slow(1, 101, 75),
        slow(2, 100, None),
        slow(1, 5000, 5),
    ],
)
def test_every_kth_row_has_all_its_lags(l, every, max_lag, monkeypatch):
    monkeypatch.setattr(walk, "_KEPT", 3)  # so that the bridges are found several times over
    result = random_result(l=l)
    ranges = aj.cir(result, thresholds=THRESHOLDS, rtol=0, max_lag=max_lag, every=every)
    close(ranges.t, result.t[::every], 0)
    for name, expected in by_definition(result, max_lag or len(result.t) - 1).items():
        close(getattr(ranges, name), expected[::every])
    assert ranges.censored[-1] and ranges.censored[0] == (max_lag is not None)
    with pytest.raises(ValueError, match="`every` must be a whole number of at least 1"):
        aj.cir(result, every=0)


@pytest.mark.core
@pytest.mark.parametrize(
    ("causes", "k", "options"), [(1, 2, {}), slow(3, 4, dict(every=7, max_lag=150))]
)
def test_a_large_models_ranges_from_its_low_rank_chain_match_dense_conditioning(causes, k, options):
    model, record, question = random_problem(5, l=7, k=k, causes=causes, samples=200)
    table = Dense(model, record, **question).careful_table()
    exact = ranges_from_table(table[:, : options.get("max_lag", 199) + 1], record.t, THRESHOLDS)
    result = aj.aci(model, record, **question)

    def ask():
        return aj.cir(result, thresholds=THRESHOLDS, rtol=0, **options)

    ranges = ask()
    for name, expected in exact.items():
        close(getattr(ranges, name), expected[:: options.get("every", 1)])
    result = jax.tree.map(jnp.copy, result)
    assert eqx.tree_equal(ask(), ranges)
    assert result._posterior.chain.root.shape == (200, k, 7)


@pytest.mark.parametrize("every", [1, 11, 40])
def test_a_group_finds_its_blocks_and_the_last_for_any_past_the_end(every):
    tiling = Tiling(samples=300, size=8, every=every, width=5, max_depth=None)
    bands = np.minimum(np.arange(tiling.bands)[:, None] + np.arange(5), tiling.bands - 1)
    places = np.concatenate([bands * tiling.spacing // 8 + d for d in range(tiling.blocks)])
    found = jax.jit(jax.vmap(tiling.at, (None, 0)))(np.arange(tiling.blocks), places)
    np.testing.assert_array_equal(found, np.minimum(places, tiling.blocks - 1))


@pytest.mark.slow
@pytest.mark.parametrize("max_lag", [70, None])
def test_every_kth_row_has_a_gradient(max_lag):
    model, record, question = random_problem(5, l=1, samples=300)

    def mean_range(model):
        result = aj.aci(model, record, **question)
        return aj.cir(result, rtol=0, max_lag=max_lag, every=45).objective.mean()

    agree(mean_range, model, reverse=max_lag is not None)


@pytest.mark.slow
def test_censored_marks_what_a_longer_record_would_change(dyad):
    model, record, result = dyad
    early = aj.Record(record.t[:8000], {"x": record["x"][:8000]})
    short, long = aj.cir(aj.aci(model, early, cause="y", effect="x")), aj.cir(result)
    change = np.abs(short.objective / long.objective[:8000] - 1)
    assert short.censored[-200:].all() and not short.censored[:4000].any()
    assert change[~short.censored].max() < 0.05 < change[short.censored].max()


@pytest.mark.slow
@pytest.mark.parametrize("every", [1, 50])
def test_a_batch_gives_each_members_own_ranges(every, dyad):
    _, record, _ = dyad
    record = jax.tree.map(lambda x: x[:3000], record)

    def ranges(gamma):
        result = aj.aci(aj.models.Dyad(gamma=gamma), record, cause="y", effect="x")
        return aj.cir(result, rtol=1e-2, every=every).objective

    gammas = jnp.array([1.0, 6.0])
    close(jax.vmap(ranges)(gammas), [ranges(gamma) for gamma in gammas], 1e-12)


@pytest.mark.parametrize(("l", "c"), [(1, 1), (2, 2), (3, 2), (3, 3), (5, 1)])
def test_the_invariant_kernel_equals_the_plain_one(l, c):
    rng = np.random.default_rng(l + c)
    Z, C, shift = (rng.normal(size=s) for s in ((2, 3, c, l), (4, 2, l, l), (4, 2, l)))
    rows, C, focus = Rows(Z, None), C @ C.mT, Focus(aj.RelativeEntropy(), c)
    plain, tuned = (
        jax.jit(lambda k=k: k(k.extend(k.rows(rows), C[0]), k.columns(shift, C)))()
        for k in (GeneralCells(focus), InvariantCells(focus))
    )
    close(tuned, plain, 1e-10)


@pytest.mark.parametrize(("l", "c"), [(1, 1), pytest.param(3, 3, marks=pytest.mark.slow)])
def test_the_invariant_cells_match_the_general_ones_at_every_scale(l, c):
    rng = np.random.default_rng(l + c)
    Z, C, shift = (rng.normal(size=s) for s in ((2, 16, c, l), (16, 2, l, l), (16, 2, l)))
    focus, C = Focus(aj.RelativeEntropy(), c), C @ C.mT
    plain, tuned = (
        jax.jit(lambda Z, C, k=k: k(k.extend(k.rows(Rows(Z, None)), None), k.columns(shift, C)))
        for k in (GeneralCells(focus), InvariantCells(focus))
    )
    cases = [(scale * Z, C) for scale in np.geomspace(1e-3, 1, 40)]
    faint, one = 1e-3 * Z, np.ones((16, 16))
    one[1, 1] = 1e3
    cases += [(faint * one[:2, :, None, None], C), (faint, C * one[:, :2, None, None] ** 2)]
    expected = [plain(*case) for case in cases]
    np.testing.assert_allclose([tuned(*case) for case in cases], expected, rtol=1e-11)
    together = jax.vmap(tuned)(*map(np.stack, zip(*cases, strict=True)))
    np.testing.assert_allclose(together, expected, rtol=1e-11)
    C[3, 1] = np.nan
    assert np.array_equal(np.isnan(tuned(faint, C)), np.isnan(plain(faint, C)))
