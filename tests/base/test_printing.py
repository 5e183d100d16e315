"""Everything prints in a narrow encoding."""

import contextlib
import io

import numpy as np
import pytest

import acijax as aj


@pytest.fixture(scope="module")
def things():
    model = aj.models.Linear([[-1, 1], [0, -1]], 1.0, ("x", "θ"))
    t = 0.02 * np.arange(300)
    walks = np.cumsum(0.14 * np.random.default_rng(0).normal(size=(2, 300)), 1)
    record = aj.Record(t, dict(zip(model.variables, walks, strict=True)))
    result = aj.aci(model, record, cause="θ", effect="x")
    fitted = aj.FitResult(model, np.zeros(1), np.eye(1), True, "", ("sigma",))
    diagnosis = aj.diagnose(model, record, hidden="θ")
    return [record, result, aj.cir(result), aj.network(model, record), diagnosis, fitted]


@pytest.mark.parametrize("encoding", ["cp1252", "cp437", "ascii", "utf-8"])
def test_each_result_prints(things, encoding):
    stream = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    with contextlib.redirect_stdout(stream):
        print(*things, sep="\n")
    text = stream.buffer.getvalue().decode(encoding)
    assert ("θ → x" if encoding == "utf-8" else "\\u03b8 -> x") in text
    assert ("+/-" if encoding == "ascii" else "±") in text


def test_so_does_a_file_that_is_opened_in_the_systems_code_page(things, monkeypatch):
    monkeypatch.setattr("locale.getpreferredencoding", lambda *_: "cp1252")
    assert b"-> x" in str(things[1]).encode("cp1252")
