"""The shape of the programs that a GPU is given, and their numbers. All of it runs on the CPU."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend import core

import acijax as aj
from benchmarks.gpu import as_on_a_gpu

from .oracles import close, slow
from .sampled_oracle import Seasonal, sampled_problem

KEY, ROWS = jax.random.key(0), 1000
DYAD, NAMES = aj.models.Dyad(), ("x", "y")
PAIR = aj.models.Linear([[-1, 1], [0, -1]], 1.0, NAMES)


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
        if name == "scan":
            counts.update(worst=turns, usual=turns)
        # A choice among platforms is made in compiling.
        if name == "while" or (name == "cond" and not params.get("branches_platforms")):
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
        likelihood(DYAD, aj.Particles(500, KEY)),
        lambda record: aj.sample_paths(sampled(DYAD), record, hidden="y", key=KEY, draws=2),
    ],
    ids=["Kalman", "KalmanBucy", "Grid", "Ensemble", "on samples", "Particles", "paths"],
)
def test_no_loop_over_the_rows_holds_a_decision(answer):
    with as_on_a_gpu():
        counts = traced(answer)
    assert counts["worst"] >= ROWS
    assert counts["decisions"] < 100


def test_the_cpus_plan_does_branch_in_each_row():
    assert traced(likelihood(sampled(DYAD)))["decisions"] > 10 * ROWS


@pytest.mark.slow
@pytest.mark.parametrize(
    ("answer", "most"),
    [
        (likelihood(sampled(DYAD), aj.Particles(500, KEY)), 1),
        (lambda x: aj.aci_map(sampled(PAIR), x, effect="x", method=aj.MatrixFree(10, KEY)), 6),
    ],
    ids=["Particles", "MatrixFree"],
)
def test_methods_that_adapt_their_work_decide_a_few_times_in_a_row(answer, most):
    with as_on_a_gpu():
        assert traced(answer)["decisions"] < most * ROWS + 100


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
