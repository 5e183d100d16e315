"""Tables that stack subjects or variables, run across their columns, or come packed."""

import bz2
import gzip
import json
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest

import acijax as aj
from acijax._reading import archives

from ..oracles import close
from .test_layouts import advised
from .test_read import is_clean, read, table

pytestmark = pytest.mark.filterwarnings("ignore:Reading")
SITES = ["007", "b", "c"]


def stacked(rows=6, sites=SITES):
    index = pd.MultiIndex.from_product([sites, pd.date_range("2001", periods=rows)])
    values = np.random.default_rng(0).normal(size=(len(index), 2)).round(4)
    return pd.DataFrame(values, index.set_names(["site", "date"]), ["x", "y"])


def saved(tmp_path, frame, **options):
    frame.to_csv(path := tmp_path / "data.csv", **options)
    return path


def refusal(path, read=aj.read_record, **options):
    with pytest.raises(ValueError) as error:
        read(path, **options)
    return advised(str(error.value))


@pytest.mark.parametrize("rows", [6, 1500])
@pytest.mark.parametrize("order", ["site", "date"])
def test_sites_are_never_joined_and_both_remedies_read_them(order, rows, tmp_path):
    frame = stacked(rows)
    path = saved(tmp_path, frame.sort_index(level=order))
    advice = refusal(path)
    assert advice == {"by": "site", "long": "site"}
    records, wide = aj.read_records(path, by="site"), aj.read_record(path, long="site")
    assert list(records) == SITES
    for site, record in records.items():
        assert record.to_pandas().index.equals(frame.loc[site].index)
        close(record.to_pandas(), frame.loc[site])
        close(wide[f"{site} y"], frame.loc[site, "y"])


def test_subjects_come_from_frames_and_from_dimensions_too(tmp_path):
    frame = stacked()
    frame.to_xarray().to_netcdf(tmp_path / "data.nc", engine="h5netcdf")
    for source in (frame, frame.reset_index(), tmp_path / "data.nc"):
        close(aj.read_records(source, by="site")["b"].to_pandas(), frame.loc["b"])


def test_subjects_whose_times_only_interleave_are_not_sorted_together(tmp_path):
    path = tmp_path / "data.csv"
    path.write_text("id,t,x\n1,0,5\n1,2,6\n1,4,5\n2,1,9\n2,3,8\n2,5,9\n")
    close(aj.read_records(path, by=refusal(path)["by"])["2"].t, [1, 3, 5])


def test_times_that_start_again_with_no_label_are_not_to_be_averaged(tmp_path):
    path = saved(tmp_path, stacked().droplevel("site"))
    with pytest.raises(ValueError, match="start again at line 8") as error:
        aj.read_record(path)
    assert "duplicates" not in str(error.value)


def test_two_labels_make_tuples(tmp_path):
    both = pd.concat({"wet": stacked(), "dry": stacked() + 1}, names=["plot"])
    path = saved(tmp_path, both)
    records = aj.read_records(path, by=refusal(path)["by"])
    close(records["dry", "c"].to_pandas(), both.loc["dry"].loc["c"])


def test_a_diary_counts_each_subjects_rows(tmp_path):
    index = pd.MultiIndex.from_product(
        [[1, 2], [1, 2], [1, 2, 3]], names=["subjno", "dayno", "beep"]
    )
    path = saved(tmp_path, pd.DataFrame({"calm": [40, 47, 41, 52, 50, 43] * 2}, index))
    for options in ({}, {"time": "rows"}, {"time": ["subjno", "dayno", "beep"]}):
        assert refusal(path, **options)["by"] == "subjno"
    record = aj.read_records(path, **refusal(path))["2"]
    assert record.variables == ("calm",) and record.t.tolist() == list(range(6))
    close(aj.read_records(path, by="subjno", time=["dayno", "beep"])["1"].t, 1 + np.arange(6) / 3)


@pytest.mark.parametrize("name", ["variable", "name", "what"])
def test_a_long_table_becomes_wide(name, tmp_path):
    frame = stacked()
    long = frame.stack().rename("value").rename_axis(["site", "date", name]).drop("c")
    path = saved(tmp_path, long.loc["b"].to_frame().assign(unit="m"))
    options = {"long": refusal(path)["long"]} if name == "what" else {}
    close(aj.read_record(path, **options).to_pandas(), frame.loc["b"])
    records = aj.read_records(saved(tmp_path, long[1:]), by="site", long=name, gaps="keep")
    assert np.isnan(records["007"]["x"][0])
    close(records["b"].to_pandas()[["x", "y"]], frame.loc["b"])


@pytest.mark.parametrize("stamp", ["{}", "X{}", "{0} [YR{0}]", "{}-01-01"])
def test_times_may_run_across_the_columns(stamp, tmp_path):
    years = ",".join(stamp.format(year) for year in range(2001, 2005))
    text = f"Source,Made up\n\nName,Code,What,{years}\n"
    text += 'North,N,"Goats, all",1.5,..,3.5,4.5\nSouth,S,"Goats, all",5,6,7,8\n'
    record = read(tmp_path, text, gaps="keep")
    close(record.t, range(2001, 2005))
    np.testing.assert_array_equal(record.to_pandas().T, [[1.5, np.nan, 3.5, 4.5], [5, 6, 7, 8]])
    assert record.variables == ("North", "South")


def test_a_table_of_things_is_not_advised_to_count_its_rows(tmp_path):
    with pytest.raises(ValueError, match="If each row is a series") as error:
        read(tmp_path, "country,early,late\nNorth,1,2\nSouth,4,3\nEast,2,6\n")
    assert "'rows'" not in str(error.value)


def test_counters_and_parts_of_the_date_are_no_series_but_their_namesakes_are(tmp_path):
    dates = pd.date_range("2001-12-30 22:00", periods=40, freq="h")
    noise = np.random.default_rng(0).integers(50, 90, 40)
    extras = {
        "RECORD": range(40),
        "end": dates.shift(1),
        "year": dates.year,
        "doy": dates.day_of_year,
    }
    extras |= {"hour": dates.hour, "unix time": 3600 * np.arange(40) + 10**9}
    series = {"hr": noise, "no": noise, "count": range(40)}
    path = saved(tmp_path, pd.DataFrame(extras | series, dates.rename("start")))
    record = aj.read_record(path)
    assert record.variables == tuple(series) and record.to_pandas().index.equals(dates)
    close(aj.read_record(path, columns=["RECORD"])["RECORD"], range(40))


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress])
def test_a_packed_file_is_read_and_a_cut_one_refused(pack, tmp_path):
    is_clean(read(tmp_path, pack(table().encode()), "data.csv.gz"))
    with pytest.raises(ValueError, match="damaged"):
        read(tmp_path, pack(table().encode())[:-20])


def test_a_zip_gives_its_one_table_or_asks_which(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "data.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("../../escape/flow.csv", table())
        archive.writestr("README.txt", "Made up.")
        archive.writestr("__MACOSX/._flow.csv", "\0")
    is_clean(aj.read_record(path))
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("other.csv", "t,x\n1,2\n2,3\n")
    is_clean(aj.read_record(path, **refusal(path)))
    assert [x.name for x in tmp_path.iterdir()] == ["data.zip"]


def test_unpacking_stops_at_the_limit(tmp_path, monkeypatch):
    admit, sizes = archives.admit, []
    monkeypatch.setattr(archives, "_PIECE", 1000)
    monkeypatch.setattr(archives, "admit", lambda x, **k: sizes.append(x) or admit(2e5 * x, **k))
    with pytest.raises(ValueError, match="unpacks to a size over the limit of 1 GB"):
        read(tmp_path, gzip.compress(bytes(10**6)))
    assert max(sizes) == 6000


def test_parquet_is_read_or_its_extra_named(tmp_path, monkeypatch):
    stacked().to_parquet(path := tmp_path / "data.parquet")
    close(aj.read_records(path, by="site")["c"].to_pandas(), stacked().loc["c"])
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(ValueError, match=r"acijax\[parquet\]"):
        aj.read_record(path)


def test_the_layouts_of_other_fields(shared):
    for name, right in json.loads((shared / "tables/expected.json").read_text()).items():
        path = shared / "tables" / name
        is_diary = name.startswith("diary")
        record = aj.read_records(path, **refusal(path))["1"] if is_diary else aj.read_record(path)
        frame = record.to_pandas()
        assert len(frame) == right["samples"], name
        if right["first"][:4].isdigit():
            assert frame.index[0] == pd.Timestamp(right["first"].split()[0]), name
        for values in right["first_values"].values():
            assert np.isclose(frame[:3].T, values).all(1).any(), name
