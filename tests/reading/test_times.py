"""Times, periods and ranges that must come through unchanged."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

import acijax as aj

from ..oracles import close
from .test_read import read

pytestmark = pytest.mark.filterwarnings("ignore:Reading")
RANDOM = np.random.default_rng(0)
DAYS = pd.date_range("2000-01-01", "2003-12-31")
DAILY = pd.Series(RANDOM.normal(size=len(DAYS)), DAYS)
MONTHLY = DAILY.resample("MS").mean()
EDGES = (pd.date_range("2000", periods=49, freq="MS") - DAYS[0]).days.to_numpy(float)


def netcdf(path, t, x, units="days since 2000-01-01", name="x", about=(), bounds=None, **time):
    data = xr.Dataset({name: ("time", x, dict(about))}, {"time": ("time", t, {"units": units})})
    data["time"].attrs |= time
    if bounds is not None:
        data["time_bnds"], data["time"].attrs["bounds"] = (("time", "nb"), bounds), "time_bnds"
    data.to_netcdf(path := path / f"{name}.nc", engine="h5netcdf")
    return path


def steps_in(unit, record):
    class Walk(aj.models.Linear):
        time_unit = unit

    return np.diff(record.to_model_units(Walk([[0]], 1, record.variables[0])).t)


@pytest.mark.parametrize("gaps", ["keep", "interpolate"])
@pytest.mark.parametrize("share", [0, 0.5, 1])
@pytest.mark.parametrize("methods", [{"cell_methods": "area: mean time: mean"}, {}])
def test_bounds_put_each_mean_at_its_start(share, methods, gaps, tmp_path):
    bounds, stamps = np.c_[EDGES[:-1], EDGES[1:]], EDGES[:-1] + share * np.diff(EDGES)
    path = netcdf(tmp_path, stamps, MONTHLY, about=methods, bounds=bounds)
    for record in (
        aj.read_record(path, gaps=gaps),
        aj.Record.from_xarray(xr.load_dataset(path), gaps=gaps),
    ):
        assert record.to_pandas().index.equals(MONTHLY.index)
        close(record["x"], MONTHLY)


def test_a_value_at_a_point_keeps_its_time_whatever_its_bounds(tmp_path):
    about, bounds = {"cell_methods": "time: point"}, np.c_[EDGES[:-1], EDGES[1:]]
    path = netcdf(tmp_path, EDGES[1:], MONTHLY, about=about, bounds=bounds)
    assert aj.read_record(path).to_pandas().index[0] == pd.Timestamp("2000-02-01")


@pytest.mark.parametrize("gaps", ["keep", "interpolate"])
@pytest.mark.parametrize(
    ("shift", "stamps"),
    [
        (pd.offsets.MonthEnd(0), None),
        (pd.offsets.BMonthEnd(0), None),
        (pd.Timedelta(days=14), None),
        (pd.offsets.MonthBegin(1), {"b": "end"}),
    ],
)
def test_months_that_are_stamped_differently_are_not_shifted(shift, stamps, gaps, tmp_path):
    MONTHLY.to_frame("a").to_csv(tmp_path / "a.csv")
    MONTHLY.set_axis(MONTHLY.index + shift).to_frame("b").to_csv(tmp_path / "b.csv")
    record = aj.read_record([tmp_path / "a.csv", tmp_path / "b.csv"], gaps=gaps, stamps=stamps)
    close([record["a"], record["b"]], [MONTHLY, MONTHLY])


def test_stamps_stay_as_written_if_they_all_agree_or_are_instants(tmp_path):
    ends = MONTHLY.set_axis(MONTHLY.index + pd.offsets.MonthEnd(0))
    assert aj.Record.from_pandas(ends).to_pandas().index.equals(ends.index)
    assert aj.Record.from_pandas(ends, stamps="end").to_pandas().index.equals(MONTHLY.index)
    both = pd.DataFrame({"day": DAILY, "close": ends})
    record = aj.Record.from_pandas(both, gaps="keep", stamps="instant")
    assert record.to_pandas()["close"].dropna().index.equals(ends.index)


@pytest.mark.parametrize(("stamp", "first"), [("start", 12), ("middle", 11.5), ("end", 11)])
def test_hourly_means_go_to_their_start(stamp, first):
    hours = pd.Series(np.arange(9.0), pd.date_range("2001-01-01 12:00", periods=9, freq="h"))
    index = aj.Record.from_pandas(hours, stamps=stamp).to_pandas().index
    close((index - pd.Timestamp("2001")) / pd.Timedelta(hours=1), first + np.arange(9))


@pytest.mark.parametrize("rule", ["MS", "ME"])
def test_monthly_means_keep_their_months_beside_daily_values(rule):
    table = pd.DataFrame({"x": DAILY, "m": DAILY.resample(rule).mean()})
    table.loc[table["m"].dropna().index[5], "m"] = np.nan  # which must not lengthen May
    record = aj.Record.from_pandas(table, gaps="keep")
    months, seen = MONTHLY.drop(MONTHLY.index[5]), ~np.isnan(record["m"])
    assert record.to_pandas().index[np.asarray(seen)].equals(months.index)
    assert list(record._spans) == ["m"]
    close(record._spans["m"][seen], months.index.days_in_month)


def test_a_mean_is_interpolated_from_the_middle_of_its_month():
    ramp = pd.Series(np.arange(len(DAYS)) + 0.5, DAYS)  # the value at each noon
    table = pd.DataFrame({"x": ramp - 0.5, "m": ramp.resample("ME").mean()})
    record = aj.Record.from_pandas(table)
    assert np.abs(record["m"] - record["x"]).max() < 0.8  # as months are equal twelfths of a year


@pytest.mark.slow
def test_a_search_compares_means_over_their_own_periods():
    days = pd.date_range("1960", "2019-12-31")
    kicks, z = RANDOM.normal(size=(len(days), 2)) @ [[1, 0.8], [0, 0.6]], np.zeros((len(days), 2))
    for j in range(1, len(days)):  # which share their shocks, and have no link
        z[j] = [0.99, 0.98] * z[j - 1] + 0.1 * kicks[j]
    a = pd.Series(z[:, 0], days).resample("ME").mean()
    record = aj.Record.from_pandas(pd.DataFrame({"b": z[:, 1], "a": a}, days), gaps="keep")
    with pytest.warns(UserWarning, match="averages every series"):
        found = aj.discover(record, averaged="a", drivers=0, progress=False)
    assert not found.links and found.diagnosis.passed


@pytest.mark.parametrize("step", [2.5, 0.1, 1 / 512, 1 / 3000])
def test_fractions_of_a_second_keep_their_steps(step, tmp_path):
    x, seconds = RANDOM.normal(size=600), step * np.arange(600)
    table = pd.DataFrame({"x": x}, pd.Timestamp("2024-03-01") + pd.to_timedelta(seconds, "s"))
    for record in (
        aj.read_record(netcdf(tmp_path, seconds, x, "seconds since 2024-03-01")),
        aj.Record.from_pandas(table),
        read(tmp_path, table.to_csv()),
        read(tmp_path, table.to_csv(date_format="%d.%m.%Y %H:%M:%S.%f")),
    ):
        np.testing.assert_allclose(steps_in("second", record), step, atol=1.1e-6)
        assert np.abs(record.to_pandas().index - table.index).max() < pd.Timedelta(microseconds=5)


@pytest.mark.parametrize(
    ("calendar", "days"), [("360_day", 360), ("noleap", 365), ("366_day", 366)]
)
def test_a_models_calendar_keeps_its_days_and_its_seasons(calendar, days, tmp_path):
    t = np.arange(4.0 * days + 1)
    record = aj.read_record(netcdf(tmp_path, t, np.sin(t), calendar=calendar))
    close(steps_in("day", record), 1, 1 / 864e5)  # to a millisecond
    close(record.t[::days], 2000 + np.arange(5))
    dates = record.to_pandas().index
    assert np.abs(dates[::days] - pd.date_range("2000", periods=5, freq="YS")).max().days < 2
    if days == 365:
        assert (dates == dates.normalize()).all() and "2000-02-29" not in dates
    else:
        assert np.ptp(np.diff(dates)) <= np.timedelta64(1, "ms")


def test_huge_values_are_gaps_only_if_they_are_fill(tmp_path):
    def gaps(x, **options):
        path = netcdf(tmp_path, np.arange(50.0), x)
        return np.flatnonzero(np.isnan(aj.read_record(path, gaps="keep", **options)["x"])).tolist()

    joules, fifth = 1e22 * RANDOM.normal(size=50), np.arange(50) == 5
    assert gaps(joules) == gaps(joules / 100) == gaps(np.maximum(joules, 0)) == []
    for fill in (1e20, 9.96921e36, -1e34):
        assert (
            gaps(np.where(fifth, fill, joules)) == gaps(np.where(fifth, fill, joules / 1e22)) == [5]
        )
    assert gaps(np.where(fifth, 1e20, joules), missing=[-999]) == []


@pytest.mark.parametrize(
    "limits", [{"valid_range": [2.0, 41.0]}, {"valid_min": 2, "valid_max": 41}]
)
def test_values_outside_the_valid_range_are_gaps(limits, tmp_path):
    x = np.array([35, -5, 2, 41, 42.0])
    found = aj.read_record(netcdf(tmp_path, np.arange(5.0), x, about=limits), gaps="keep")["x"]
    np.testing.assert_array_equal(found, [35, np.nan, 2, 41, np.nan])


@pytest.mark.parametrize("limits", [np.int16([-80, 310]), np.float32([2, 41])])
def test_a_packed_variables_range_goes_by_its_type(limits, tmp_path):
    about = {"scale_factor": 0.1, "add_offset": 10.0, "valid_range": limits}
    path = netcdf(tmp_path, np.arange(4.0), np.int16([250, -150, 310, 320]), about=about)
    np.testing.assert_allclose(
        aj.read_record(path, gaps="keep")["x"], [35, np.nan, 41, np.nan], 1e-6
    )


def test_groups_are_read_with_the_times_that_they_inherit(tmp_path):
    path, times = tmp_path / "groups.nc", {"time": DAYS[:5]}
    xr.Dataset(coords=times).to_netcdf(path, engine="h5netcdf")
    xr.Dataset({"x": ("time", np.arange(5.0))}).to_netcdf(path, "a", group="obs", engine="h5netcdf")
    assert aj.read_record(path).to_pandas().index.equals(DAYS[:5])
    xr.Dataset({"y": ("time", np.ones(5))}).to_netcdf(path, "a", group="run/1", engine="h5netcdf")
    with pytest.raises(ValueError, match="`group='obs'`"):
        aj.read_record(path)
    assert aj.read_record(path, group="/run/1").variables == ("y",)


@pytest.mark.parametrize(
    ("heading", "cells", "seconds"),
    [
        ("time", "00:15 06:15 42:15", [900, 22500, 152100]),
        ("elapsed", "0:00:01.5 0:00:03.0 0:00:04.5", [1.5, 3, 4.5]),
        ("time (mm:ss)", "00:30 01:00 61:30", [30, 60, 3690]),
        ("clock", "23:40 23:50 00:00", [85200, 85800, 86400]),
        ("day,time", "1,08:00 1,20:00 2,08:00", [115200, 158400, 201600]),
        ("hour,minute", "24,0 24,30 25,0", [86400, 88200, 90000]),
    ],
)
def test_elapsed_hours_and_minutes_are_a_time(heading, cells, seconds, tmp_path):
    text = f"{heading},x\n" + "".join(f"{cell},{i}.5\n" for i, cell in enumerate(cells.split()))
    close(steps_in("second", read(tmp_path, text)), np.diff(seconds), 1e-8)


def test_durations_are_a_time(tmp_path):
    book = openpyxl.Workbook()
    for row in [["time", "x"], *([datetime.timedelta(hours=9 * i), i + 0.5] for i in range(5))]:
        book.active.append(row)
    book.save(tmp_path / "data.xlsx")
    close(aj.read_record(tmp_path / "data.xlsx").t, 9 * np.arange(5))
    close(aj.Record.from_pandas(pd.Series([1, 2, 3], pd.to_timedelta([0, 2, 4], "s"))).t, [0, 2, 4])


@pytest.mark.parametrize(
    ("clocks", "hours"),
    [
        (["09:00-10:00"] * 3, [9, 9, 9]),
        (["09:00-10:00", "13:00 - 13:30", "15:00-17:00"], [9, 13, 15]),
        (["09:00:00-10:00"] * 3, [19, 19, 19]),
        (["00:00-05:00", "00:00-04:00", "00:00-04:00"], [5, 4, 4]),
    ],
)
def test_a_span_is_told_from_an_offset(clocks, hours, tmp_path):
    text = "date,x\n" + "".join(f"2001-01-0{i} {x},{i}.5\n" for i, x in enumerate(clocks, 1))
    assert read(tmp_path, text).to_pandas().index.hour.tolist() == hours


def test_excels_days_under_time_are_dates(tmp_path):
    text = "time,x\n43831,1.5\n43832,2.5\n43833,3.5\n"
    with pytest.warns(
        UserWarning, match="Excel's serial dates .if not, pass `decimal_years=False`"
    ):
        assert read(tmp_path, text).to_pandas().index[0] == pd.Timestamp("2020")
    close(read(tmp_path, text, decimal_years=False).t, [43831, 43832, 43833])


def test_a_temperature_that_only_rises_is_not_the_time(tmp_path):
    assert read(tmp_path, "step,T\n1,20.5\n2,21.5\n3,21.7\n").variables == ("T",)
    with pytest.warns(UserWarning, match="took 'T' for the time"):
        read(tmp_path, "T,p\n20.5,1\n21.5,3\n21.7,2\n")
    with pytest.raises(ValueError, match="plainly the time"):
        aj.Record.from_pandas(pd.DataFrame({"p": [1, 3, 2], "T (°C)": [20, 21, 22]}))


def test_a_row_out_of_order_is_named_by_its_line(tmp_path):
    with pytest.warns(UserWarning, match="not in order of time, first at line 5"):
        read(tmp_path, "t,x\n15.5,1\n15.7,2\n16.02,3\n15.99,4\n16.5,5\n")


@pytest.mark.parametrize(("months", "stamps"), [([0, 1, 3, 5, 6], None), ([0, 1], {"m": "start"})])
def test_means_keep_their_months_however_few_are_left(months, stamps):
    table = pd.DataFrame({"x": DAILY, "m": MONTHLY.iloc[months]})
    record = aj.Record.from_pandas(table, gaps="keep", stamps=stamps)
    close(record._spans["m"][~np.isnan(record["m"])], MONTHLY.index.days_in_month[months])
    assert not record._spans["m"][np.isnan(record["m"])].any()
