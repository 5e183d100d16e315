import errno
import functools
import hashlib
import http.server
import os
import threading
import types

import h5py
import numpy as np
import pytest
import scipy.io

import acijax as aj
from acijax import datasets

from .oracles import close


def test_the_record_is_the_papers_and_peaks_in_the_great_el_ninos(shared):
    record, reference = (
        datasets.enso(shared / "enso"),
        np.load(shared / "reference/enso_record.npz"),
    )
    close(record.t, reference["t"], 1e-12)
    close(np.array(list(record.values.values())).T, reference["values"], 1e-11)
    method = aj.Kalman(linearize_at=0.0)
    value = np.array(
        aj.aci(aj.models.ENSO(), record, cause="T_C", effect="T_E", method=method).value
    )
    year, peaks = 1982 + np.asarray(record.t) / 6, []
    for _ in range(3):
        peaks.append(year[value.argmax()])
        value[np.abs(year - peaks[-1]) < 2] = 0
    assert [divmod(int(12 * x), 12) for x in sorted(peaks)] == [(1982, 10), (1997, 10), (2015, 10)]


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Made-up files in the authors' layout, served on loopback."""
    folder = tmp_path / "served"
    folder.mkdir()
    years = {"u_obs": 1980, "h_W_obs": 1980, "T_C_obs": 1950, "T_E_obs": 1950}
    ocean = {name: np.arange(12 * start, 12 * 2019) / 12 for name, start in years.items()}
    scipy.io.savemat(folder / datasets._OCEAN, ocean)
    with h5py.File(folder / datasets._WALKER, "w") as file:
        file["I_obs"] = np.full((456, 1), 5.0)
    with h5py.File(folder / datasets._WIND, "w") as file:
        file["tau_day"] = file["tau_smoothed"] = np.arange(365 * 1980, 365 * 2019)[:, None] / 365
    hashes = {x.name: hashlib.sha256(x.read_bytes()).hexdigest() for x in folder.iterdir()}

    class Handler(http.server.SimpleHTTPRequestHandler):
        def do_GET(self):
            busy = folder / "busy"
            if not busy.exists():
                return super().do_GET()
            busy.unlink()
            self.send_error(503)

    handler = functools.partial(Handler, directory=folder)
    monkeypatch.setattr("pooch.core.time", types.SimpleNamespace(sleep=lambda _: None))
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as httpd:
        threading.Thread(target=httpd.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(datasets, "_SOURCE", f"http://127.0.0.1:{httpd.server_port}/")
        monkeypatch.setattr(datasets, "_SHA256", hashes)
        monkeypatch.setenv("ACIJAX_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield httpd, folder
        httpd.shutdown()


def go_offline(httpd):
    httpd.shutdown()
    httpd.server_close()


def test_files_are_downloaded_once_and_cached(server):
    record = datasets.enso()
    close(record["T_E"][np.array([0, -1])] * 7.5, [1982, 2017 + 11 / 12])
    close(record["tau"][np.array([0, -1])] * 5, [1982, 2017 + 364 / 365])
    assert (record["I"] == 3.99).all()
    go_offline(server[0])
    close(datasets.enso()["u"], record["u"], 0)


def test_a_download_that_fails_once_is_tried_again(server):
    (server[1] / "busy").touch()
    assert len(datasets.enso().t) == 43_201 and not (server[1] / "busy").exists()


def test_a_wrong_hash_is_refused(server, tmp_path):
    (server[1] / datasets._OCEAN).write_bytes(b"something else")
    with pytest.raises(ConnectionError, match="hash is wrong"):
        datasets.enso()
    assert not list((tmp_path / "cache").iterdir())


def test_offline_says_how_to_supply_the_folder(server, tmp_path):
    go_offline(server[0])
    with pytest.raises(ConnectionError, match="--data FOLDER"):
        datasets.enso()
    with pytest.raises(FileNotFoundError, match="copy of ENSO_DATA"):
        datasets.enso(tmp_path)


@pytest.mark.parametrize("cache", ["file", "file/below/it"])
def test_a_file_in_the_way_of_the_cache_is_named(server, tmp_path, monkeypatch, cache):
    (tmp_path / "file").touch()
    monkeypatch.setenv("ACIJAX_CACHE", str(tmp_path / cache))
    with pytest.raises(OSError, match="ACIJAX_CACHE") as refusal:
        datasets.enso()
    assert f"folder {tmp_path / cache} ({tmp_path / 'file'} is a file)" in str(refusal.value)
    monkeypatch.setenv("ACIJAX_CACHE", str(tmp_path / "another"))
    assert len(datasets.enso().t) == 43_201


def failing_with(number):
    def fail(*args, **kwargs):
        raise OSError(number, os.strerror(number))

    return fail


@pytest.mark.parametrize(
    ("function", "number"),
    [
        ("os.makedirs", errno.EACCES),
        ("tempfile.NamedTemporaryFile", errno.EROFS),
        ("pooch.downloaders.open", errno.ENOSPC),
    ],
)
def test_an_unwritable_cache_is_not_a_failed_download(
    server, tmp_path, monkeypatch, function, number
):
    monkeypatch.setattr(function, failing_with(number), raising=False)
    with pytest.raises(OSError, match="ACIJAX_CACHE") as refusal:
        datasets.enso()
    assert f"folder {tmp_path / 'cache'} ({os.strerror(number)})" in str(refusal.value)


def test_a_cache_that_holds_the_files_need_not_be_writable(server, monkeypatch):
    record = datasets.enso()
    for function in ("os.makedirs", "tempfile.NamedTemporaryFile"):
        monkeypatch.setattr(function, failing_with(errno.EROFS))
    close(datasets.enso()["u"], record["u"], 0)
