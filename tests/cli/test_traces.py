"""Traced programs, kept between runs of the command."""

import threading

import jax
import numpy as np
import pytest

import acijax as aj
from acijax._cli import main, traces
from acijax._numerics.compiler import shelf

from ..oracles import close

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The relative entropy")]
RECORD = aj.Record(0.01 * np.arange(50), {"x": 1 + np.sin(np.arange(50) ** 2) / 20})


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Gives an answer as a new process would, and the number of programs traced and loaded."""
    traced, trace = [], traces._traced
    monkeypatch.setattr(traces, "_traced", lambda *args: traced.append(1) or trace(*args))

    def run(ask, folder=tmp_path, most_bytes=2**25):
        traced.clear()
        token = shelf.set(kept := traces.Traces(folder, most_bytes))
        try:
            return ask(), len(traced), len(kept._open) - len(traced)
        finally:
            shelf.reset(token)

    return run


def dyad(model=aj.models.Dyad(), record=RECORD):
    return aj.aci(model, record, cause="y", effect="x").value


@pytest.mark.core
@pytest.mark.parametrize(("l", "k", "sampled"), [(1, 1, True), (3, 2, False), (7, 7, False)])
def test_a_kept_trace_gives_the_same_answer(l, k, sampled, run):
    names = [f"z{i}" for i in range(l + k)]
    weights = np.random.default_rng(0).normal(size=(l + k, l + k)) / 4 - np.eye(l + k)
    model = aj.models.Linear(weights, 1.0, names)
    record = aj.simulate(model, t1=0.5, dt=0.01, key=jax.random.key(0))

    def ask():
        roles = {"cause": names[0], "hidden": names[1:l], "effect": names[l:]}
        return aj.aci(aj.Sampled(model) if sampled else model, record, **roles)

    (_, traced, _), (found, *counts) = run(ask), run(ask)
    programs = 1 + sampled  # the plan of inner steps is one too
    assert (traced, counts) == (programs, [0, programs])
    jax.tree.map(lambda a, b: close(a, b, 1e-13), found, ask())


@pytest.mark.parametrize("method", [aj.Kalman(), aj.Grid(-2, 5, 81)], ids=["kalman", "grid"])
def test_a_kept_result_serves_for_its_ranges(method, run):
    def ask():
        result = aj.aci(aj.models.Dyad(), RECORD, cause="y", effect="x", method=method)
        return [result.signal, aj.cir(result).objective]

    (first, traced, _), (second, *counts) = run(ask), run(ask)
    assert traced >= 2 and counts == [0, traced]
    close([first, second], [ask()] * 2, 1e-12)


def test_a_fit_keeps_its_gradient_and_its_threads_use_that(run, monkeypatch):
    def ask():
        names = "sigma_x", "f_x"
        fitted = aj.fit(aj.models.Dyad(), RECORD, hidden="y", parameters=names, progress=False)
        return [fitted.model.sigma_x, *fitted.standard_errors.values()]

    def noted(kept, *args):
        before, found = len(kept._open), call(kept, *args)
        if threading.get_ident() != here:
            reused.append(found is not None and len(kept._open) == before)
        return found

    reused, here, call = [], threading.get_ident(), traces.Traces.__call__
    monkeypatch.setattr(traces.Traces, "__call__", noted)
    monkeypatch.setattr("acijax._fitting.maximum.useful_threads", lambda: 2)
    (first, traced, _), (second, *counts) = run(ask), run(ask)
    assert traced == 1 and counts == [0, 1]
    assert reused and all(reused)
    close([first, second], [ask()] * 2, 1e-6)


def test_nothing_is_kept_once_a_users_file_has_run(run, tmp_path):
    (tmp_path / "mine.py").write_text("import acijax\nmodel = acijax.models.Dyad()")
    words = f"simulate --model {tmp_path}/mine.py:model --t1 1 --dt 0.5 --out {tmp_path}/a.csv"
    assert run(lambda: (main(words.split()), dyad()))[1:] == (0, 0)


def test_values_share_a_trace_and_checks_still_run(run):
    run(dyad)
    other = aj.models.Dyad(gamma=1.0)
    found, *counts = run(lambda: dyad(other))
    close(found, dyad(other), 1e-13)
    assert counts == [0, 1] and not np.allclose(found, dyad())
    with pytest.raises(ValueError, match="noise on the effect 'x' is singular"):
        run(lambda: dyad(aj.models.Dyad(sigma_x=0.0)))


def test_no_trace_outlives_the_code_or_the_options_that_made_it(run, monkeypatch):
    class Mine(aj.models.Dyad):
        pass

    assert run(lambda: dyad(Mine()))[1:] == (0, 0)
    run(dyad)
    with jax.default_matmul_precision("highest"):
        assert run(dyad)[1:] == (1, 0)
    monkeypatch.setattr(traces, "_setting", lambda: "another release")
    assert run(dyad)[1:] == (1, 0)


def test_a_damaged_full_or_unwritable_shelf_costs_only_time(run, tmp_path):
    right = run(dyad)[0]
    (entry,) = tmp_path.glob("*.trace")
    data = entry.read_bytes()
    entry.write_bytes(data[:-99] + bytes([data[-99] ^ 1]) + data[-98:])
    for expected, where in (([1, 0], tmp_path), ([0, 1], tmp_path), ([1, 0], entry)):
        found, *counts = run(dyad, where)
        assert counts == expected and (found == right).all()
    run(lambda: aj.log_likelihood(aj.models.Dyad(), RECORD, hidden="y"), most_bytes=len(data) + 999)
    assert len([*tmp_path.glob("*.trace")]) == 1 and not entry.exists()
