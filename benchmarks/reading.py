"""Reading a large file, beside pandas."""

import multiprocessing
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

import acijax as aj

from .harness import Row, agree, peak_megabytes, race


def _write(path: Path, rows: int) -> None:
    dates = pd.date_range("1900-01-01", periods=rows, freq="h", name="date")
    values = np.random.default_rng(0).normal(size=(rows, 3)).round(3)
    pd.DataFrame(values, dates, pd.Index(["a", "b", "c"])).to_csv(path)


def read_csv() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        path, label = Path(folder) / "hourly.csv", "`read_record`, 1,000,000 dated rows of 3 series"
        _write(path, 100)
        aj.read_record(path)  # so that the libraries' own memory is not counted
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            pool.submit(_write, path, 10**6).result()
        before, record, size = peak_megabytes(), aj.read_record(path), path.stat().st_size / 1e6
        used = peak_megabytes() - before
        yield Row(
            label, "times the file's size in memory", used / size, most=6, detail=f"{size:.0f} MB"
        )

        def theirs() -> pd.DataFrame:
            return pd.read_csv(path, parse_dates=["date"], index_col="date")

        agree(record.to_pandas(), theirs(), 1e-15)
        assert (record.to_pandas().index == theirs().index).all()
        mine, other = race(lambda: aj.read_record(path), theirs, rounds=11)
        yield Row(label, "times the time of pandas", mine / other, most=4, detail=f"{mine:.1f} s")


WORKLOADS = [read_csv]
