"""The paper's claims as numbers, those that fail too. docs/questions.md quotes them."""

import jax
import numpy as np
import pytest
from scipy.signal import find_peaks

import acijax as aj

KEY = jax.random.key(0)


@pytest.mark.slow
def test_the_dyad():
    model = aj.models.Dyad()
    record = aj.simulate(model, t1=600, dt=0.005, key=KEY)
    result = aj.aci(model, record, cause="y", effect="x")
    value, reach = np.asarray(result.value), np.asarray(aj.cir(result, rtol=1e-3).objective)
    growing = record["y"] > model.d_x / model.gamma
    assert value[growing].mean() > 1.8 * value[~growing].mean()

    peaks, offsets = find_peaks(record["x"], height=1.5, distance=400)[0], np.arange(-800, 401, 100)
    peaks = peaks[(peaks > 800) & (peaks < len(reach) - 800)]
    composite = reach[peaks[:, None] + offsets].mean(0)
    assert offsets[composite.argmax()] == -300 and offsets[composite.argmin()] == 0
    assert composite.max() > 1.5 * reach.mean()


@pytest.mark.parametrize("real", [False, True], ids=["simulated", "real"])
@pytest.mark.slow
def test_enso(real, request, optimised):
    model, method = aj.models.ENSO(), aj.Kalman(linearize_at=0.0)
    if real:
        record = aj.datasets.enso(request.getfixturevalue("shared") / "enso")
    else:
        record = aj.simulate(model, t1=1200, dt=0.005, key=KEY)
    results = {
        cause: aj.aci(model, record, cause=cause, effect="T_E", method=method)
        for cause in ("T_C", "h_W", "tau")
    }
    reach = {cause: aj.cir(x, rtol=1e-3).objective.mean() for cause, x in results.items()}
    assert 5 * reach["tau"] < reach["T_C"] < reach["h_W"]
    assert (results["h_W"].value.mean() > results["T_C"].value.mean()) == real

    years, leads = np.asarray(record.t) / 6 + 1982 * real, []
    value, warmth = np.asarray(results["T_C"].value), np.asarray(record["T_E"])
    for year, kind in aj.plot.enso_events(record).items():
        if kind == "extreme EP":
            near = np.abs(years - year - 1) < 0.75
            leads.append(
                12 * (years[near][warmth[near].argmax()] - years[near][value[near].argmax()])
            )
    assert np.mean(np.array(leads) > 0) > 0.8 and 0.5 < np.median(leads) < 2
