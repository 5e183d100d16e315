"""Maps: `Kalman`'s cost, `MatrixFree` and `Ensemble` against it and at size, and a real field."""

import functools
import importlib.util
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator

import jax
import numpy as np
import xarray as xr

import acijax as aj
from tests.oracles import relative_l2
from tests.ring import dense_map, lorenz_case, ring_case

from .harness import Row, agree, peak_megabytes, race, seconds
from .sampled import data_folder

_KEY = jax.random.key(0)


def map_kalman() -> Iterator[Row]:
    model, record, matrices = ring_case(300, 60)
    question = {"cause": "c299", "effect": "c0", "hidden": model.variables[1:-1]}
    whole, one = race(
        lambda: aj.aci_map(model, record, effect="c0"),
        lambda: aj.aci(model, record, **question),
        rounds=1,
    )
    agree(aj.aci_map(model, record, effect="c0").value, dense_map(matrices, record["c0"])[0], 1e-7)
    label = "`Kalman`, 300 cells, 60 samples"
    yield Row(label, "times one cell's `aci`", whole / one, most=2, detail=f"{whole:.1f} s")


def map_accuracy() -> Iterator[Row]:
    model, record, matrices = ring_case(200, 200)
    exact = dense_map(matrices, record["c0"])[0]
    near, far = slice(-5, None), slice(20, 120)
    for label, method, limits in (
        ("`MatrixFree`", aj.MatrixFree(200, _KEY), (12, 1e-3)),
        ("`Ensemble`", aj.Ensemble(200, _KEY), (None, None)),
        ("`Ensemble`, radius 15", aj.Ensemble(200, _KEY, radius=15), (None, None)),
    ):
        found, label = (
            aj.aci_map(model, record, effect="c0", method=method),
            f"{label}, 200 members",
        )
        value, error = np.asarray(found.value), np.asarray(found.error)
        detail = (
            f"it states {np.linalg.norm(error) / np.linalg.norm(exact):.0%}; the five nearest "
            f"cells' mean is {value[:, near].mean() / exact[:, near].mean():.2f} of theirs"
        )
        yield Row(label, "% error", 100 * relative_l2(value, exact), None, limits[0], detail)
        share = value[:, far].mean() / exact.mean(0).max()
        detail = f"{np.mean(value[:, far] > error[:, far]):.1%} exceed their error" * (
            not limits[0]
        )
        yield Row(label, "far cells' mean over the peak's", share, None, limits[1], detail)


def _advected(shape: tuple[int, int]) -> float:
    """The seconds of a first call."""
    model = aj.Sampled(aj.models.Advection(shape, damping=0.2), noise={"T0_0": 0.3})
    record = aj.simulate(model, t1=99.5, dt=0.5, key=_KEY)
    return seconds(lambda: aj.aci_map(model, record, effect="T0_0", method=aj.MatrixFree(50, _KEY)))


def map_scale() -> Iterator[Row]:
    small, large = map(_advected, [(25, 40), (100, 100)])
    label = "`MatrixFree`, 10,000 cells, 200 samples, 50 members"
    yield Row(label, "seconds, with compilation", large, most=180)
    yield Row(label, "peak memory, MB", peak_megabytes(), most=3000)
    yield Row(label, "times the time of 1,000", large / small, most=15)


def _tracked(n: int, samples: int, method: aj.Ensemble) -> tuple[float, float, str]:
    model, record, truth = lorenz_case(n, samples)
    start = time.perf_counter()
    found = aj.aci_map(model, record, effect=model.variables, method=method)
    filter, smoother = (
        np.sqrt(((np.asarray(x.mean) - truth) ** 2).mean(1))[samples // 5 :].mean()
        for x in (found.filter, found.smoother)
    )
    return filter, smoother, f"{time.perf_counter() - start:.0f} s with compilation"


def map_lorenz() -> Iterator[Row]:
    filter, smoother, taken = _tracked(40, 2000, aj.Ensemble(40, _KEY, inflation=1.04))
    label = "`Ensemble`, Lorenz-96 of 40, 40 members"
    yield Row(label, "RMSE", filter, most=0.24, detail=f"smoother {smoother:.2f}; {taken}")
    filter, smoother, taken = _tracked(4000, 60, aj.Ensemble(40, _KEY, inflation=1.04, radius=8))
    label = "`Ensemble`, Lorenz-96 of 4,000, 40 members, 60 samples"
    yield Row(label, "peak memory, MB", peak_megabytes(), None, 3000, f"RMSE {filter:.2f}; {taken}")


def map_dapper() -> Iterator[Row]:
    """DAPPER pins old notebook packages, so it is in no extra. Without it this yields nothing."""
    if importlib.util.find_spec("dapper") is None:
        return
    from dapper import da_methods, rc, set_seed
    from dapper.mods.Lorenz96.sakov2008 import HMM

    rc.liveplotting, _ = False, set_seed(1)
    truth, samples = HMM.simulate()
    peers = [
        da_methods.EnKF("Sqrt", N=40, infl=1.02),
        da_methods.EnKS("Sqrt", N=40, Lag=24, infl=1.02),
    ]
    model, record, _ = lorenz_case(40, len(samples))
    method = aj.Ensemble(40, _KEY, inflation=1.04, max_lag=24)
    ours, *theirs = race(
        lambda: aj.aci_map(model, record, effect=model.variables, method=method),
        *(functools.partial(peer.assimilate, HMM, truth, samples) for peer in peers),
        rounds=1,
    )
    peers[0].stats.average_in_time()
    label = "`Ensemble`, Lorenz-96 of 40, 1,001 samples"
    detail = f"{ours:.1f} s, with a lag of 24; DAPPER's RMSE is {peers[0].avrgs.err.rms.a.val:.2f}"
    yield Row(label, "times faster than DAPPER's smoother", theirs[1] / ours, detail=detail)
    yield Row(label, "times faster than DAPPER's filter alone", theirs[0] / ours)


def map_sea() -> Iterator[Row]:
    file = data_folder() / "real/HadISST_sst_5x5.nc"
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "acijax", "--no-cache", "map", str(file), "--out", out]
        start = time.perf_counter()
        subprocess.run([*command, "--box", "lat=-5:5,lon=190:240"], check=True, capture_output=True)
        yield Row("`acijax map`, Niño 3.4", "seconds in all", time.perf_counter() - start, most=60)


def map_chance() -> Iterator[Row]:
    from scipy.signal import lfilter

    field, shares = xr.load_dataset(data_folder() / "real/HadISST_sst_5x5.nc").sst, []
    for seed in range(30):
        random = np.random.default_rng(seed)
        index = lfilter([1], [1, -random.uniform(0.5, 0.95)], random.normal(size=572))[200:]
        index = xr.DataArray(index, {"time": field.time})
        found = aj.precursor_map(field, index, surrogates=39, key=jax.random.key(seed))
        shares.append(
            [(found.p_value <= 0.05).sum() / found.p_value.count(), found.significant.any()]
        )
    (cells, maps), most = 100 * np.mean(shares, 0), np.max(np.array(shares)[:, 0])
    label = "30 red noises as the index"
    yield Row(label, "% of cells that pass at 5%", cells, most=7, detail=f"at most {most:.0%}")
    yield Row(label, "% of maps with a `significant` cell", maps, most=13)


WORKLOADS = [map_kalman, map_accuracy, map_scale, map_lorenz, map_dapper, map_sea, map_chance]
