"""What a user can tell the search: logarithms, inputs, and links that cannot be or must be."""

import ast
import re

import jax
import numpy as np
import pytest

import acijax as aj
from acijax._discovery.series import better_as_logarithms

from ..oracles import close
from .records import CHAIN, autoregression, record_of, samples

Z = samples(CHAIN, 0.02, 0, count=20_000)
FINE = {"drivers": 0, "lags": 0}


@pytest.fixture(scope="module")
def logged():
    record = record_of(np.c_[np.exp(Z[:, :2]), Z[:, 2]], 0.02)
    return record, aj.discover(record, log=["a", "b"], **FINE)


def test_a_model_of_logarithms_takes_the_record_as_it_is(logged, tmp_path):
    (record, found), plain = logged, aj.discover(record_of(Z, 0.02), **FINE)
    close(found.terms.coefficient, plain.terms.coefficient, 1e-9)
    aj.save_model(tmp_path / "model.npz", found.model)
    model, question = aj.load_model(tmp_path / "model.npz"), {"cause": "a", "effect": "b"}
    right = aj.aci(plain.model, record_of(Z, 0.02), **question)
    for same in (record, record.to_model_units(model)):
        close(aj.aci(model, same, **question).value, right.value, 1e-7)
    close(record.to_model_units(model).to_model_units(plain.model)["b"], record["b"], 1e-12)
    close(record.to_model_units(model).to_pandas().b, record["b"], 1e-12)
    with pytest.raises(ValueError, match="'b' is -1 at sample 0.* no logarithm"):
        aj.aci(model, record.replace({"b": -np.ones(len(Z))}), **question)


@pytest.mark.slow
def test_logarithms_are_taken_once_in_a_stream_a_simulation_and_under_jit(logged):
    (record, found), question = logged, {"cause": "a", "effect": "b"}
    right = aj.aci(found.model, record, **question)
    close(jax.jit(lambda x: aj.aci(found.model, x, **question).value)(record), right.value, 1e-7)
    stream = aj.Stream(found.model, lag=3, **question)
    for chunk in ((record,), (record.t, record.values)):
        close(stream.update(*chunk)[1].filter.mean, right.filter.mean, 1e-7)
    drawn = aj.simulate(found.model, t1=50.0, dt=0.02, key=jax.random.key(0))
    for same in (drawn, aj.Record.from_pandas(drawn.to_pandas())):
        assert aj.diagnose(found.model, same, hidden=()).passed


def test_logarithms_are_suggested_only_where_they_fit_better(logged):
    assert better_as_logarithms([record_of(Z + 5, 0.02)], tuple("abc")) == []
    with pytest.warns(UserWarning, match="'b' would fit much better in logarithms") as said:
        aj.discover(logged[0], log="a", **FINE)
    advised = ast.literal_eval(re.search("`log=(.*?)`", str(said[-1].message))[1])
    assert advised == ["a", "b"] and logged[1].diagnosis.passed


def test_forbidden_links_have_no_terms_and_required_ones_stay():
    record = record_of(Z, 0.02)
    found = aj.discover(record, forbid=("b", "c"), require=[("c", "a")], **FINE)
    assert ("b", "c") not in found.delays and found.links["c", "a"] > 0.01


@pytest.mark.slow
def test_they_hold_in_the_likelihood_and_with_lags():
    known = {"forbid": [("b", "c")], "require": [("c", "a")], "drivers": 0}
    matrices = [np.diag([0.5, 0.4, 0.3]), [[0, 0, 0], [0.6, 0, 0], [0, -0.6, 0]]]
    for z in (samples(CHAIN, 0.5, 0), autoregression(matrices, 0)):
        found = aj.discover(record_of(z), **known)
        assert ("b", "c") not in found.delays and {("c", "a"), ("a", "b")} <= {*found.links}


def heater(count, hold):
    """Switched at random, so no equation suits it."""
    return np.repeat(np.random.default_rng(5).integers(0, 2, count // hold), hold) * 3.0


@pytest.mark.slow
@pytest.mark.parametrize("stride", [1, 25])
def test_an_input_drives_and_has_no_equation(stride):
    u, z = heater(20_000, 100), Z[:, :2].copy()
    response = np.zeros(2)
    for k in range(len(z) - 1):
        response = response + 0.02 * (CHAIN[:2, :2] @ response + [0.5 * u[k], 0])
        z[k + 1] += response
    record = record_of(np.c_[u, z][::stride], 0.02 * stride, "uab")
    found = aj.discover(record, inputs="u", averaged="u" if stride > 1 else (), drivers=0)
    assert set(found.links) == {("u", "a"), ("a", "b")} and found.diagnosis.passed
    assert (found.model.variables, found.model.inputs) == (("a", "b"), ("u",))
    (term,) = found.terms[found.terms.term == "u"].itertuples()
    assert abs(term.coefficient - 0.5) < 3 * term.error
    assert aj.aci(found.model, record, cause="a", effect="b").value.mean() > 0.01


@pytest.mark.slow
def test_an_input_may_act_with_a_delay(tmp_path):
    u = heater(1000, 2)
    forcing = np.outer(np.roll(u, 3), [0.8, 0])
    record = record_of(
        np.c_[autoregression([[[0.5, 0], [0.5, 0.4]]], 0, forcing=forcing), u], names="abu"
    )
    found = aj.discover(record, inputs="u", drivers=0)
    assert found.delays == {("u", "a"): 3, ("a", "b"): 1} and found.diagnosis.passed
    aj.save_model(tmp_path / "model.npz", found.model)
    result = aj.aci(aj.load_model(tmp_path / "model.npz"), record, cause="a", effect="b")
    assert np.corrcoef(result.filter.mean[:, 0], record["a"])[0, 1] > 0.75


@pytest.mark.parametrize(
    "options, words",
    [
        ({"log": True}, "'a' is -.* has no logarithm"),
        ({"log": "d"}, "`log` names 'd'"),
        ({"inputs": list("abc")}, "every series"),
        ({"inputs": "c"}, "input 'c' has a gap.* at sample 7 .*fill_gaps"),
        ({"inputs": "a", "noise": "a"}, "an input is taken as exact"),
        ({"inputs": "a", "require": [("b", "a")]}, "nothing drives an input"),
        ({"forbid": [("a", "b")], "require": [("a", "b")]}, "both `require` and `forbid`"),
        ({"forbid": [("a", "a")]}, "with itself"),
        ({"forbid": "a"}, "takes pairs"),
        ({"require": [("a", "x")]}, "`require` names 'x'"),
        ({"lags": -1}, "`lags` must be a whole number"),
        ({"drivers": 1.5}, "`drivers` must be a whole number"),
    ],
)
def test_what_cannot_be_is_refused(options, words):
    z = samples(CHAIN, 0.5, 0, count=100)
    z[7, 2] = np.nan
    with pytest.raises(ValueError, match=words):
        aj.discover(record_of(z), **options)
