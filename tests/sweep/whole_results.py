"""The sweep in tests/stored/sweep-1-results, of which half is there."""

import numpy as np

import acijax as aj

T = 0.02 * np.arange(12)
RECORD = aj.Record(T, {"x": 0.1 * np.sin(9 * T)})
PULLS = np.array([0.5, 1.0, 1.5, 2.0])


def member(pull):
    A = np.array([[-1, 0, 0.5], [0, -1, 0.5], [0, -0.3, -0.6]]) + pull * np.eye(3, k=1)
    model = aj.models.Linear(A, 0.7, ("x", "a", "b"))
    result = aj.aci(model, RECORD, cause="a", hidden="b", effect="x")
    pair = aj.models.Linear(A[:2, :2], 0.7, ("x", "a"))
    grid = aj.aci(pair, RECORD, cause="a", effect="x", method=aj.Grid(-2.5, 2.5, 61, band=9))
    return {"grid": grid, "ranges": aj.cir(result), "result": result}
