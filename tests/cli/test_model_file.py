"""A model file's helpers come from beside it, and nothing else does."""

import importlib.util
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from acijax._cli import main
from acijax._cli.options import defined

from ..oracles import close
from .test_analyse import Page

MODEL = """
import jax, acijax as aj
{top}

class Steady(aj.Model):
    variables = ("x",)

    def drift(self, t, z):
        {inside}
        return 0 * z + helper.RATE

    def diffusion(self, t, z):
        return 0 * z
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def write(path, text):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text)


def write_model(path, top="", inside="pass"):
    write(path, MODEL.format(top=top, inside=inside))


def rate(path):
    return defined(path, "Steady")().drift(0.0, np.zeros(1))[0]


@pytest.mark.parametrize(
    "imports",
    [
        dict(top="import rates as helper"),
        dict(inside="import rates as helper"),
        dict(top="import importlib", inside="helper = importlib.import_module('rates')"),
        dict(top="import indirect as helper"),
        dict(top="from package import inner as helper"),
        dict(inside="import bare.inner as helper"),
    ],
    ids=["top", "lazy", "by name", "through a helper", "package", "bare folder"],
)
def test_each_model_has_the_helpers_beside_it(imports):
    for name, value in (("a", 1), ("b", 2)):
        write_model(f"{name}/mine.py", **imports)
        write(f"{name}/rates.py", f"RATE = {value}")
        write(f"{name}/package/__init__.py", "")
        for module in ("indirect", "package/inner", "bare/inner"):
            write(f"{name}/{module}.py", "from rates import RATE")
    assert [rate(f"{name}/mine.py") for name in "aba"] == [1, 2, 1]

    write_model("alone/mine.py", **imports)
    with pytest.raises(ModuleNotFoundError):
        rate("alone/mine.py")


@pytest.mark.parametrize("place", ["top", "inside"])
@pytest.mark.parametrize("name", ["signal", "numpy", "installed_only"])
def test_a_helper_with_the_name_of_another_module_is_refused(folder, monkeypatch, name, place):
    write("site/installed_only.py", "RATE = 1")
    monkeypatch.syspath_prepend(folder / "site")
    write(f"a/{name}.py", "RATE = 2")
    write_model("a/mine.py", **{place: f"import {name} as helper"})
    with pytest.raises(ValueError, match=f"imports '{name}', which could be .* Rename"):
        rate("a/mine.py")

    Path(f"a/{name}.py").rename("a/renamed.py")
    write_model("a/mine.py", **{place: "import renamed as helper"})
    assert rate("a/mine.py") == 2


def test_a_library_never_imports_a_file_beside_the_model(folder, monkeypatch):
    write("site/some_library.py", "try: import optional\nexcept ImportError: RATE = 3")
    monkeypatch.syspath_prepend(folder / "site")
    for stray in ("optional", "scipy", "some_library/notes"):
        write(f"a/{stray}.py", "raise RuntimeError")
    write_model("a/mine.py", top="import some_library as helper")
    assert rate("a/mine.py") == 3
    assert importlib.util.find_spec("optional") is None
    del sys.modules["some_library"]


def test_a_model_file_does_not_stand_in_for_a_module_of_its_name(folder, monkeypatch):
    write("site/uses_math.py", "from math import pi as RATE")
    monkeypatch.syspath_prepend(folder / "site")
    write_model("a/math.py", top="import uses_math as helper")
    assert rate("a/math.py") == np.pi
    del sys.modules["uses_math"]


@pytest.mark.slow
@pytest.mark.parametrize("command", [["-m", "acijax"], ["../script.py"]], ids=["module", "script"])
def test_the_working_folder_is_not_searched(command):
    write("script.py", "from acijax._cli import main\nmain()")
    write_model("work/variant/mine.py", top="import rates as helper")
    write("work/rates.py", "RATE = 1")
    write("work/variant/rates.py", "RATE = 100")
    for stray in ("work/pandas.py", "work/variant/pandas.py", "work/variant/diffrax.py"):
        write(stray, "raise RuntimeError")
    flags = "simulate --model variant/mine.py:Steady --t1 1 --dt 0.5 --out path.csv".split()
    subprocess.run([sys.executable, *command, *flags], cwd="work", check=True)
    close(np.diff(pd.read_csv("work/path.csv").x), [50, 50])


@pytest.mark.slow
def test_a_reports_python_finds_the_same_helper():
    source = MODEL.format(top="import rates as helper", inside="pass")
    write("variant/mine.py", source.replace("return 0 * z\n", "return 0 * z + 1\n"))
    write("variant/rates.py", "RATE = 0.25")
    write("rates.py", "raise RuntimeError")
    x = np.cumsum(0.1 * np.random.default_rng(0).normal(size=300))
    pd.DataFrame({"t": 0.01 * np.arange(300), "x": x}).to_csv("x.csv", index=False)
    main("analyse x.csv --model variant/mine.py:Steady".split())
    write("again.py", Page(Path("report/index.html")).text["code"][0])
    subprocess.run([sys.executable, "again.py"], check=True)
