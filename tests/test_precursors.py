"""`precursor_map` and `acijax map`, on fields whose precursors are known."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import acijax as aj
from acijax._cli import main
from acijax._precursors.grid import anomalies, areas, cut_to, inside
from acijax._precursors.times import Times
from acijax._reading.gridded import read_field

from .oracles import close

slow, SOURCE = pytest.mark.slow, {"lat": (15, 35), "lon": (300, 20)}


def red(random, *shape, memory=0.6):
    x = random.normal(size=shape)
    for i in range(1, len(x)):
        x[i] += memory * x[i - 1]
    return x


def planted(months=300):
    """A patch across the meridian drives the index a month later. Both have a cycle and a trend."""
    random, time = np.random.default_rng(0), pd.date_range("1990", periods=months, freq="MS")
    coords = {"time": time, "lat": np.arange(-60, 61, 15), "lon": np.arange(0, 360, 20)}
    field = xr.DataArray(0.3 * random.normal(size=(months, 9, 18)), coords, name="sst")
    cause, index = red(random, months), red(random, months)
    index[1:] += cause[:-1]
    field += xr.DataArray(cause, {"time": time}) * inside(field, SOURCE)
    field += np.einsum("tm,myx->tyx", red(random, months, 4), 0.3 * random.normal(size=(4, 9, 18)))
    shared = 5 * np.sin(np.arange(months) * np.pi / 6) + np.arange(months) / 30
    field = (field + shared[:, None, None] + 290).where(field.lon != 100)
    return field, xr.DataArray(index + shared, {"time": time}, name="rain")


FIELD, INDEX = planted()


@slow
def test_a_planted_precursor_is_found_through_gaps_and_an_unrelated_index_has_none(optimised):
    field = FIELD.drop_isel(time=[50, 51]).transpose("lon", "time", "lat").rename(time="month")
    index = INDEX.where(np.arange(300) % 40 > 0).to_series()[1:].shift(14, "D")
    found = aj.precursor_map(field * 1e-20, index.tz_localize("UTC"), modes=6, surrogates=59)
    assert found.aci.dims == ("time", "lon", "lat") and len(found.time) == 297
    assert found.aci.sel(lon=100).isnull().all() and found.aci.drop_sel(lon=100).notnull().all()
    source = inside(FIELD, SOURCE)
    assert found.mean_aci.where(source).min() > found.mean_aci.where(~source).max()
    assert found.significant.where(source, True).all()

    shares = []
    for seed in range(1, 7):
        unrelated = index * 0 + red(np.random.default_rng(seed), 299)
        found = aj.precursor_map(field, unrelated, modes=6, surrogates=59)
        shares.append([(found.mean_aci > found.chance).mean(), found.significant.any()])
    assert (np.mean(shares, 0) < [0.12, 0.2]).all()


@slow
def test_the_command_finds_the_meridional_mode_before_nino_34(shared, tmp_path, capsys, optimised):
    file = shared / "real/HadISST_sst_5x5.nc"
    main(["map", str(file), "--box", "lat=-5:5,lon=-170:-120", "--out", str(tmp_path)])
    found = xr.load_dataset(tmp_path / "map.nc")
    top = found.isel(found.mean_aci.argmax(...))
    assert 10 <= top.lat <= 15 and 185 <= top.lon <= 215 and top.significant
    page = (tmp_path / "index.html").read_text("utf-8")
    assert "2016-01, when" in page and "1998-01, when" in page and page.count("<img") == 11
    assert "precursors of the mean of sst" in capsys.readouterr().out


@slow
def test_the_command_takes_an_index_from_a_table(tmp_path, monkeypatch, capsys, optimised):
    monkeypatch.chdir(tmp_path)
    FIELD.assign_coords(level=500).to_netcdf("sst.nc", engine="scipy")
    pd.DataFrame({"rain": INDEX.to_series(), "snow": 1.0}).to_csv("index.csv")
    with pytest.raises(SystemExit):
        main("map sst.nc --index index.csv".split())
    assert "Name one with --column" in capsys.readouterr().err
    main("map sst.nc --index index.csv --column rain --region lat=0:60 --modes 6".split())
    found = xr.load_dataset("map/map.nc")
    assert found.lat.min() == 0 and found.significant.sel(lat=30, lon=340)
    assert "would show any is 5%" in (tmp_path / "map/index.html").read_text("utf-8")


def test_there_must_be_surrogates_enough_to_reach_the_level():
    with pytest.raises(ValueError, match="`surrogates` must be a whole number of at least 33"):
        aj.precursor_map(FIELD, INDEX, level=0.03, surrogates=32)


def test_the_cycle_and_the_trend_are_each_months_mean_and_a_line():
    terms = Times.of(FIELD.time).cycle_and_trend()
    values = (
        np.tile(np.random.default_rng(0).normal(size=(12, 3)), (25, 1)) + np.arange(300)[:, None]
    )
    values[:, 1] += (noise := np.random.default_rng(1).normal(size=300))
    values[::7, 1] = np.nan
    left = anomalies(values, terms)
    assert np.isnan(left[:, 0]).all() and 0 < np.nanstd(left[:, 1] - noise) < 0.3
    close(areas(FIELD).sel(lon=0, lat=[0, 60]), [1, 0.5])


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day"])
def test_a_daily_index_is_averaged_into_a_monthly_fields_rows(calendar):
    days, months = (
        xr.date_range("2000", "2002", freq=x, calendar=calendar, inclusive="left")
        for x in ("D", "ME")
    )
    index = xr.DataArray(np.sin(np.arange(len(days)) / 20), {"time": days})
    times = Times.of(xr.DataArray(months, {"time": months}).time)
    close(times.on_rows(index), index.resample(time="MS").mean())


def stamped(step, start="1950", calendar="standard", periods=40):
    """Each value is the number of its row."""
    times = xr.date_range(start, periods=periods, freq=step, calendar=calendar)
    return xr.DataArray(np.arange(float(periods)), {"time": times})


def test_rows_go_together_by_their_periods_and_not_by_their_stamps():
    for field, index in (("YS", "YE"), ("YS-JUL", "YS"), ("ME", "MS"), ("28D", "28D")):
        close(Times.of(stamped(field).time).on_rows(stamped(index)), np.arange(40))
    field, index = stamped("D", "2018-11-01", "noleap"), stamped("D", "2018-11-01 12:00")
    close(Times.of(field.time).on_rows(index), np.arange(40))
    for field, index in (("QS", "QE"), ("7D", "D")):
        with pytest.raises(ValueError, match="not plain which rows go together"):
            Times.of(stamped(field).time).on_rows(stamped(index))


@pytest.mark.parametrize(("step", "period"), [("QS", 4), ("6MS", 2), ("2MS", 6), ("6h", 4)])
def test_a_cycle_of_few_rows_is_removed_whole(step, period):
    cycle = np.resize(np.random.default_rng(0).normal(size=period), (40, 1))
    assert np.isnan(anomalies(cycle, Times.of(stamped(step).time).cycle_and_trend())).all()


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_a_file_is_dated_by_its_bounds_and_a_cut_one_is_named(engine, tmp_path):
    ends, file = np.array([31.0, 59, 90]), tmp_path / "field.nc"
    about = {"units": "days since 2001-01-01", "calendar": "noleap", "bounds": "time_bnds"}
    arrays = {
        "T": (("time", "x"), np.eye(3)),
        "time_bnds": (("time", "b"), np.c_[[0, 31, 59], ends]),
    }
    xr.Dataset(arrays, {"time": ("time", ends, about)}).to_netcdf(file, engine=engine)
    assert read_field(file, None).time.dt.month.to_numpy().tolist() == [1, 2, 3]
    file.write_bytes(file.read_bytes()[:-9])
    with pytest.raises(ValueError, match="field.nc is not a NetCDF file, or is damaged"):
        read_field(file, None)


def test_longitudes_wrap():
    assert inside(FIELD, {"lon": (-180, 180)}).all()
    assert cut_to(FIELD, {"lon": (-40, 20)}).lon.to_numpy().tolist() == [-40, -20, 0, 20]


REFUSED = {
    "field has no time": (FIELD.isel(time=0), INDEX),
    "box is empty: no cell has lat": (FIELD, {"lat": (1, 2)}),
    "box is empty: its cells are all land": (FIELD, {"lon": (95, 105)}),
    "no coordinate 'latitude'. Did you mean 'lat'": (FIELD, {"latitude": (0, 5)}),
    "do not overlap": (FIELD[:100], INDEX[200:]),
    "overlap in only 19 consecutive rows": (FIELD[:100], INDEX[80:]),
    "one has dates and the other": (FIELD, INDEX.assign_coords(time=range(300))),
    "times as far apart": (FIELD, INDEX[::12]),
    "repeat or are uneven": (FIELD[[0, *range(300)]], INDEX),
    "must be one series": (FIELD, FIELD),
    "marks of gaps": (FIELD.fillna(1e36), INDEX),
    "nothing but a trend": (FIELD, INDEX * 0 + np.arange(300)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_refused(message):
    with pytest.raises(ValueError, match=message):
        aj.precursor_map(*REFUSED[message])
