"""Results out: tables, files, the network and figures."""

import csv
import io
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import acijax as aj

from ..lifelike import DenseRows, lifelike
from ..oracles import Dense, close, random_problem


class Scaled(aj.Model):
    """Physical units, and a name that a spreadsheet or Matplotlib would run."""

    variables = ("x", r"=$\y$")
    units = {"x": "K", r"=$\y$": "m"}
    scales = {"x": 2.0, r"=$\y$": 10.0}
    time_unit = "2 days"
    pull: jax.Array = aj.parameter(0.05)

    def drift(self, t, z):
        return jax.numpy.array([self.pull * z[1], -0.05 * z[1]])

    def diffusion(self, t, z):
        return jax.numpy.ones(2)


STORED = Path(__file__).parents[1] / "stored"
NAME = Scaled.variables[1]
DAYS = pd.date_range("1999-12-30", periods=100)
X = np.cumsum(np.random.default_rng(0).normal(size=100))


@pytest.fixture(scope="module")
def dated():
    record = aj.Record.from_pandas(pd.DataFrame({"x": X, NAME: X[::-1]}, DAYS))
    result = aj.aci(Scaled(), record, cause=NAME, effect="x")
    return record, result, aj.cir(result, thresholds=[1e-3, 1e-2])


def test_tables_are_in_calendar_time_and_physical_units(dated):
    _, result, ranges = dated
    by_hand = aj.aci(Scaled(), aj.Record(np.arange(100) / 2, {"x": X / 2}), cause=NAME, effect="x")
    table = result.to_pandas()
    assert (table.index == DAYS).all() and "1999-12-30" in repr(result)
    close(table["aci"], by_hand.value)
    close(table[f"smoother_std_{NAME}"], 10 * by_hand.smoother.std[:, 0])
    days = ranges.to_xarray()["cir_objective"]
    close(days, 2 * ranges.objective)
    assert days.attrs["units"] == "days"


def same(loaded, original, tol=1e-14):
    assert repr(loaded) == repr(original)
    for a, b in zip(jax.tree.leaves(loaded), jax.tree.leaves(original), strict=True):
        close(np.asarray(a, float), np.asarray(b, float), tol)


@pytest.mark.parametrize("suffix", [".csv", ".nc"])
def test_saved_results_load_whole(suffix, dated, tmp_path):
    _, result, ranges = dated
    model, record, question = random_problem(0, causes=1)
    online = aj.aci(model, record, **question, method=aj.KalmanBucy())
    for i, original in enumerate([result, ranges, aj.backward_cir(result), online]):
        original.save(tmp_path / f"{i}{suffix}")
        same(aj.load_result(tmp_path / f"{i}{suffix}"), original)

    path = tmp_path / f"0{suffix}"
    with pytest.raises(FileExistsError, match="overwrite=True"):
        result.save(path, ranges=ranges)
    result.save(path, ranges=ranges, overwrite=True)
    same(aj.load_result(path, ranges=True), ranges)
    same(aj.cir(aj.load_result(path), thresholds=ranges.thresholds), ranges)


@pytest.mark.parametrize("suffix", [".csv", ".nc"])
def test_some_rows_of_ranges_are_saved_and_drawn(suffix, dated, tmp_path):
    record, result, whole = dated
    ranges = aj.cir(result, thresholds=whole.thresholds, every=7)
    result.save(path := tmp_path / f"both{suffix}", ranges=ranges)
    same(aj.load_result(path), result)
    for saved in (path, STORED / f"result-3{suffix}"):
        same(aj.load_result(saved, ranges=True), ranges, 1e-12)
    figure = aj.plot.overview(record, [(result, ranges)])
    assert len(figure.axes[1].collections[0].get_segments()) == 15
    close(aj.plot.cir(ranges).lines[0].get_ydata(), 2 * whole.objective[::7], 1e-5)
    plt.close("all")


@pytest.mark.parametrize("suffix", [".csv", ".nc"])
def test_a_network_is_saved_with_its_ranges(suffix, dated, tmp_path):
    record, result, ranges = dated
    found = aj.network(Scaled(), record, ranges=True)
    close(found.ranges[NAME, "x"], ranges.objective)
    close(found.to_xarray()["cir_objective"][:, 1], 2 * ranges.objective)
    found.save(path := tmp_path / f"network{suffix}")
    for saved in (path, STORED / f"network-1{suffix}"):
        same(loaded := aj.load_result(saved), found, 1e-12)
        assert (loaded.censored[NAME, "x"] == ranges.censored).all()
    if suffix == ".csv":
        assert not pd.read_csv(path).cause.str.startswith("=").any()
        path.write_text("".join(path.read_text().splitlines(keepends=True)[:-2]))
        with pytest.raises(ValueError, match="damaged"):
            aj.load_result(path)


def test_a_networks_pairs_share_one_program(caplog):
    names = "abcd"
    A = np.random.default_rng(0).normal(size=(4, 4)) / 3 - np.eye(4)
    model = aj.models.Linear(A, [0.5, 1, 1.5, 2], tuple(names))
    record = aj.simulate(model, t1=1.0, dt=0.01, key=jax.random.key(0))
    with jax.log_compiles():
        found = aj.network(model, record)
    assert sum("Compiling jit(_assimilate)" in line for line in caplog.messages) == 1
    for cause, effect in ("ca", "bd"):
        close(found.links[cause, effect], aj.aci(model, record, cause=cause, effect=effect).value)


def test_files_of_every_released_version_still_open(dated):
    _, result, ranges = dated
    for name in ("result-1.csv", "result-1.nc"):
        close(aj.load_result(STORED / name).value, result.value)
        close(aj.load_result(STORED / name, ranges=True).subjective, ranges.subjective)
    assert aj.load_model(STORED / "model-1.npz").gamma == 1.25
    sampled = aj.load_model(STORED / "model-2.npz")
    assert (sampled.model.gamma, sampled.noise["x"], sampled.averaged) == (1.25, 0.5, ("y",))
    found = aj.load_model(STORED / "model-3.npz")  # 1 + 2 x (y - 300), and 3 (y - 300) sin(2πt)
    close(found.drift(0.25, np.array([0.5, 302.0])), [3, 6])
    close(found.diffusion(0.0, np.zeros(2)), [[1, 0], [1.2, 1.6]])
    assert (found.noise["x"], found.time_unit, found.units) == (0.5, "year", {"y": "K"})
    stream = aj.Stream(Scaled(), cause=NAME, effect="x", lag=3).load(STORED / "stream-1.npz")
    close(stream.flush().value, result.value[-3:])
    for name in ("sweep-1", "sweep-2"):
        close(aj.sweep(lambda x: 2 * x, np.arange(4.0), checkpoint=STORED / name), [0, 2, 4, 6])


def test_a_csv_is_plain_text_and_damage_is_noticed(dated, tmp_path):
    path = tmp_path / "result.csv"
    dated[1].save(path)
    text = path.read_text()
    assert not any(cell.startswith("=") for row in csv.reader(io.StringIO(text)) for cell in row)
    path.write_text(text.replace('""version"": 5', '""version"": 6'))
    with pytest.raises(ValueError, match="version 6"):
        aj.load_result(path)
    path.write_text("".join(text.splitlines(keepends=True)[:50]))
    with pytest.raises(ValueError, match="49 of its 100 rows"):
        aj.load_result(path)


def test_a_failed_write_leaves_the_old_file(dated, tmp_path, monkeypatch):
    def fail(self, path, **options):
        path.write_text("half")
        raise OSError("disk full")

    (path := tmp_path / "result.csv").write_text("old")
    monkeypatch.setattr(pd.DataFrame, "to_csv", fail)
    with pytest.raises(OSError, match="disk full"):
        dated[1].save(path, overwrite=True)
    assert [x.read_text() for x in tmp_path.iterdir()] == ["old"]


def test_the_network_has_each_pair_or_its_reason(dyad):
    model, record, result = dyad
    with pytest.warns(UserWarning, match="Could not treat x → y"):
        found = aj.network(model, record)
    close(found.to_pandas()["y", "x"], result.value, 0)
    assert list(found.links) == [("y", "x")] and "not affine" in found.skipped["x", "y"]
    assert len(aj.plot.network(found).patches) == 2


def test_figures_draw_on_the_given_axes_with_units(dated):
    record, result, ranges = dated
    figure, ax = plt.subplots(6)
    assert aj.plot.series(record, NAME, ranges, ax=ax[0], whiskers=100) is ax[0]
    aj.plot.aci(result, ax=ax[1], parts=True)
    aj.plot.cir(ranges, ax=ax[2])
    aj.plot.posterior(result, truth=record, ax=ax[3])
    aj.plot.subjective(ranges, ax=ax[4])
    aj.plot.divergence(result, max_lag=20, ax=ax[5])
    figure.canvas.draw()  # which would fail on the name, as mathematics
    assert [x.get_ylabel()[-4:] for x in ax] == [" (m)", "ats)", "ays)", " (m)", "ats)", "ays)"]
    first = ax[0].collections[0].get_segments()[0]
    assert (first[1, 0] - first[0, 0]) * 366 == pytest.approx(
        2 * float(ranges.objective[0]), rel=0.02
    )
    assert "censored" in ax[2].get_legend_handles_labels()[1]
    plt.close(figure)


def test_a_long_curve_is_thinned_and_keeps_its_spike():
    x = np.zeros(1_000_000)
    x[123_457] = 9
    (curve,) = aj.plot.series(aj.Record(np.arange(len(x)), {"x": x}), "x").lines
    assert len(curve.get_xdata()) < 5000 and [123_457, 9] in curve.get_xydata().tolist()


def test_enso_events_follow_their_definitions():
    levels = np.array([[0.4, 3.0], [0.2, 1.0], [1.0, 0.6], [-0.8, 0.0], [0.3, 0.3]])
    months = pd.date_range("2000-04", periods=60, freq="MS")
    record = aj.Record.from_pandas(pd.DataFrame(levels.repeat(12, 0), months, ["T_C", "T_E"]))
    assert aj.plot.enso_events(record) == {
        2000: "extreme EP",
        2001: "EP",
        2002: "CP",
        2003: "La Niña",
    }


@pytest.mark.parametrize("method", [aj.Kalman(), aj.KalmanBucy()], ids=["kalman", "bucy"])
def test_a_stream_of_two_variables_goes_on_from_each_version(method):
    model, record, question = random_problem(0, l=2, causes=1, samples=70)
    fresh, rest = (
        aj.Stream(model, **question, lag=9, method=method),
        jax.tree.map(lambda x: x[30:], record),
    )
    expected = jax.tree.map(lambda x: x[21:], fresh.update(record)[1].lagged)
    for version in (1, 2):
        stream = fresh.load(STORED / f"stream-{version}-{type(method).__name__}.npz")
        jax.tree.map(lambda a, b: close(1.0 * a, 1.0 * b), stream.update(rest)[1].lagged, expected)


@pytest.mark.slow
def test_a_stream_of_many_variables_goes_on_from_format_2():
    model, record, question = random_problem(1, l=7, k=2, causes=2, samples=70)
    stream = aj.Stream(model, **question, lag=4).load(STORED / "stream-2-large.npz")
    _, output = stream.update(jax.tree.map(lambda x: x[30:], record))
    mean, cov = Dense(model, record, **question).path(4)
    close(output.lagged.smoother.mean, mean[26:66])
    close(output.lagged.smoother.cov, cov[26:66])


@pytest.mark.parametrize("name", ["result-1-pair.nc", "result-2.csv", "result-2.nc"])
def test_lags_work_on_a_stored_result_of_each_version(name, tmp_path):
    model, record, question = random_problem(0, l=2, causes=1)
    table, loaded = Dense(model, record, **question).table(), aj.load_result(STORED / name)
    loaded.save(tmp_path / name)
    for result in (loaded, aj.load_result(tmp_path / name)):
        close(aj.lag_divergence(result, range(25), max_lag=24), table)
        close(result.signal + result.dispersion, table[:, 0])


@pytest.mark.slow
def test_units_are_spelled_as_cf_has_them():
    model = aj.models.ENSO()
    record = aj.simulate(model, t1=0.05, dt=0.005, key=jax.random.key(0))

    def units(cause):
        result = aj.aci(model, record, cause=cause, effect="T_C")
        data = result.to_xarray()
        return result, data, {name: x.attrs.get("units") for name, x in data.items()}

    _, _, found = units("u")
    assert [found[x] for x in ("aci", "filter_mean", "filter_cov", "transfer")] == [
        "1",
        "m/s",
        "(m/s)^2",
        "1",
    ]
    result, data, found = units(["u", "T_E"])
    assert found["filter_mean"] is found["filter_cov"] is None
    assert data["variable_units"].values.tolist() == ["m/s", "degC"]
    assert result.to_pandas().attrs["units"]["smoother_std_T_E"] == "°C"


@pytest.mark.parametrize("suffix", [".csv", ".nc"])
@pytest.mark.slow
def test_a_sampled_result_loads_whole_and_is_drawn_with_its_gaps(suffix, tmp_path):
    x = np.where(np.arange(100) % 4 == 1, np.nan, X)
    table = pd.DataFrame({"x": x, NAME: np.where(np.arange(100) % 2, np.nan, X)}, DAYS)
    record = aj.Record.from_pandas(table, gaps="keep")
    result = aj.aci(aj.Sampled(Scaled(), noise={"x": 0.1}), record, cause=NAME, effect="x")
    ranges = aj.cir(result)
    result.save(tmp_path / f"result{suffix}")
    same(loaded := aj.load_result(tmp_path / f"result{suffix}"), result)
    same(aj.cir(loaded), ranges)
    assert "Sampled(Scaled)" in repr(loaded) and not result.to_pandas().filter(like="joint").size
    figure = aj.plot.overview(record, [(result, ranges)])
    assert np.isfinite(figure.axes[1].collections[0].get_segments()).all()
    assert len(figure.axes[1].lines[1].get_xdata()) == 50  # each stands alone, as a dot
    plt.close(figure)


def test_stored_learned_models_with_a_driver_levels_cycles_lags_and_logarithms():
    driven = aj.load_model(STORED / "model-5.npz")
    assert driven.variables == ("x", "y", "driver_1", "level_x", "level_y")
    # dx = -(x - level - cos 2πt) + 2 driver + the cycle's own rate; dy = -2 (y - level) - driver
    z = np.array([3.0, 1, 0.5, 1, -1])
    close(driven.drift(0.25, z), [-2 + 1 - 2 * np.pi, -4 - 0.5, -0.25, 0, 0])
    close(driven.diffusion(0.0, z), [1, 2, 1, 0, 0])

    lagged = aj.load_model(STORED / "model-5-lags.npz")  # next ln x = 0.5 ln x + 3 u[-1]
    assert (lagged.variables, lagged.inputs, lagged.lags) == (("x", "earlier_u"), ("u",), 2)
    close(lagged.advance(0.0, np.array([[2.0, 5], [7, 11]]), np.array([13.0])), [16, 13])
    record = aj.Record([0, 0.5], {"x": [1, np.e], "u": [0, 0]})
    close(record.to_model_units(lagged)["x"], [0, 1])
    assert lagged.step == 0.5


@pytest.mark.slow
def test_stored_files_with_lags_sensors_and_adjustment():
    model, record, question = lifelike(0, lags=2, samples=8)
    table = DenseRows(model, record, **question).table(adjust=True)
    for name in ("result-4.csv", "result-4.nc"):
        close(aj.lag_divergence(aj.load_result(STORED / name), range(8), max_lag=7), table)
    loaded = aj.load_model(STORED / "model-4.npz", like=lifelike(1, lags=2)[0])
    close(aj.aci(loaded, record, **question, adjust=True).value, table[:, 0])
    stream = aj.Stream(model, **question, adjust=True, lag=7).load(STORED / "stream-2-lags.npz")
    stream, _ = stream.update(jax.tree.map(lambda x: x[4:], record))
    close(stream.flush().value, table[1:, 0])
