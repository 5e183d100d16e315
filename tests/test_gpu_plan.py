"""The shape of the programs that a GPU is given, and their numbers. All of it runs on the CPU."""

import collections
import contextlib
import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend import core

import acijax as aj
from acijax._execution import execute
from acijax._execution.branches import scan_rows
from acijax._numerics.elimination import eliminate
from benchmarks.gpu import as_on_a_gpu

from .oracles import close, slow
from .sampled_oracle import Seasonal, sampled_problem

KEY, ROWS = jax.random.key(0), 1000
DYAD, NAMES = aj.models.Dyad(), ("x", "y")
PARTICLES = aj.Particles(500, KEY)
PAIR = aj.models.Linear([[-1, 1], [0, -1]], 1.0, NAMES)


class Rooted(aj.Model):
    link: float
    variables = NAMES

    def drift(self, t, z):
        return jnp.array([self.link * jnp.sqrt(z[1]) - z[0], 4 - z[1]])

    def diffusion(self, t, z):
        return jnp.full(2, 0.3)


def sampled(model):
    return aj.Sampled(model, noise={"x": 0.1}, step=0.05)


def shape_of(jaxpr, repeats=1):
    """The turns that follow one another, and the branches and loops of unknown length that are met
    in them. Of a branch's sides, the one with most turns is the `worst`, and that with fewest the
    `usual`. A loop of unknown length counts as one turn."""
    counts = collections.Counter()
    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
        turns = repeats * params["length"] if name == "scan" else repeats
        inner = [shape_of(x, turns) for x in core.jaxprs_in_params(params)]
        if params.get("branches_platforms"):  # chosen in compiling, and a GPU gets the default
            counts += inner[-1]
            continue
        if name == "scan":
            counts.update(worst=turns, usual=turns)
        if name in ("while", "cond"):
            counts["decisions"] += repeats
        if name == "cond":
            counts["usual"] += min(x["usual"] for x in inner)
            counts.update({key: max(x[key] for x in inner) for key in ("worst", "decisions")})
        else:
            counts += sum(inner, collections.Counter())
    return counts


def traced(answer, rows=ROWS):
    record = aj.Record(0.1 * np.arange(rows), {"x": np.sin(np.arange(rows))})
    return shape_of(jax.make_jaxpr(lambda: answer(record))().jaxpr)


@contextlib.contextmanager
def decisions_made():
    """A list that grows by one for each branch, and each turn of a loop of unknown length, as the
    programs run. A traced program cannot show how many turns those take."""
    made, while_loop, fori_loop, cond = [], lax.while_loop, lax.fori_loop, lax.cond

    def counted(fn):
        def after_counting(*arguments):
            jax.debug.callback(lambda: made.append(1))
            return fn(*arguments)

        return after_counting

    def counted_fori_loop(lower, upper, body, state):
        is_known = not any(isinstance(x, jax.core.Tracer) for x in (lower, upper))
        return fori_loop(lower, upper, body if is_known else counted(body), state)

    loops = dict(fori_loop=counted_fori_loop, cond=counted(cond))
    loops["while_loop"] = lambda going_on, body, state: while_loop(going_on, counted(body), state)
    execute._program.cache_clear()
    try:
        with mock.patch.multiple(lax, **loops):
            yield made
        jax.effects_barrier()
    finally:
        execute._program.cache_clear()


def with_a_gap(model, rows, dt=0.1):
    x = np.array(aj.simulate(model, t1=(rows - 1) * dt, dt=dt, key=KEY)["x"])
    x[rows // 3 : rows // 2] = np.nan
    return aj.Record(dt * np.arange(rows), {"x": x})


def aci(model, method=aj.Kalman()):
    return lambda record: aj.aci(model, record, cause="y", effect="x", method=method).value


def likelihood(model, method=aj.Kalman()):
    return lambda record: aj.log_likelihood(model, record, hidden="y", method=method)


@pytest.mark.parametrize(
    "model",
    [
        sampled(PAIR),
        slow(sampled(Seasonal(PAIR.A, jnp.ones(2), NAMES))),
        slow(aj.models.VAR([[[0.5, 0.2], [0, 0.5]]], 1.0, NAMES)),
        slow(DYAD),
    ],
    ids=["constant", "seasonal", "discrete", "plain"],
)
def test_a_linear_filter_and_smoother_take_no_turn_for_each_row(model):
    assert traced(aci(model))["usual"] >= ROWS
    with as_on_a_gpu():
        short, long = (traced(aci(model), rows) for rows in (ROWS // 2, 8 * ROWS))
    assert max(short["usual"], long["usual"]) < 200
    assert short["decisions"] == long["decisions"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "answer",
    [
        aci(sampled(DYAD)),
        aci(DYAD, aj.KalmanBucy()),
        aci(DYAD, aj.Grid(-5, 5, 100)),
        aci(DYAD, aj.Ensemble(20, KEY)),
        aci(sampled(DYAD), aj.Ensemble(20, KEY)),
        likelihood(DYAD, PARTICLES),
        lambda record: aj.aci_map(sampled(PAIR), record, effect="x", method=aj.MatrixFree(10, KEY)),
        lambda record: aj.sample_paths(sampled(DYAD), record, hidden="y", key=KEY, draws=2),
    ],
    ids=["Kalman", "KalmanBucy", "Grid", "Ensemble", "on samples", "Particles", "map", "paths"],
)
def test_no_loop_over_the_rows_holds_a_decision(answer):
    with as_on_a_gpu():
        counts = traced(answer)
    assert counts["worst"] >= ROWS
    assert counts["decisions"] < 100


@pytest.mark.slow
@pytest.mark.parametrize(
    "answer",
    [likelihood(sampled(DYAD), PARTICLES), aci(sampled(DYAD), PARTICLES), aci(DYAD, PARTICLES)],
    ids=["likelihood", "aci", "fine"],
)
def test_particles_decide_only_between_long_blocks_of_turns(answer):
    assert traced(answer)["decisions"] >= ROWS
    with as_on_a_gpu():
        counts = traced(answer)
    assert counts["worst"] >= ROWS
    assert counts["decisions"] < 100


def test_a_large_elimination_branches_only_on_a_cpu():
    counts = shape_of(jax.make_jaxpr(lambda x: eliminate(x, True))(jnp.eye(20)).jaxpr)
    assert (counts["worst"], counts["decisions"]) == (19, 0)


def test_the_cpus_plan_does_branch_in_each_row():
    assert traced(likelihood(sampled(DYAD)))["decisions"] > 10 * ROWS


@pytest.mark.parametrize("branches", [True, False])
def test_rows_with_loops_of_their_own(branches):
    """Each row takes the carry through as many steps as it says, and counts to its own number."""
    rows = np.array([0, 3, 4, 5, 0, 0, 23, 1, 8], np.int32)

    def take_row(carry, row, loop):
        later = loop(carry % 7, lambda i, x: (3 * x + i) % 101, carry + 1)
        return later, (later, loop(row, lambda i, x: x + i, carry))

    def in_python(count, body, state):
        return functools.reduce(lambda x, i: body(i, x), range(count), state)

    carry, expected = 5, []
    for row in rows:
        carry, outputs = take_row(carry, row, in_python)
        expected.append(outputs)
    last, found = scan_rows(take_row, jnp.int32(5), rows, branches=branches)
    assert last == carry
    np.testing.assert_array_equal(np.transpose(found), expected)


def particles_aci(model, record, **options):
    result = aj.aci(model, record, cause="y", effect="x", method=aj.Particles(500, KEY, **options))
    return result.value, result.error, result.smoother, aj.cir(result).objective


def particles_slopes(model, record):
    return jax.value_and_grad(lambda model: likelihood(model, PARTICLES)(record))(model)


def particles_innovations(model, record):
    return jnp.nan_to_num(aj.diagnose(model, record, hidden="y", method=PARTICLES).innovations["x"])


def matrix_free(model, record, max_lag, every):
    method = aj.MatrixFree(10, KEY, max_lag=max_lag)
    result = aj.aci_map(model, record, effect="x", method=method, every=every, ranges=True)
    return result.value, result.cir


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")  # of so few particles, and so short a window
@pytest.mark.parametrize(
    ("answer", "model"),
    [
        (particles_aci, sampled(DYAD)),
        (functools.partial(particles_aci, max_lag=200), sampled(PAIR)),
        (particles_slopes, sampled(DYAD)),
        (particles_innovations, sampled(DYAD)),
        (functools.partial(matrix_free, max_lag=20, every=3), sampled(DYAD)),
        (functools.partial(matrix_free, max_lag=400, every=1), sampled(PAIR)),
    ],
    ids=["aci", "long lag", "gradient", "innovations", "map", "whole window"],
)
def test_adaptive_methods_give_the_same_numbers_with_few_decisions(answer, model):
    rows = 301  # which no batch divides
    record = with_a_gap(model, rows)
    expected = answer(model, record)
    with as_on_a_gpu(), decisions_made() as made:
        jax.tree.map(functools.partial(close, tol=1e-6), answer(model, record), expected)
    assert len(made) < rows / 2


@pytest.mark.slow
@pytest.mark.parametrize("place", [contextlib.nullcontext, as_on_a_gpu], ids=["CPU", "GPU"])
def test_matrix_free_has_only_forward_derivatives(place):
    """Before the record's start, a GPU's plan takes the slope at zero, where a root has none."""
    record = aj.Record(0.1 * np.arange(12), {"x": 2 + 0.1 * np.sin(np.arange(12))})
    prior = aj.Gaussian(jnp.array([2.0, 4.0]), 0.1 * jnp.eye(2))

    def total(link):
        model = aj.Sampled(Rooted(link), noise={"x": 0.1}, step=0.05)
        method = aj.MatrixFree(10, KEY)
        return aj.aci_map(model, record, effect="x", prior=prior, method=method).value.sum()

    with place():
        slope, compiled = jax.jacfwd(total)(1.0), jax.jit(total)
        close(slope, (compiled(1 + 1e-5) - compiled(1 - 1e-5)) / 2e-5, 1e-7)
        with pytest.raises(RuntimeError, match="only forward-mode derivatives"):
            jax.grad(total)(1.0)


@pytest.mark.slow
def test_a_nonlinear_search_finds_the_same_model_with_few_decisions():
    model = aj.Sampled(DYAD, noise={"x": 0.1, "y": 0.1})
    record = aj.simulate(model, t1=100.0, dt=0.1, key=KEY)

    def search():
        with decisions_made() as made:
            terms = aj.discover(record, degree=2, lags=0, drivers=0).terms
        return terms.coefficient.to_numpy(), len(made)

    expected, on_cpu = search()
    with as_on_a_gpu():
        found, on_gpu = search()
    close(found, expected, 1e-6)
    assert on_gpu < on_cpu / 20


def some_answers(model, record, question):
    result = aj.aci(model, record, **question)
    hidden = question["cause"] + question["hidden"]
    unobserved = dict(hidden=hidden, prior=question["prior"])
    slopes = jax.grad(lambda model: aj.log_likelihood(model, record, **unobserved))(model)
    return result.value, result.smoother, slopes


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["seasonal", "non-target", "nonlinear"])
def test_inner_steps_give_the_same_numbers_without_branches(kind):
    model, record, question = sampled_problem(0, k=2, l=1, kind=Seasonal, samples=70)
    if kind == "non-target":
        question["effect"] = ["x0"]
    if kind == "nonlinear":
        model, record = sampled(DYAD), aj.Record(record.t, {"x": 0.5 + record["x0"] / 3})
        question = dict(cause=["y"], hidden=[], effect="x", prior=None)
    expected = some_answers(model, record, question)
    with as_on_a_gpu():
        jax.tree.map(close, some_answers(model, record, question), expected)


@pytest.mark.slow
def test_a_forecast_is_the_same_without_branches():
    x = np.r_[0.5 + 0.1 * np.sin(np.arange(20)), np.full(50, np.nan)]
    record = aj.Record(0.3 * np.arange(70), {"x": x})

    def paths():
        return aj.sample_paths(sampled(DYAD), record, hidden="y", key=KEY, draws=2)["y"]

    expected = paths()
    with as_on_a_gpu():
        close(paths(), expected, 1e-7)


@pytest.mark.slow
def test_an_interval_too_long_to_cross_beside_the_others():
    model = sampled(Seasonal(PAIR.A, jnp.ones(2), NAMES))
    record = aj.Record(np.r_[0.1 * np.arange(70), 60], {"x": np.sin(np.arange(71))})
    expected = likelihood(model)(record)
    with as_on_a_gpu():
        close(likelihood(model)(record), expected)
        with pytest.raises(Exception, match="more inner steps than a traced call"):
            jax.block_until_ready(jax.jit(likelihood(model))(record))
