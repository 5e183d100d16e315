"""The layouts that data centres publish, and long files."""

import ast
import json
import re
import warnings

import h5py
import numpy as np
import pandas as pd
import pytest

import acijax as aj
from acijax._cli import main
from acijax._reading import bulk

from ..oracles import close
from .test_read import FORMS, is_clean, noaa, read

pytestmark = pytest.mark.filterwarnings("ignore:Reading")
NAN = np.nan


def rows(pattern, count=4):
    return "".join(pattern.format(i=i, x=i + 0.5, y=-i - 0.25) + "\n" for i in range(1, count + 1))


X, Y = np.arange(1, 5) + 0.5, -np.arange(1, 5) - 0.25
LAYOUTS = {
    "prose": (
        "From 3 sites, in 2 boxes\n1990 to 2020 means of the index\n" + rows("199{i} {x}"),
        "1991-01-01",
        {"data": X},
    ),
    "keys": (
        "lat,45.5\nlon,-3\nheight,200\n" + rows("2001-01-0{i},{x},{y}"),
        "2001-01-01",
        {"column2": X, "column3": Y},
    ),
    "a small table first": (
        "lat,lon,height\n45,-3,200\n\ntime,a,b\n" + rows("2001-01-0{i},{x},{y}"),
        "2001-01-01",
        {"a": X, "b": Y},
    ),
    "bare hours": (rows("2001 2 3 {i} {x}"), "2001-02-03 01:00", {"data": X}),
    "minutes": (
        "#YY MM DD hh mm a b\n#yr mo dy hr mn m/s hPa\n" + rows("2001 02 03 0{i} 40 {x} MM"),
        "2001-02-03 01:40",
        {"a": X},
    ),
    "two-digit year": ("YY MM DD hh a\n" + rows("96 02 03 0{i} {x}"), "1996-02-03 01:00", {"a": X}),
    "day of the year": (rows("2001 45 {i} {x}"), "2001-02-14 01:00", {"data": X}),
    "digits and hours": (
        "YYYYMMDD,HH,a\n" + rows("20010203,{i},{x}"),
        "2001-02-03 01:00",
        {"a": X},
    ),
    "another table in comments": (
        "# age\terr\n#\nyear_CE\ta\n" + rows("199{i}\t{x}"),
        "1991-01-01",
        {"a": X},
    ),
    "a remark": (
        "year a b\n" + rows("199{i} {x} {y}").replace("1993", "new sensor\n1993"),
        "1991-01-01",
        {"a": X, "b": Y},
    ),
    "rain": ("year,mm\n" + rows("199{i},{x}"), "1991-01-01", {"mm": X}),
    "groups": (
        ",north,,south,\ndate,u,v,u,v\n" + rows("2001-01-0{i},{x},{y},{y},{x}"),
        "2001-01-01",
        {"north u": X, "north v": Y, "south u": Y, "south v": X},
    ),
    "subheadings": (
        "date,u,\n,low,high\n" + rows("2001-01-0{i},{y},{x}"),
        "2001-01-01",
        {"u low": Y, "u high": X},
    ),
    "wide names": (
        "Decimal year   Sea level\n" + rows("199{i}.0   {x}"),
        "1991-01-01",
        {"Sea level": X},
    ),
    "date and time": (
        "date time a\n" + rows("2001-01-01 0{i}:30 {x}"),
        "2001-01-01 01:30",
        {"a": X},
    ),
    "labels": (
        "site_no\tname\tdate\tnote\ta\ta_flag\n"
        + rows("0017\tLoch Ness\t2001-01-0{i}\t\t{x}\t{i}"),
        "2001-01-01",
        {"a": X},
    ),
    "a blank in fixed widths": (
        "year     a     b\n" + rows("199{i}   {x} {y}").replace("2.5", "   "),
        "1991-01-01",
        {"a": [1.5, NAN, 3.5, 4.5], "b": Y},
    ),
    "the hour twice": (
        "Date/Time,Time,a\n" + rows("2001-01-01 0{i}:00,0{i}:00,{x}"),
        "2001-01-01 01:00",
        {"a": X},
    ),
    "the hour beside its minutes": (
        "date,hour,a\n" + rows("2001-01-01 0{i}:30,{i},{x}"),
        "2001-01-01 01:30",
        {"a": X},
    ),
    "noon twice": (
        "date,time,a\n" + rows("2001-01-0{i} 12:30,12:00,{x}"),
        "2001-01-01 12:30",
        {"a": X},
    ),
    "hhmm": ("YYYYMMDD HHMM a\n" + rows("20010203 00{i}5 {x}"), "2001-02-03 00:15", {"a": X}),
    "hundreds of hours": (
        "date,hour,a\n" + rows("2001-02-03,1{i}30,{x}"),
        "2001-02-03 11:30",
        {"a": X},
    ),
    "a day beside its year": ("year,jday\n" + rows("199{i},{i}"), "1991", {"jday": X - 0.5}),
    "the time of a peak": (
        "date,a,hhmm\n" + rows("2001-01-0{i},{x},{i}"),
        "2001-01-01",
        {"a": X, "hhmm": X - 0.5},
    ),
    "no hour": ("date;hh:mm;a\n" + rows("2001-01-0{i};--:--;{x}"), "2001-01-01", {"a": X}),
    "spans": (
        "date,time,a\n" + "".join(f"2001-01-01,0{i}:00-0{i + 1}:00,{i}.5\n" for i in range(1, 5)),
        "2001-01-01 01:00",
        {"a": X},
    ),
    "afternoon": (
        "date time a\n" + rows("2001-01-01 0{i}:00 PM {x}"),
        "2001-01-01 13:00",
        {"a": X},
    ),
    "summer time": (
        "date,time,a\n"
        + rows("2001-03-2{i}T00:00+01:00,09:30,{x}").replace("4T00:00+01", "4T00:00+02"),
        "2001-03-21 08:30",
        {"a": X},
    ),
    "marks in names": (
        "year B |B| B2 B2*\n" + rows("199{i} {x} {y} {y} {x}"),
        "1991",
        {"B": X, "|B|": Y, "B2": Y, "B2*": X},
    ),
    "years as a unit": (
        "year,age,a\nyr,yr,kg\n" + rows("199{i},{x},{y}"),
        "1991",
        {"age": X, "a": Y},
    ),
    "a climatology above": (
        "% Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec\n%"
        + " 2.5" * 12
        + "\n% Year, Month, a, b\n"
        + rows("2001 {i} {x} {y}"),
        "2001-01-01",
        {"a": X, "b": Y},
    ),
    "footnote marks": ("year a b\n" + rows("199{i} {x}* {y}#"), "1991-01-01", {"a": X, "b": Y}),
    "a bar after the heading": (
        "DATE TIME a |\n" + rows("2001-01-01 0{i}:30 {x}"),
        "2001-01-01 01:30",
        {"a": X},
    ),
    "a printed tibble": (
        "# A tibble: 4 x 3\n  date a b\n  <date> <dbl> <dbl>\n" + rows("{i} 2001-01-0{i} {x} {y}"),
        "2001-01-01",
        {"a": X, "b": Y},
    ),
    "names in angle brackets": (
        "<DATE>,<OPEN>\n" + rows("2001010{i},{x}"),
        "2001-01-01",
        {"<OPEN>": X},
    ),
    "a label under the names": (
        "valid,a,b\nStation A,,\n" + rows("2001-01-0{i},{x},{y}"),
        "2001-01-01",
        {"a": X, "b": Y},
    ),
    "colons in the date": (
        "Date(dd:mm:yyyy),Time(hh:mm:ss),a\n" + rows("2{i}:02:2001,12:30:00,{x}"),
        "2001-02-21 12:30",
        {"a": X},
    ),
    "a colon before the hour": (
        "time,a\n" + rows("20010203:0{i}10,{x}"),
        "2001-02-03 01:10",
        {"a": X},
    ),
    "no colon": ("time,a\n" + rows("20010203T0{i}1030Z,{x}"), "2001-02-03 01:10:30", {"a": X}),
    "a tiny code": (
        "year,a\n" + rows("199{i},{x}").replace("2.5", "-9.990e-29"),
        "1991",
        {"a": [1.5, NAN, 3.5, 4.5]},
    ),
    "prose for a name": (
        "# Date of sample,Temp.,Precip.\n" + rows("2001-01-0{i},{x},{y}"),
        "2001-01-01",
        {"Temp.": X, "Precip.": Y},
    ),
    "a comma before the clock": (
        "time,a\n" + rows('"Jan {i}, 2001, 1:00 PM",{x}'),
        "2001-01-01 13:00",
        {"a": X},
    ),
    "the least of each hour": (
        "Year,Month,Day,Hour,Min,Max\n" + rows("2001,1,1,{i},{i},{x}"),
        "2001-01-01 01:00",
        {"Min": X - 0.5, "Max": X},
    ),
    "whole millimetres": ("year,mm\n" + rows("199{i},{i}"), "1991", {"mm": X - 0.5}),
    "short rows": (
        "year,a,b\n" + rows("199{i},{x},{y}").replace(",-2.25", ""),
        "1991-01-01",
        {"a": X, "b": [-1.25, NAN, -3.25, -4.25]},
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_table_is_found_from_its_body(layout, tmp_path):
    text, first, expected = LAYOUTS[layout]
    found = read(tmp_path, text, gaps="keep").to_pandas()
    assert (found.index[0], list(found)) == (pd.Timestamp(first), list(expected))
    np.testing.assert_array_equal(found, pd.DataFrame(expected))


@pytest.mark.parametrize(
    ("above", "row", "below", "names"),
    [
        (",a", "{i},{x}", "", "a"),
        ('"","a"', '"{i}",{x}', "", "a"),
        ("a (K)", "{i},{x}", "", "a"),
        ("    a\nwhen ", "{i} {x}", "", "a"),
        ("name a b\nwhen    ", "{i} {x} {y}", "", "a b"),
        ("# step a b\n# dt = 0.5", "{i} {x} {y}", "", "a b"),
        ("when,a,b\nObserved", "{i},{x},{y}", "", "a b"),
        (",a,b\n\nObserved,,", "{i},{x},{y}", "", "a b"),
        ("step,a\n,mm", "{i},{x}", "", "a"),
        ("step in out", "{i} {x} {y}", "", "in out"),
        ("step,a,850", "{i},{x},{y}", "", "a 850"),
        ("Site,Oslo,Norway\nstep,K,m", "{i},{x},{y}", "", "K m"),
        ("t,a,b,\nUTC,volts,amps,", "{i},{x},{y},", "", "a b"),
        ("t,,a\nUTC,,volts", "{i},,{x}", "", "a"),
        ("Report,,2020\nt,,a", "{i},,{x}", "", "a"),
        ("Year 1990\n\nt a (°C)", "{i} {x}", "", "a"),
        ("t,a" + "\n# note" * 70, "{i},{x}", "", "a"),
        ("t,a,tz", "{i},{x},{y}", "", "a tz"),
        ("t,a,Cd,humid", "{i},{x},{i},100", "", "a Cd humid"),
        ("Sample,BC,MA20", "{i},{x},{y}", "", "BC MA20"),
        ("x (m),a", "{i},{x}", "", "a"),
        ("t,a,b", "{i},{x},{y}", "\nNotes\n1,Provisional\n2,Estimated\n3,Revised", "a b"),
        ("t,a", "{i},{x}", "\nMean,3\nMin,1\nMax,5\nSum,12\nCount,4", "a"),
        ("Lat,60\nLon,11\nHeight,20\nStep,1\nRun,2\nt,a", "{i},{x}", "", "a"),
    ],
)
def test_series_keep_their_names(above, row, below, names, tmp_path):
    record = read(tmp_path, f"{above}\n{rows(row)}{below}")
    assert record.variables == tuple(names.split())
    close([record.t, record[record.variables[0]]], [X - 0.5, X])


def test_units_in_fixed_widths_stay_under_their_names(tmp_path):
    found = read(tmp_path, "step   a    b\n      mm  hPa\n" + rows("{i} {x} {y}")).to_pandas()
    assert found.attrs["units"] == {"a": "mm", "b": "hPa"}


def test_an_age_that_wanders_is_a_series(tmp_path):
    close(read(tmp_path, "step,age\n1,7\n2,3\n3,9\n4,5")["age"], [7, 3, 9, 5])


def test_twelve_series_are_not_silently_taken_for_months(tmp_path):
    text = "," + ",".join("abcdefghijkl") + "\n" + rows("199{i}" + ",{x}" * 12)
    with pytest.warns(UserWarning, match="for months .if not, pass `names=`"):
        read(tmp_path, text)
    close(read(tmp_path, text, names=["year", *"abcdefghijkl"])["l"], X)


@pytest.mark.parametrize("index", [None, "Date", "valid"])
@pytest.mark.parametrize("form", ["to_csv", "to_excel", "to_string"])
@pytest.mark.parametrize(
    "columns",
    [["a", "b"], [("a", "degC"), ("b", "m/s")], [("north", "a", "K"), ("south", "b", "hPa")]],
)
def test_what_pandas_writes_keeps_its_names(columns, form, index, tmp_path):
    days, path = pd.date_range("2001-01-01", periods=4, name=index), tmp_path / "data.xlsx"
    getattr(pd.DataFrame(np.c_[X, Y], days, pd.Index(columns)), form)(path)
    found = aj.read_record(path).to_pandas()
    assert list(found) == ["a", "b"] and (found.index == days).all()
    close(found.to_numpy(), np.c_[X, Y])


@pytest.mark.parametrize("head", ["Age (ka),a,b\nCore 1,,", ",a,b\n,K,m/s\nAge (ka),,"])
def test_ages_are_seen_above_or_on_a_short_row(head, tmp_path):
    close(read(tmp_path, f"{head}\n" + rows("{i},{x},{y}"))["a"], X[::-1])


@pytest.mark.parametrize(
    "heading",
    [
        "Age",
        "time (ka)",
        "Year [cal yr BP]",
        "age_b2k",
        "IceAge",
        "t (Ma)",
        "yrBP",
        "Year\nyr BP",
        "YBP",
        "Time (Mya)",
    ],
)
def test_ages_run_backward(heading, tmp_path):
    head = "".join(f"{x},{y}\n" for x, y in zip(heading.split("\n"), ("a", "m/s"), strict=False))
    with pytest.warns(UserWarning, match="from the past to the present"):
        record = read(tmp_path, head + rows("200{i},{x}"))
    close([record.t, record["a"]], [[-2004, -2003, -2002, -2001], X[::-1]])
    close(read(tmp_path, head + rows("200{i},{x}"), direction="forward")["a"], X)


def test_what_only_looks_like_an_age_runs_forward(tmp_path):
    close(read(tmp_path, "Age (yr AD),a\n" + rows("199{i},{x}"))["a"], X)
    close(read(tmp_path, "time (kyr),a\n" + rows("-{i},{x}"))["a"], X[::-1])
    close(read(tmp_path, "year,age\n" + rows("199{i},{x}"))["age"], X)
    with pytest.warns(UserWarning, match="from the past"):
        close(aj.Record.from_pandas(pd.DataFrame({"age": [1, 2], "a": [5, 6]}))["a"], [6, 5])


def test_month_and_day_go_on_past_the_new_year(tmp_path):
    record = read(tmp_path, "a,month,day\n1,12,30\n2,12,31\n3,1,1\n")
    close(record.t, [363, 364, 365])


def advised(message):
    """The options that a message spells out, the first of each."""
    found = re.findall(r"`(\w+)=([^`]+)`", message)
    return {key: ast.literal_eval(value) for key, value in found[::-1]}


@pytest.mark.parametrize(
    ("text", "option", "expected"),
    [
        ("Depth (m),a\n" + rows("{i},{x}"), "time direction", X[::-1]),
        ("# in ka\n" + rows("{i} {x}"), "direction", X[::-1]),
        ("ice age,gas age,a\n" + rows("{i},1{i},{x}"), "time", X[::-1]),
        ("b,a\n3,1.5\n1,2.5\n2,3.5\n", "time", X[:3]),
        ("date,end,a\n" + rows("2001-01-0{i},2002-01-0{i},{x}"), "time", X),
        ("t,a\n" + rows("{i},{x}") + "\n" + rows("{i},{y}"), "table", X),
        ("t,a\n" + rows("{i},{x}") + "t,a\n" + rows("{i},{y}"), "table", X),
        ("One\nt,a\n" + rows("{i},{x}") + "Two\nt,a\n" + rows("1{i},{y}"), "table", X),
        ("t,a\n" + rows("{i},{x}").replace("2.5", "2.5,7"), "skip", X[[0, 2, 3]]),
        ("t,a\n" + rows("{i},{x}").replace("2,", "x2,"), "skip", X[[0, 2, 3]]),
        ("t,a\n" + rows("{i},{x}").replace("1,", "about 1,"), "skip", X[1:]),
        ("t,a\n" + rows("{i},{x}").replace("1.5", "T"), "missing", X[1:]),
        ("date,a\n" + rows("2001-02-{i}0,{x}", 3), "skip", X[:2]),
        ("year,month,day,a\n" + rows("2001,2,{i}0,{x}", 3), "skip", X[:2]),
        ("date,a\n" + rows("2001-02-01 {i}0:00,{x}", 3), "skip", X[:2]),
        ("t;a\n1;1.5\n2;2,5\n3;1,234\n", "decimal", [1.5, 2.5, 1.234]),
        ("date,a\nDec-39,1.5\nJan-40,2.5\n", "time", X[:2]),
        ("date,a\n" + rows("01-0{i}-01,{x}"), "dayfirst", X),
        ("date,a\n" + rows("{i},{x}"), "decimal_years", X),
        ("t;a\n" + rows("{i};{i},500"), "decimal", 1000 * X),
        ("date,a\n" + rows("0{i}/05/2001,{x}"), "dayfirst", X),
        ("t,a\n1,1.5\n2,2.5\n2,7\n", "duplicates", X[:2]),
    ],
)
def test_a_refusal_names_an_option_that_works(text, option, expected, tmp_path):
    with pytest.raises(ValueError) as refusal:
        read(tmp_path, text)
    options = {key: advised(str(refusal.value))[key] for key in option.split()}
    record = read(tmp_path, text, **options)
    close(record[record.variables[-1]], expected)


def test_tables_are_never_spliced(tmp_path):
    text = noaa() + "\n" + noaa().replace("0.", "5.")
    with pytest.raises(ValueError, match="2 tables: 1, lines 1 to 3; 2, lines 5 to 7"):
        read(tmp_path, text, duplicates="first")
    close(read(tmp_path, text, table=2)["data"][:2], [5, 5.841])


def test_the_escape_in_python_and_on_the_command_line(tmp_path, capsys):
    text = "1 2 3\nx x x x\n0 0 0 0\n" + rows("{y} 1.{i} {i} {x}")
    record = read(tmp_path, text, first_line=4, names="pqrs", time=2, columns=["p", ("s", "x")])
    close([record.t, record["p"], record["x"]], [[1, 2, 3, 4], Y, X])
    flags = "--first-line 4 --names p,q,r,s --time 2 --skip 5 --columns s=x --only --out".split()
    with pytest.raises(SystemExit):  # three rows are too few to learn from
        main(["analyse", str(tmp_path / "data.csv"), *flags, str(tmp_path / "out")])
    assert "Read Record(x; 3 samples, t = 1 to 4)" in capsys.readouterr().out
    with pytest.raises(ValueError, match="`first_line` must be a whole number of at least 1"):
        read(tmp_path, text, first_line=0)


@pytest.mark.parametrize("form", FORMS)
def test_pandas_reads_each_form_alike(form, tmp_path, monkeypatch):
    monkeypatch.setattr(bulk, "_LONG", 0)
    monkeypatch.setattr(bulk, "_EDGE", 4)
    monkeypatch.setattr(bulk, "_PIECE", 100)
    is_clean(read(tmp_path, FORMS[form]))


@pytest.mark.parametrize("mark", [",", " "])
def test_a_fault_deep_in_a_long_file_is_named_by_its_line(mark, tmp_path):
    dates, x = pd.date_range("2001-01-01", periods=4000, freq="h"), np.sin(np.arange(4000))
    lines = ["date a b", *(f"{d.isoformat()} {y} 1" for d, y in zip(dates, x, strict=True))]
    lines[1000:1000] = ["", "# moved", lines[0]]

    def changed(old, new):
        text = [*lines[:2000], lines[2000].replace(old, new), *lines[2001:]]
        return read(tmp_path, "\n".join(text).replace(" ", mark), gaps="keep")

    found = changed(" 1", " MM").to_pandas()
    assert (found.index == dates).all() and (found["a"] == x).all()
    assert np.flatnonzero(found["b"].isna()).tolist() == [1996]
    for old, new in ((" 1", " 1x"), ("-03-", "-13-"), (" 1", " 1 2"), (":00:", ":99:")):
        with pytest.raises(ValueError, match="ine 2001"):
            changed(old, new)


def test_a_small_file_that_declares_gigabytes_is_refused(tmp_path):
    with h5py.File(tmp_path / "vast.nc", "w") as file:
        file.create_dataset("time", (10**11,), float, chunks=(1000,)).make_scale()
    with pytest.raises(ValueError, match="800.0 GB, over the limit"):
        aj.read_record(tmp_path / "vast.nc")


def test_the_layouts_of_real_files(shared):
    for name, right in json.loads((shared / "files/expected.json").read_text()).items():
        with warnings.catch_warnings(action="ignore"):
            found = aj.read_record(shared / "files" / name, table=1).to_pandas()
        assert len(found) == right["samples"], name
        for series, values in right["first_values"].items():
            columns = [found[series]] if series in found else [found[x] for x in found]
            assert any(np.allclose(x[:3], values) for x in columns), name
        if isinstance(found.index, pd.DatetimeIndex):
            assert [*found.index[[0, -1]]] == [pd.Timestamp(right[x]) for x in ("first", "last")]


def test_the_first_line_may_lie_deep_in_a_long_file(tmp_path):
    record = read(tmp_path, "t,a\n" + rows("{i},{x}", 4000), first_line=2001, skip=[3000])
    close(record.t, np.setdiff1d(np.arange(2000, 4001), 2999))


def test_parts_of_a_date_may_be_named_in_any_order(tmp_path):
    record = read(tmp_path, "day,month,year,a\n" + rows("{i},2,2001,{x}"), time=[0, 1, 2])
    assert record.to_pandas().index[0] == pd.Timestamp("2001-02-01")


@pytest.mark.parametrize(
    ("heading", "row"),
    [
        ("Year AD,Day of month,Month", "2001,{i},1"),
        ("year,yday", "2001,{i}"),
        ("Year,Day number", "2001,{i}"),
    ],
)
def test_a_part_of_a_date_is_known_by_its_first_word(heading, row, tmp_path):
    record = read(tmp_path, f"{heading},a\n" + rows(row + ",{x}"), time=heading.split(","))
    assert (record.to_pandas().index == pd.date_range("2001-01-01", periods=4)).all()


def test_a_year_with_one_month_is_not_a_span_of_years(tmp_path):
    text = "Year,Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec\n2024,57" + "," * 11
    close(read(tmp_path, text + "\n2023" + ",1" * 12)["data"], [1] * 12 + [57])


@pytest.mark.parametrize("code", ["nan", np.nan, np.inf])
def test_a_code_that_is_not_finite_only_turns_the_usual_ones_off(code, tmp_path):
    close(read(tmp_path, "t,a\n1,1\n2,-999\n3,2", missing=code)["a"], [1, -999, 2])


def test_full_width_dates_and_short_years(tmp_path):
    wide = {code: code + 0xFEE0 for code in range(0x2F, 0x3B)} | {0x20: 0x3000}
    days = ("2020/1/13 12:00", "2020/1/14 12:00")
    record = read(tmp_path, "date,a\n" + "".join(f"{x.translate(wide)},1\n" for x in days))
    assert [*record.to_pandas().index] == [*map(pd.Timestamp, days)]
    with pytest.raises(ValueError, match="year may come first or last"):
        read(tmp_path, "date,a\n9-03-12,1\n10-03-12,2\n14-03-12,3")


@pytest.mark.parametrize("count", [40, 4000])
@pytest.mark.parametrize("usual", ["3,5;3.25", "3,5;3,25", "3.5;3.25", "3;3"])
@pytest.mark.parametrize("odd", ["1.234", "1,234"])
def test_mixed_marks_are_seen_however_deep_they_lie(odd, usual, count, tmp_path):
    middle, text = count // 2, "t;a;b;c\n" + rows("{i};" + usual + ";1", count)
    text = text.replace(f"\n{middle};{usual};1", f"\n{middle};2,5;2.5;{odd}")
    with pytest.raises(ValueError, match="mixes decimal marks"):
        read(tmp_path, text)
    record = read(tmp_path, text, decimal=".,")
    close([record[x][middle - 1] for x in "abc"], [2.5, 2.5, 1.234])
    assert np.isnan(read(tmp_path, text, missing=odd, gaps="keep")["c"][middle - 1])


def test_a_code_for_a_gap_may_have_the_other_mark(tmp_path):
    record = read(tmp_path, "t;a\n1;1,5\n2;-88.8\n3;2,5", missing=-88.8, max_gap=1)
    close(record["a"], [1.5, 2, 2.5])


@pytest.mark.parametrize(
    "late", [" 2001-06-01, 2.5, NA", '2001-06-01, "2.5", ', "2001-06-01,2.5 , "]
)
def test_padding_may_begin_deep_in_a_long_file(late, tmp_path):
    days = pd.date_range("1995-01-01", periods=4000)
    text = "date,a,b\n" + "".join(f"{day.date()},1.5,1\n" for day in days)
    found = read(tmp_path, text.replace("2001-06-01,1.5,1", late), gaps="keep").to_pandas()
    assert (found.index == days).all() and found.sum().tolist() == [6001, 3999]


def test_a_misspelt_column_is_told_the_choices(tmp_path):
    np.savez(tmp_path / "data.npz", t=[1, 2, 3, 4], nino3=X, nino4=Y)
    (tmp_path / "data.csv").write_text("t,nino3,nino4\n" + rows("{i},{x},{y}"))
    for name in ("data.npz", "data.csv"):
        with pytest.raises(ValueError, match="mean 'nino3'. The choices are 'nino3', 'nino4'"):
            aj.read_record(tmp_path / name, columns=["nino_3"])
    close(read(tmp_path, "t,a,b,b\n" + rows("{i},{x},1,2"), columns=["a"])["a"], X)


def test_skipping_works_where_a_table_in_memory_advises_it():
    frame = pd.DataFrame({"date": ["2001-01-01", "2001-13-01", "2001-01-03"], "a": X[:3]})
    with pytest.raises(ValueError) as refusal:
        aj.Record.from_pandas(frame)
    close(aj.Record.from_pandas(frame, **advised(str(refusal.value)))["a"], X[[0, 2]])


def test_an_unknown_decimal_mark_is_refused(tmp_path):
    with pytest.raises(ValueError, match="`decimal` must be one of"):
        read(tmp_path, "t,a\n" + rows("{i},{i}.234"), decimal="point")


def test_a_date_among_the_years_is_named_by_its_line(tmp_path):
    text = "year,month,a\n" + rows("2001,{i},{x}").replace("2001,2", "2001-02-01,2")
    with pytest.raises(ValueError, match="'2001-02-01' on line 3 as a year"):
        read(tmp_path, text)


def test_hours_that_are_asked_for_count_from_the_time_of_day(tmp_path):
    text = "start,lead,a\n" + rows("2001-01-0{i} 0{i}:00,6,{x}")
    assert read(tmp_path, text, time=[0, 1]).to_pandas().index.hour.tolist() == [7, 8, 9, 10]


def test_ages_that_only_the_preamble_declares_are_warned_of(tmp_path):
    text = "# time is in thousands of years before present\ntime,a\n" + rows("{i},{x}")
    with pytest.warns(UserWarning, match="speaks of ages") as caught:
        read(tmp_path, text)
    close(read(tmp_path, text, **advised(str(caught[0].message)))["a"], X[::-1])


def test_a_series_of_nothing_but_a_code_is_warned_of(tmp_path):
    with pytest.warns(UserWarning, match="kept 'b', though 999 may be a gap"):
        read(tmp_path, "t,a,b\n" + rows("{i},{x},999"))


def test_rows_like_the_first_line_are_data_however_wordy(tmp_path):
    text = rows("US01,2001010{i},PRCP,{x},,Z,")
    with pytest.raises(ValueError, match="first_line="):
        read(tmp_path, text)
    close(read(tmp_path, text, first_line=1, time=1)["column4"], X)


@pytest.mark.parametrize("heading", ["date", "period"])
@pytest.mark.parametrize("spelling", ["0{i}:02:01", "2001Q{i}", "2001-W0{i}", "Q{i} 2001"])
def test_a_date_in_no_known_spelling_leaves_the_rows_to_count(spelling, heading, tmp_path):
    text = f"{heading},a\n" + rows(spelling + ",{x}")
    with pytest.raises(ValueError) as refusal:
        read(tmp_path, text)
    close(read(tmp_path, text, time=advised(str(refusal.value))["time"])["a"], X)


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        ("date,a\n" + rows("2001-{i},{x}") + rows("2002-{i},{x}"), "may be quarters"),
        ("date,a\n" + "".join(f"200{i}-0{i + 1},1\n" for i in range(1, 5)), "may be split years"),
        ("time,a\n" + rows("2001.{i},{x}") + rows("2002.{i},{x}"), "may be quarters"),
        ("week,a\n" + rows("2001-0{i},{x}"), "may be weeks"),
        ("date,time,half,a\n2001-01-01,9:00,AM,1\n2001-01-01,3:00,PM,2", "twelve hours early"),
    ],
)
def test_times_that_may_mean_something_else_are_warned_of(text, doubt, tmp_path):
    with pytest.warns(UserWarning, match=doubt):
        read(tmp_path, text, gaps="keep")


@pytest.mark.parametrize("part", ["quarter", "Week"])
def test_a_quarter_or_a_week_is_not_a_month(part, tmp_path):
    text = f"year,{part},a\n" + rows("2001,{i},{x}")
    with pytest.raises(ValueError, match="not read as a date") as refusal:
        read(tmp_path, text, time=[0, 1])
    close(read(tmp_path, text, **advised(str(refusal.value)))["a"], X)


@pytest.mark.parametrize("label", ["# mean", "Mean", "Mean" + " 5" * 13 + "\nMax"])
def test_a_row_of_means_does_not_hide_the_order_of_the_months(label, tmp_path):
    months = "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC"
    text = f"YEAR ANN {months}\n{label}{' 5' * 13}\n" + rows("199{i} 77" + " {x}" * 12)
    close(read(tmp_path, text)["data"], np.repeat(X, 12))
