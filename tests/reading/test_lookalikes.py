"""Tables that resemble a special shape and are not one, and shapes that are easily missed."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import acijax as aj

from ..oracles import close
from .test_read import read
from .test_shapes import refusal, saved, stacked
from .test_times import DAYS, netcdf

pytestmark = pytest.mark.filterwarnings("ignore:Reading")


@pytest.fixture
def written(tmp_path):
    def write(*lines):
        (path := tmp_path / "data.csv").write_text("\n".join(" ".join(lines).split()) + "\n")
        return path

    return write


@pytest.mark.parametrize(("heading", "stamp"), [("date", "2020-01-0{}"), ("day", "{}")])
def test_gauges_that_are_numbered_like_years_stay_columns(heading, stamp, written):
    rows = (f"{stamp.format(i)},{i}.5,2.5,3.5" for i in range(1, 5))
    record = aj.read_record(written(f"{heading},2001,2002,2003", *rows))
    close(record["2001"], [1.5, 2.5, 3.5, 4.5])


def test_rows_of_series_are_named_by_their_words_and_may_be_grouped(written):
    path = written("Year,2001,2002,2003 rain,1.5,2,3 flow,4.5,5,6")
    with pytest.warns(UserWarning, match="took each row for a series"):
        close(aj.read_record(path)["flow"], [4.5, 5, 6])
    path = written("n,state,land,2001,2002,2003 1,,A,1.5,2,3 2,x,B,4.5,5,6")
    assert aj.read_record(path).variables == ("A", "B")
    rows = "A,a,rain,1.5,2,3 A,a,flow,2.5,2,3 B,b,rain,3.5,2,3 B,b,flow,4.5,5,6"
    records = aj.read_records(written("land,code,what,2001,2002,2003", rows), by="land")
    assert records["A"].variables == ("rain", "flow")
    close(records["B"]["flow"], [4.5, 5, 6])


@pytest.mark.parametrize("heading", ["night,sleep", "Year,Time"])
def test_durations_that_are_measured_are_not_the_time(heading, written):
    rows = "2001,7:30,1.5 2002,6:45,2.5 2003,8:10,3.5 2004,6:05,4.5 2005,5:50,5.5"
    record = aj.read_record(written(f"{heading},x", rows))
    close([record.t - 2000.0, record["x"]], [np.arange(1, 6), np.arange(1.5, 6)])


def test_each_subjects_clock_passes_its_own_midnight(written):
    night = "{0},23:00,1.5 {0},23:30,2.5 {0},00:00,3.5"
    path = written("subject,time,x", night.format("a"), night.format("b"))
    for record in aj.read_records(path, by=refusal(path)["by"]).values():
        close(record.t, [23, 23.5, 24])
    close(aj.read_record(path, long="subject").t, [23, 23.5, 24])
    path = written("subject,time,x a,22:00,1 a,23:00,2 b,00:00,3 b,01:00,4")
    assert refusal(path)["by"] == "subject"


@pytest.mark.parametrize("cells", ["12:20 12:40 1:00 1:20", "59:58.0 59:59.0 00:00.0 00:01.0"])
def test_a_clock_that_turns_over_early_is_not_sorted(cells, written):
    path = written("time,x", *(f"{x},{i}.5" for i, x in enumerate(cells.split())))
    close(aj.read_record(path, **refusal(path))["x"], np.arange(0.5, 4))


def test_row_numbers_do_not_hide_that_trials_start_again(tmp_path):
    index = pd.MultiIndex.from_product([["a", "b"], range(8)], names=["subject", "step"])
    frame = pd.DataFrame({"x": np.sin(np.arange(16))}, index).reset_index()
    path = saved(tmp_path, frame)
    close(aj.read_records(path, **refusal(path))["b"].t, range(8))
    path = saved(tmp_path, frame.rename(columns={"subject": "session"}), index=False)
    with pytest.warns(UserWarning, match="joined the rows of every 'session'"):
        close(aj.read_record(path, time="rows")["x"], frame["x"])


def test_things_that_never_share_a_time_are_not_joined_in_silence(written):
    rows = [f"{t},{'ab'[t % 2]},{10 * (t % 2) + t}.5" for t in range(8)]
    with pytest.warns(UserWarning, match="joined the rows of every 'site'.*`by='site'`"):
        aj.read_record(written("t,site,x", *rows))
    record = aj.read_record(written("t,sensor,value", *rows), gaps="keep")
    close(record["b"][1::2], [11.5, 13.5, 15.5, 17.5])


def test_quarters_are_not_offered_as_subjects(written):
    rows = (f"{2000 + i // 4},{1 + i % 4},{i * i}.5" for i in range(12))
    assert refusal(written("year,quarter,x", *rows)) == {"time": "rows"}


def test_labels_in_memory_stay_as_they_are():
    for sites in (["1.1", "1.10", "007"], [2**60, 2**60 + 1]):
        frame = stacked(sites=sites)
        for source in (frame, frame.reset_index()):
            assert list(aj.read_records(source, by="site")) == list(map(str, sites))
    with pytest.raises(ValueError, match="`by='id'`"):
        aj.Record.from_pandas(stacked(sites=[1, 2]).rename_axis(["id", "date"]))


def test_two_spellings_of_a_label_are_pointed_out(written):
    path = written("t,variable,value 1,flow,1.5 2,Flow.,2.5 3,flow,3.5")
    with pytest.warns(UserWarning, match="kept 'flow' and 'Flow.' apart"):
        aj.read_record(path, gaps="keep")


def test_merged_labels_hold_until_the_next(tmp_path):
    stacked().to_excel(path := tmp_path / "data.xlsx")
    close(aj.read_records(path, by="site")["b"].to_pandas(), stacked().loc["b"])


def test_a_subject_may_lack_a_variable_of_a_long_table(written):
    rows = "a,1,x,1.5 a,2,x,2.5 a,1,y,3.5 a,2,y,4.5 b,1,x,5.5 b,2,x,6.5"
    path = written("id,t,variable,value", rows)
    assert np.isnan(aj.read_records(path, by="id", gaps="keep")["b"]["y"]).all()


def test_series_may_be_headed_like_labels_ends_and_counters(tmp_path):
    walk = 20 + np.cumsum(np.random.default_rng(0).choice([-1, 1], 30))
    series = {"indicator": walk % 2, "value": walk / 3, "NO": walk, "storage_end": np.cumsum(walk)}
    path = saved(tmp_path, pd.DataFrame(series, DAYS[:30].rename("date")))
    assert aj.read_record(path).variables == tuple(series)
    with pytest.raises(ValueError, match="left out 'number', which counts the rows"):
        read(tmp_path, "year,number\n2001,4\n2002,5\n2003,6\n")


def test_a_middle_on_the_first_of_the_month_gives_even_periods():
    months = pd.Series(np.arange(6.0), pd.date_range("2001", periods=6, freq="MS"))
    close(12 * (aj.Record.from_pandas(months, stamps="middle").t - 2001), np.arange(6) - 0.5)


def daily_means(bounds=np.c_[0:6, 1:7]):
    x, about = np.arange(6.0), {"units": "days since 2000-01-01", "bounds": "bnds"}
    variables = {"x": ("time", x, {"cell_methods": "time: mean"}), "y": ("time", x)}
    variables["bnds"] = (("time", "nb"), bounds)
    return xr.Dataset(variables, {"time": ("time", x + 0.5, about)})


def test_bounds_move_a_means_neighbours_with_it_unless_they_are_instants(tmp_path):
    assert aj.Record.from_xarray(daily_means(), gaps="keep").to_pandas().index.equals(DAYS[:6])
    assert aj.Record.from_xarray(daily_means(), stamps="instant").to_pandas().index[0].hour == 12
    in_hours = daily_means(24 * np.c_[0:6, 1:7])
    in_hours["bnds"].attrs["units"] = "hours since 2000-01-01"
    in_hours[["bnds"]].to_netcdf(path := tmp_path / "groups.nc", engine="h5netcdf")
    in_hours[["x"]].drop_vars("time").to_netcdf(path, "a", group="obs", engine="h5netcdf")
    assert aj.read_record(path, group="obs").to_pandas().index.equals(DAYS[:6])


@pytest.mark.parametrize(
    ("data", "note"),
    [
        (daily_means(np.c_[np.zeros(6), 1:7]), "periods overlap"),
        (daily_means(np.c_[0:6, [1, 2, np.nan, 4, 5, 6]]), "no whole 'bnds'"),
        (daily_means().drop_vars("bnds"), "no whole 'bnds'"),
    ],
)
def test_bounds_that_cannot_be_used_leave_the_stamps_and_say_so(data, note):
    with pytest.warns(UserWarning, match=note):
        assert (aj.Record.from_xarray(data).to_pandas().index.hour == 12).all()


@pytest.mark.parametrize(
    ("stored", "about", "values"),
    [
        (np.int16([1, 2, 9]), {"add_offset": 50.0, "valid_range": [0, 5]}, [51, 52, np.nan]),
        (np.int16([10, 20, 90]), {"scale_factor": 0.1, "valid_range": [0, 5]}, [1, 2, np.nan]),
        (
            np.int8([1, -56, -1]),
            {"_Unsigned": "true", "valid_range": np.int8([0, -6])},
            [1, 200, np.nan],
        ),
        (np.array([1.0, 2, 9]), {"valid_range": [5.0, 0]}, [1, 2, np.nan]),
        (np.array([281.0, 282, 289]), {"valid_range": [-5.0, 45]}, [281, 282, 289]),
    ],
)
def test_a_range_that_is_written_loosely_erases_no_series(stored, about, values, tmp_path):
    path = netcdf(tmp_path, np.arange(3.0), stored, about=about)
    np.testing.assert_array_equal(aj.read_record(path, gaps="keep")["x"], values)


def test_dimensions_are_advised_and_may_be_several(tmp_path):
    both = pd.concat({"wet": stacked(), "dry": stacked() + 1}, names=["plot"])
    both.loc["wet"].to_xarray().to_netcdf(path := tmp_path / "data.nc", engine="h5netcdf")
    assert refusal(path)["by"] == "site"
    both.to_xarray().to_netcdf(path, engine="h5netcdf")
    close(aj.read_records(path, by=["plot", "site"])["dry", "c"]["x"], stacked().loc["c", "x"] + 1)


@pytest.mark.filterwarnings("error")
def test_a_coordinate_that_is_part_of_the_date_needs_no_warning():
    coords = {"time": DAYS[:90], "month": ("time", DAYS[:90].month)}
    data = xr.Dataset({"x": ("time", np.sin(np.arange(90)))}, coords)
    assert aj.Record.from_xarray(data).variables == ("x",)
