"""Files as people save them."""

import datetime
import re
import warnings

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import xarray as xr

import acijax as aj
from acijax._inputs.frame import Frame

from ..oracles import close

DATES = pd.date_range("1982-03-01", periods=30, freq="MS")
YEARS = 1982 + (2 + np.arange(30)) / 12
A, B = (np.round(np.sin(np.arange(30)), 3), np.round(1000 * np.cos(np.arange(30)) + 2500, 2))


def table(date="%Y-%m-%d", sep=",", number=str, header=("date", "T_E", "h_W"), order=1):
    rows = [(d.strftime(date), number(a), number(b)) for d, a, b in zip(DATES, A, B, strict=True)]
    return "".join(sep.join(row) + "\n" for row in [header, *rows[::order]])


def read(tmp_path, content, name="data.csv", **options):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return aj.read_record(tmp_path / name, **options)


def is_clean(record):
    close(record.t, YEARS, 1e-13)
    close(record["T_E"], A, 1e-13)
    close(record["h_W"], B, 1e-13)
    assert len(record.variables) == 2 and (record.to_pandas().index == DATES).all()


def comma(x):
    return str(x).replace(".", ",")


FORMS = {
    "clean": table(),
    "bom": table().encode("utf-8-sig"),
    "utf16": table(sep="\t").encode("utf-16"),
    "utf16 unmarked": table().encode("utf-16-be"),
    "legacy": table(header=("date", "T_E (°C)", "h_W [m]")).encode("cp1252"),
    "european": table("%d.%m.%Y", ";", comma),
    "grouped": table(sep=";", number=lambda x: f"{x:,.3f}".translate(str.maketrans(",.", ".,"))),
    "quoted commas": table(number=lambda x: f'"{comma(x)}"'),
    "thousands": table(number=lambda x: f'"{x:,.3f}"'),
    "spaces": table(sep="   "),
    "mixed marks": table(sep=";").replace("0.841", "0,841"),
    "odd header": table(header=("When", "T_E", "h_W")).replace("h_W\n", "h_W\nISO,degC,m\n"),
    "year once": table("%Y,%b", header=("Jahr", "Monat", "T_E", "h_W"))
    .replace("1982,", ",").replace(",Mar", "1982,Mar", 1),
    "printed": pd.DataFrame({"date": DATES, "T_E": A, "h_W": B}).to_string(),
    "side note": table().replace("\n1983-01", ",,see me\n1983-01"),
    "mac": table().replace("\n", "\r"),
    "title": "sep=,\nIndices, monthly\nExported,2020-01-02\n,,\n\n" + table() + ",,\n\nBy me\n",
    "units row": table().replace("h_W\n", "h_W\nday,degC,m\n"),
    "commented header": "# made today\n# " + table(sep=" "),
    "repeated header": table().replace("1983-01", "date,T_E,h_W\n1983-01"),
    "padded case": table(sep=" , ", header=("DATE", " t_e", "H_W ")),
    "newest first": table(order=-1),
    "minus": table().replace(",-", ",−"),
    "trailing comma": table().replace("\n", ",\n"),
    "index": pd.DataFrame({"date": DATES, "T_E": A, "h_W": B}).to_csv(),
    "parts": table("%Y,%m", header=("Year", "Month", "T_E", "h_W")),
    "years": pd.DataFrame({"time": YEARS.round(2), "T_E": A, "h_W": B}).to_csv(index=False),
    **{
        spelling: table(spelling, sep="\t")
        for spelling in (
            "%Y/%m/%d", "%Y-%m", "%Y%m", "%Y%m%d", "%YM%m", "%Y.%m", "%m.%Y", "%m/%Y",
            "%b %Y", "%d-%b-%Y", "%d %b %Y 12:00 AM",
            "%B %d, %Y", "%a, %d %B %Y", "%Y-%m-%dT00:00:00Z", "%Y-%m-%d 01:00+01:00",
        )
    },
}  # fmt: skip


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_record(form, tmp_path):
    is_clean(read(tmp_path, FORMS[form]))


@pytest.mark.parametrize(
    ("spelling", "note"),
    [("%d/%m/%Y", "dayfirst=False"), ("%m/%d/%Y", "dayfirst=True"), ("%b-%y", "two-digit")],
)
def test_a_reading_that_takes_judgement_is_reported(spelling, note, tmp_path):
    with pytest.warns(UserWarning, match=note):
        is_clean(read(tmp_path, table(spelling)))


@pytest.mark.parametrize(
    ("text", "message", "option", "expected"),
    [
        (
            "date,x\n01/02/1982,1\n01/03/1982,2",
            "line 2 is ambiguous.*dayfirst",
            dict(dayfirst=True),
            [1, 2],
        ),
        ("t,x\n0,1\n1,2\n1,4", "two values for t = 1.*duplicates", dict(duplicates="mean"), [1, 3]),
        ("t;x\n0;1,234\n1;2,345", "'1,234' may mark.*decimal=", dict(decimal=","), [1.234, 2.345]),
        (
            "t,x\n0,1\n1,\n2,-99.99\n3,4",
            "gap of 2 samples from t = 1.*max_gap=2",
            dict(max_gap=2),
            [1, 2, 3, 4],
        ),
        ("t,x,y\n0,1,2\n1,2,oops", "'oops' on line 3.*columns=", dict(columns=["x"]), [1, 2]),
        ("a,b,x\n5,1,7\n3,2,8\n4,3,9", "plainly the time.*time=", dict(time="b"), [7, 8, 9]),
    ],
)
def test_doubt_names_the_option_that_settles_it(text, message, option, expected, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)
    with warnings.catch_warnings(action="ignore"):
        close(read(tmp_path, text, **option)["x"], expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no table"),
        ("date,x\n", "no table"),
        ("t,x\n0,1", "fewer than two"),
        ("t,x,x\n0,1,2\n1,2,3", "Two series are called 'x'"),
        ("t,x\n0,1\n1,2,5\n2,3", "Line 3 has 3 cells"),
        ("t x y\n0 1 2\n1 2\n2 3 4", "Line 3 has 2 cells"),
        ("date,x\n1982-01-01,1\n1982-13-01,2", "'1982-13-01' on line 3"),
        ("date,x\n1982-O1-01,1\n1982-02-01,2\n1982-03-01,2", "'1982-O1-01' on line 2"),
        ("date,x,end,y\n1982-01,1,1983-01,1\n1982-02,2,1983-02,2", "Both 'date' and 'end'"),
        ("date,x\n01-01-01,1\n01-02-01,2", "year may come first or last"),
        ("t;x\n0;1.5\n1;2,5\n2;1,234", "mixes decimal marks"),
        ("date,x\nDec-39,1\nJan-40,2", "century"),
        ("Year Jul Aug Sep Oct Nov Dec Jan Feb Mar Apr May Jun\n1982" + " 1" * 12, "unclear when"),
        (b"\x80\x04\x95\x00\x01", "not text"),
        (b"PK\x03\x04 broken", "damaged"),
        (b"\x89HDF\r\n\x1a\n broken", "damaged"),
    ],
)
def test_a_broken_file_is_refused(content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_the_size_limit_and_pickles(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(2 * 10**9)
    with pytest.raises(ValueError, match="over the limit of 1 GB"):
        aj.read_record(tmp_path / "huge.csv")
    np.savez(tmp_path / "objects.npz", t=[0, 1], x=np.array([1, None]))
    with pytest.raises(ValueError, match="pickled"):
        aj.read_record(tmp_path / "objects.npz")


def noaa(sep=" ", gap="-99.99"):
    cells = [gap] * 2 + [f"{a:.3f}" for a in A] + [gap] * 4
    return "".join(sep.join([str(1982 + i), *cells[12 * i : 12 * i + 12]]) + "\n" for i in range(3))


@pytest.mark.parametrize(
    "text",
    [
        noaa(),
        noaa(gap="NaN"),
        " 1982 1984\n" + noaa(gap="-5.55") + "  -5.55\n Nino 3, from ERSST 5\n",
        "Title\nYear;Jan;Feb;Mar;Apr;May;Jun;Jul;Aug;Sep;Oct;Nov;Dec\n" + comma(noaa(";", "")),
        "".join(noaa().splitlines(keepends=True)[::-1]),
        noaa().replace(" -", "-"),
    ],
)
def test_year_by_month_tables(text, tmp_path):
    with pytest.warns(UserWarning, match="trimmed 6 missing samples"):
        record = read(tmp_path, text, "nino3.txt", columns={"nino3": "T_E"})
    close(record.t, YEARS, 1e-13)
    close(record["T_E"], A, 1e-13)


def write_workbook(path):
    book = openpyxl.Workbook()
    book.active.append(["Notes only"])
    sheet = book.create_sheet()
    for row in [
        ["Title"],
        [],
        [None, "date", "T_E", "h_W"],
        *zip([None] * 30, DATES, A, B, strict=True),
    ]:
        sheet.append(row)
    book.save(path)


def write_matlab_73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.update({"year": YEARS[None], "T_E": A[None], "h_W": B[None]})
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def dataset(time=DATES):
    return xr.Dataset({"T_E": (("time", "lat"), A[:, None]), "h_W": ("time", B)}, {"time": time})


WRITERS = {
    "xlsx": write_workbook,
    "v73.mat": write_matlab_73,
    "mat": lambda path: scipy.io.savemat(path, {"data": {"time": YEARS, "T_E": A, "h_W": B}}),
    "npz": lambda path: np.savez(path, date=DATES.to_numpy(), T_E=A, h_W=B),
    "nc": lambda path: dataset().to_netcdf(path, engine="h5netcdf"),
    "v3.nc": lambda path: dataset().to_netcdf(path, engine="scipy"),
    "noleap.nc": lambda path: (
        dataset().convert_calendar("noleap").to_netcdf(path, engine="h5netcdf")
    ),
    "months.nc": lambda path: dataset(
        ("time", np.arange(2, 32) + 12 * 1981, {"units": "Months since 1-1-1"})
    ).to_netcdf(path, engine="h5netcdf"),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_binary_formats(kind, tmp_path):
    WRITERS[kind](tmp_path / f"data.{kind}")
    is_clean(aj.read_record(tmp_path / f"data.{kind}"))


def test_fill_values_are_gaps(tmp_path):
    data = xr.Dataset({"x": ("time", [1.0, np.nan, 3.0, 9.96921e36])}, {"time": DATES[:4]})
    data.to_netcdf(tmp_path / "x.nc", engine="h5netcdf", encoding={"x": {"_FillValue": -7.0}})
    with pytest.warns(UserWarning, match="interpolated 1 missing.*at most 1 in a row.*trimmed 1"):
        close(aj.read_record(tmp_path / "x.nc", max_gap=1)["x"], [1, 2, 3])


def test_frequencies_combine_onto_the_finest_grid(tmp_path):
    days = pd.date_range("1982-01-01", "1982-12-31")
    daily = pd.DataFrame({"wind": np.arange(365.0)}, days.rename("date"))
    daily.to_csv(tmp_path / "daily.csv")
    (tmp_path / "monthly.csv").write_text(table())
    with pytest.warns(UserWarning, match="interpolated 'T_E' onto"):
        record = aj.read_record({"tau": tmp_path / "daily.csv", "T_E": tmp_path / "monthly.csv"})
    found = record.to_pandas()
    assert (found.index[0], len(found), found["tau"].iloc[0]) == (DATES[0], 306, 59)
    close(found.loc["1982-04-16", "T_E"], (A[1] + A[2]) / 2)


@pytest.mark.parametrize("code", [-99.999, -9.999, 99.999, 32767, -888, -1e9])
def test_unusual_codes_are_gaps(code, tmp_path):
    with pytest.raises(ValueError, match="gap of 1 samples from 1982-04-01"):
        read(tmp_path, table().replace("0.841", str(code)))


def test_absent_rows_are_not_interpolated_unasked(tmp_path):
    (tmp_path / "a.csv").write_text(table())
    (tmp_path / "b.csv").write_text(re.sub(r"1983.*\n", "", table(header=("date", "c", "d"))))
    with pytest.raises(ValueError, match="'c' has a gap of 12 samples"):
        aj.read_record([tmp_path / "a.csv", tmp_path / "b.csv"])


def test_each_series_keeps_its_own_times(tmp_path):
    structs = {"a": {"t": [0, 1, 2], "x": [0, 1, 2]}, "b": {"t": [1, 2, 3], "x": [5, 6, 7]}}
    scipy.io.savemat(tmp_path / "two.mat", structs)
    with pytest.warns(UserWarning, match="kept the span"):
        record = aj.read_record(tmp_path / "two.mat")
    close([record.t, record["a_x"], record["b_x"]], [[1, 2], [1, 2], [5, 6]])


def test_neither_row_labels_nor_a_temperature_is_the_time(tmp_path):
    frame = pd.DataFrame({"when": DATES, "T_E": A, "h_W": B})
    is_clean(
        aj.Record.from_pandas(
            frame.sort_values("when", ascending=False).set_axis(np.arange(30) ** 2)
        )
    )
    parts = frame.assign(year=DATES.year, month=DATES.month).drop(columns="when")
    is_clean(aj.Record.from_pandas(parts))
    is_clean(aj.Record.from_pandas(parts.set_index(["year", "month"])))
    with pytest.warns(UserWarning, match="took 'step' for the time"):
        close(read(tmp_path, "step,T\n0,3\n1,1\n2,2")["T"], [3, 1, 2])


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize(("unit", "later"), [("month", "2000-02-15T12"), ("day", "2000-01-02T12")])
def test_a_missing_time_has_no_date(unit, later):
    dates = Frame(time_unit=unit, origin=2000).dates(np.array([1.5, np.nan]))
    assert dates[0] == np.datetime64(later) and np.isnat(dates[1])


def test_pandas_and_xarray_both_ways():
    record = aj.Record.from_pandas(pd.DataFrame({"T_E": A, "h_W": B}, DATES.to_period("M")))
    is_clean(record)
    is_clean(aj.Record.from_pandas(record.to_pandas().reset_index()))
    is_clean(aj.Record.from_xarray(record.to_xarray()))
    plain = aj.Record([0, 0.5, 2], {"x": [1, 2, 3]})
    close(aj.Record.from_pandas(plain.to_pandas()).t, plain.t)


def test_a_model_brings_its_scales_season_and_spelling(tmp_path):
    model = aj.models.ENSO()
    record = read(tmp_path, FORMS["padded case"]).to_model_units(model)
    assert record.variables == ("T_E", "h_W")
    close(record.t, 1 + np.arange(30) / 2)  # March is one unit after 1 January
    close(record["T_E"], A / 7.5)
    is_physical = record.resample(0.25).to_pandas()["h_W"]
    close(is_physical[datetime.datetime(1982, 4, 1)], B[1])
    with pytest.warns(UserWarning, match="'h_W' is labelled 'cm'"):
        read(tmp_path, table(header=("date", "T_E (degC)", "h_W (cm)"))).to_model_units(model)
    with pytest.warns(UserWarning, match="no dates"):
        read(tmp_path, "t,T_E\n0,1\n1,2").to_model_units(model)


def test_the_published_files_read(shared):
    with pytest.warns(UserWarning, match="trimmed 2"):
        nino3 = aj.read_record({"T_E": shared / "enso/ERSST.V5_nino3.txt"}).to_pandas()
    monthly = aj.read_record(shared / "enso/monthly.csv").to_pandas()
    assert (len(nino3), len(monthly)) == (1810, 432)
    close(nino3.loc["2017-11":"2017-12", "T_E"], monthly["T_E"][-2:])
    assert aj.read_record(shared / "enso/NCEP-NCAR_tau.mat").variables == (
        "tau_obs",
        "tau_smoothed",
    )


def test_gaps_can_be_kept_on_the_union_of_the_times(tmp_path):
    (tmp_path / "a.csv").write_text(
        "date,a\n2000-01-01,1\n2000-02-01,\n2000-03-01,3\n2000-04-01,4\n"
    )
    (tmp_path / "b.csv").write_text("date,b\n2000-03-01,7\n2000-03-16,8\n2000-05-01,9\n")
    expected = pd.DataFrame(
        {"a": [1, np.nan, 3, np.nan, 4, np.nan], "b": [np.nan, np.nan, 7, 8, np.nan, 9]},
        pd.to_datetime(
            ["2000-01-01", "2000-02-01", "2000-03-01", "2000-03-16", "2000-04-01", "2000-05-01"]
        ),
    )
    for record in (
        aj.read_record([tmp_path / "a.csv", tmp_path / "b.csv"], gaps="keep"),
        aj.Record.from_pandas(expected, gaps="keep"),
        aj.Record.from_xarray(expected.rename_axis("time").to_xarray(), gaps="keep"),
    ):
        found = record.to_pandas()
        assert (found.index == expected.index).all()
        np.testing.assert_array_equal(found, expected)
    with pytest.raises(ValueError, match="gaps='keep'.*Sampled"):
        aj.read_record(tmp_path / "a.csv")
    with pytest.warns(UserWarning, match="interpolated 1 missing.*Sampled"):
        aj.read_record(tmp_path / "a.csv", max_gap=1)
    with pytest.raises(ValueError, match="`gaps` must be"):
        aj.read_record(tmp_path / "a.csv", gaps="drop")
