"""A command's files are all replaced or none, and never its own input."""

import errno
from pathlib import Path

import numpy as np
import pytest

from acijax._cli import main
from acijax._storage.atomic import write_together

from ..discovery.records import dated


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def contents(folder):
    return {
        x.relative_to(folder).as_posix(): x.is_file() and x.read_text() for x in folder.rglob("*")
    }


def new(path):
    path.write_text("new")


def test_a_failed_write_leaves_every_old_file_and_names_the_one(folder):
    def full(path):
        path.write_text("ne")
        raise OSError(errno.ENOSPC, "No space left on device")

    for name in "ac":
        (folder / name).write_text("old")
    with pytest.raises(OSError, match="write .*c: no space left") as caught:
        write_together({folder / "a": new, folder / "b": new, folder / "c": full}, overwrite=True)
    assert caught.value.errno == errno.ENOSPC and contents(folder) == {"a": "old", "c": "old"}
    write_together({folder / name: new for name in "abc"}, overwrite=True)
    assert contents(folder) == dict.fromkeys("abc", "new")


def test_a_failure_while_replacing_puts_the_old_files_back(folder):
    (folder / "a").write_text("old")
    (folder / "c").mkdir()
    with pytest.raises(OSError, match="write .*c: is a directory"):
        write_together({folder / name: new for name in "abc"}, overwrite=True)
    assert contents(folder) == {"a": "old", "c": False}


RUN = "run --model dyad --cause y --effect x --data"


@pytest.mark.parametrize(
    "command, words",
    [
        ("analyse terms.csv --out . --overwrite", "own input, terms.csv"),
        ("analyse x=alias.csv --out . --overwrite", "own input, alias.csv"),
        ("analyse aci.csv --model taken/model.npz --out taken --overwrite", "own input"),
        (f"{RUN} aci.csv --out . --overwrite", "own input, aci.csv"),
        ("fit --model dyad --fit gamma --data aci.csv --out aci.csv --overwrite", "own input"),
        ("analyse aci.csv --out terms.csv/x/y", "terms.csv is a file"),
        (f"analyse aci.csv --out new/{'x' * 300}", "name too long"),
        (f"{RUN} terms.csv --out taken --overwrite", "aci.png: it is a folder"),
        ("demo --out terms.csv/x.png", "terms.csv is a file"),
    ],
)
def test_an_impossible_or_harmful_out_is_refused_before_the_work(folder, capsys, command, words):
    for name in ("terms.csv", "aci.csv"):
        dated(np.random.default_rng(0).random((30, 2))).to_csv(name)
    Path("alias.csv").symlink_to("terms.csv")
    Path("taken/aci.png").mkdir(parents=True)
    Path("taken/model.npz").write_text("a model")
    before = contents(folder)
    with pytest.raises(SystemExit):
        main(command.split())
    printed = capsys.readouterr()
    assert words in printed.err and not printed.out and contents(folder) == before
