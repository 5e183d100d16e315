"""`aci_map` by `Kalman`, against a dense smoother and against `aci`; and its files and figures."""

import equinox as eqx
import jax
import numpy as np
import pytest
import xarray as xr

import acijax as aj

from ..oracles import close, relative_l2
from ..ring import Ring, dense_map, ring_case

KEY, slow = jax.random.key(0), pytest.mark.slow


@pytest.fixture(scope="module")
def stored(request):
    """It is of `ring_case(8, 12)`, with ranges."""
    return aj.load_result(request.config.rootpath / "tests/stored/map-1.nc")


@slow
@pytest.mark.parametrize("error", [0.3, 0.0])
def test_a_map_is_a_dense_smoothers(error):
    model, record, matrices = ring_case(12, 30, error=error)
    record = record.replace({"c0": record["c0"].at[7:10].set(np.nan)})
    found = aj.aci_map(model, record, effect="c0", every=2)
    assert found.variables == model.variables[1:] and found.cir is None
    close(found.t, record.t[::2])
    pairs = (found.value, found.filter.mean, found.smoother.mean), dense_map(matrices, record["c0"])
    for ours, dense in zip(*pairs, strict=True):
        close(ours, dense[::2], 1e-7)


@slow
@pytest.mark.parametrize("kind", ["path", "sensor", "lags"])
def test_each_column_is_that_variables_own_aci_and_range(kind):
    A = np.array([[-1, 1, 0.5, 1], [0, -1, 1, 0], [0, 0, -2, 0.5], [0, 0, 0, -1]])
    model, effect, dt = aj.models.Linear(A, 1.0, tuple("xyhg")), "x", 0.02
    if kind == "sensor":
        sensors = {"s": lambda t, z: z[0] + z[1], "unused": lambda t, z: z[2]}
        model, effect, dt = aj.Sampled(model, sensors=sensors, noise={"s": 0.3}), "s", 0.5
    if kind == "lags":
        model, dt = aj.models.VAR([0.3 * np.eye(4), -0.3 * A], 1.0, tuple("xyhg")), 1.0
    record = aj.simulate(model, t1=49 * dt, dt=dt, key=KEY)
    found = aj.aci_map(model, record, effect=effect, given="g", ranges=True)
    hidden = [name for name in found.variables if name != "y"]
    one = aj.aci(model, record, cause="y", effect=effect, hidden=hidden)
    close(found["y"], one.value, 1e-7)
    close(found.cir[:, found.variables.index("y")], aj.cir(one).objective, 1e-4)


@slow
def test_short_ranges_and_a_wrong_model_warn():
    model, record, _ = ring_case(8, 120)
    with pytest.warns(UserWarning, match="After 1 samples .* longer `max_lag`"):
        aj.aci_map(model, record, effect="c0", ranges=True, max_lag=1)
    wild = record.replace({"c0": record["c0"].at[1:].multiply(5)})
    with pytest.warns(UserWarning) as caught:
        aj.aci_map(model, wild, effect="c0", ranges=True, max_lag=1)
    assert any("times what the model expects" in str(x.message) for x in caught)


def test_a_stored_map_opens(stored):
    _, record, matrices = ring_case(8, 12)
    close(stored.value, dense_map(matrices, record["c0"])[0], 1e-7)
    assert stored.fields == Ring(8).fields and stored.cir.shape == (12, 7)
    assert "7 variables → c0" in repr(stored)


def test_a_map_lies_on_its_grids_and_comes_back_from_a_file(stored, tmp_path):
    data = stored.to_xarray()
    assert data.aci.dims == ("time", "x") and data.aci.sel(x=0).isnull().all()
    close(data.aci.sel(x=3), stored["c3"])

    plane = aj.Field("T", {"lat": [10, 0], "lon": [5, 15, 25]})
    mixed = aj.ACIMap(**vars(stored) | {"variables": ("q", *plane.variables), "fields": (plane,)})
    data = mixed.to_xarray()
    close(data.aci_T.sel(lat=0, lon=15), mixed["T1_1"])
    close(data.filter_std.sel(variable="q"), mixed.filter.std[:, 0])
    mixed.save(tmp_path / "map.nc")
    assert eqx.tree_equal(aj.load_result(tmp_path / "map.nc"), mixed)
    with pytest.raises(ValueError, match="needs the ending .nc"):
        mixed.save(tmp_path / "map.csv")
    xr.load_dataset(tmp_path / "map.nc").isel(lon=[2, 1, 0]).to_netcdf(tmp_path / "edited.nc")
    with pytest.raises(ValueError, match="has been edited"):
        aj.load_result(tmp_path / "edited.nc")

    def drawn(result, **options):
        return aj.plot.aci_map(result, **options).collections[0].get_array()

    close(drawn(mixed), data.aci_T.mean("time"))
    close(drawn(mixed, t=1.1, ranges=True), data.cir_T[2])
    close(drawn(mixed, along="lon"), data.aci_T.mean("lat").T)
    assert relative_l2(drawn(stored)[1:], stored.value.T) == 0


def test_a_large_prior_holds_no_matrix_and_is_still_a_gaussian():
    prior = aj.Gaussian(np.ones(10**6), 4.0)
    assert isinstance(prior, aj.Gaussian) and (prior.std == 2).all()
    close(aj.Gaussian(mean=np.ones(1100), cov=np.arange(1100)).cov, np.diag(np.arange(1100)))


def test_a_dense_method_on_a_vast_state_is_refused_and_the_method_is_named():
    model, record = aj.Sampled(Ring(200_000)), aj.Record(np.arange(200), {"c0": np.zeros(200)})
    for ask in (
        lambda: aj.aci_map(model, record, effect="c0"),
        lambda: aj.aci(model, record, cause="c1", effect="c0", hidden=model.variables[2:]),
        lambda: aj.log_likelihood(model, record, hidden=model.variables[1:]),
    ):
        with pytest.raises(ValueError, match="199,999 unobserved .* GB .*`MatrixFree"):
            ask()


RECORD = aj.Record(np.arange(5), {x: np.zeros(5) for x in ("c0", "c1")})
FREE, MEMBERS = aj.MatrixFree(10, KEY), aj.Ensemble(10, KEY)


def ask(model=None, effect="c0", **options):
    return aj.aci_map(model or aj.Sampled(Ring(4)), RECORD, effect=effect, **options)


class Misnamed(aj.models.Dyad):
    fields = (aj.Field("c", {"x": range(2)}),)


REFUSED = {
    r"names 'c9'.*Did you mean": lambda: ask(effect="c9"),
    r"no series 'c2'": lambda: ask(effect="c2"),
    r"in both `effect` and `given`": lambda: ask(given="c0"),
    r"not Particles": lambda: ask(method=aj.Particles(100, KEY)),
    r"`max_lag` is for `Kalman`": lambda: ask(method=FREE, max_lag=3, ranges=True),
    r"`MatrixFree` takes no non-targets": lambda: ask(method=FREE, given="c1"),
    r"'c0' is a mean or a count": lambda: ask(aj.Sampled(Ring(4), averaged="c0"), method=MEMBERS),
    r"over all 4 variables": lambda: ask(method=FREE, prior=aj.Gaussian([0, 0], 1.0)),
    r"answers only `aci_map`": lambda: aj.aci(
        Ring(2), RECORD, cause="c1", effect="c0", method=FREE
    ),
    r"must hold 'c0', 'c1' in that order": lambda: aj.aci_map(
        Misnamed(), aj.Record([0, 1], {"x": [0, 0]}), effect="x"
    ),
    r"`range\(cells\)`": lambda: aj.Field("T", {"x": 64}),
    r"'x' is uneven": lambda: aj.Field("T", {"x": [0, 1, 3]}, periodic="x"),
    r"`localization` or a `radius`": lambda: aj.Ensemble(9, KEY, radius=2, localization=np.eye(2)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_bad_question_is_refused(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()
