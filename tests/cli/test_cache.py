"""Compiled code, kept between runs of the command."""

import os
import subprocess
import sys

import pytest


@pytest.mark.slow
def test_the_cache_is_used_mended_and_never_needed(tmp_path):
    def run(cache, *flags):
        settings = os.environ | {"ACIJAX_CACHE": str(tmp_path / cache), "ACIJAX_NO_CACHE": ""}
        words = "simulate --model dyad --t1 0.1 --dt 0.01 --out path.csv --overwrite".split()
        command = [sys.executable, "-m", "acijax", *flags, *words]
        done = subprocess.run(command, cwd=tmp_path, env=settings, capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")
        return (tmp_path / "path.csv").read_text()

    def entries():
        return {x: x.stat().st_mtime_ns for x in tmp_path.glob("cache/compiled/*-cache")}

    path = run("cache", "--no-cache")
    assert not (tmp_path / "cache").exists()
    assert run("cache") == path and (written := entries())
    assert run("cache") == path and entries() == written
    for entry in written:
        entry.write_bytes(b"damaged")
    assert run("cache") == path and b"damaged" not in [x.read_bytes() for x in entries()]
    assert run("path.csv") == path  # a file, in which no folder can be made
