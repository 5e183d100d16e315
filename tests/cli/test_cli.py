import functools
import runpy
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

import acijax as aj
from acijax._cli import main

from ..oracles import close

OWN_MODEL = """
import jax, acijax as aj

class Decay(aj.Model):
    variables = ("x",)
    rate: jax.Array = aj.parameter(1.0, lower=0.0)

    def drift(self, t, z):
        return -self.rate * z

    def diffusion(self, t, z):
        return [1.0]
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.slow
def test_the_demo_saves_a_figure_and_keeps_an_earlier_one(folder, capsys):
    (folder / "acijax-dyad.png").write_text("earlier")
    main(["demo"])
    printed = capsys.readouterr().out
    assert "y → x  (30,000 steps)" in printed and "the model expects 0.2" in printed
    assert "Diagnosis: no misfit found. The 95% band held y 9" in printed
    assert imread(folder / "acijax-dyad-2.png").std() > 0.05
    assert (folder / "acijax-dyad.png").read_text() == "earlier"


@pytest.mark.slow
def test_run_agrees_with_python_on_the_real_record(shared, folder, capsys):
    data, model = shared / "enso/monthly.csv", aj.models.ENSO()
    main([*"run --model enso --cause h_W --effect T_E --out results/ --data".split(), str(data)])
    printed = capsys.readouterr()
    assert (
        "does NOT fit. T_E seems interpolated" in printed.out
        and "Read the diagnosis" in printed.err
    )
    raw = pd.read_csv(data, index_col="date")
    scaled = {name: x / model.scales.get(name, 1) for name, x in raw.items()}
    result = aj.aci(
        model, aj.Record(np.arange(432) / 2, scaled).resample(0.005), cause="h_W", effect="T_E"
    )
    table = pd.read_csv(folder / "results/aci.csv", parse_dates=["date"])
    close(table["aci"], result.value)
    close(table["cir_objective"], 2 * aj.cir(result).objective)
    close(table["smoother_mean_h_W"], 150 * result.smoother.mean[:, 0])
    assert (
        table["date"].iloc[-1] == pd.Timestamp("2017-12-01")
        and (folder / "results/aci.png").exists()
    )


LAKE = """
import jax, acijax as aj

class Lake(aj.Model):
    variables = ("level", "inflow")
    scales, time_unit, step = {"level": 10.0}, "month", 0.02
    drain: jax.Array = aj.parameter(1.0, lower=0.0)

    def drift(self, t, z):
        return [z[1] - self.drain * z[0], -0.5 * z[1]]

    def diffusion(self, t, z):
        return [0.5, 1.0]
"""


@pytest.mark.slow
def test_fit_and_run_on_sampled_data_agree_with_python(folder, capsys):
    (folder / "lake.py").write_text(LAKE)
    lake = runpy.run_path("lake.py")["Lake"]
    model = aj.Sampled(lake(0.5), noise={"level": 0.2}, averaged="level")
    level = np.array(aj.simulate(model, t1=299, dt=1, key=jax.random.key(0))["level"])
    level[40:50], record = np.nan, functools.partial(aj.Record, np.arange(300))
    dates = pd.date_range("1990", periods=300, freq="MS", name="date")
    pd.DataFrame({"level": 10 * level}, dates).to_csv("lake.csv")

    common, instrument = "--model lake.py:Lake --data lake.csv", "--noise level=2 --averaged level"
    main(f"fit {common} {instrument} --hidden inflow --fit drain --out fit.npz".split())
    fitted = aj.load_model("fit.npz", lake())
    assert abs(fitted.model.drain - 0.5) < 0.15 and fitted.noise["level"] == 0.2
    main(f"run {common} --fitted fit.npz --cause inflow --effect level".split())
    expected = aj.aci(fitted, record({"level": level}), cause="inflow", effect="level")
    close(pd.read_csv("results/aci.csv")["aci"], expected.value)
    printed = capsys.readouterr().out
    assert "nterpolat" not in printed and printed.count("Diagnosis: no misfit found.") == 2

    main(f"run {common} --max-gap 10 --cause inflow --effect level --overwrite".split())
    assert "ACI is biased. --sampled" in capsys.readouterr().out


def test_simulate_then_fit_a_model_of_ones_own(folder, capsys):
    (folder / "mine.py").write_text(OWN_MODEL)
    main("simulate --model mine.py:Decay --param rate=3 --t1 200 --dt 0.01 --out path.csv".split())
    main("fit --model mine.py:Decay --data path.csv --fit rate --out fit.npz".split())
    x = pd.read_csv(folder / "path.csv")["x"].to_numpy()
    assert (
        f"rate = {-x[:-1] @ np.diff(x) / (x[:-1] @ x[:-1]) / 0.01:.5g} ±" in capsys.readouterr().out
    )
    main("simulate --model mine.py:Decay --fitted fit.npz --t1 200 --dt 0.01 --out 2.csv".split())
    close(pd.read_csv(folder / "2.csv")["x"], x, 0.1)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("run --model enzo --data x.csv --cause y --effect x", "Did you mean 'enso'"),
        ("run --model dyad --data no.csv --cause y --effect x", "no file no.csv"),
        ("run --model dyad --data x.csv --cause y --effect x", "--max-gap 1"),
        ("run --model dyad --data x.csv --cause y --effect x", "Use --sampled, or"),
        ("run --model dyad --data x.csv --cause y --effect x --noise 0.1", "NAME=NUMBER"),
        ("run --model dyad --data x.csv --cause y --effect x --noise x=-1", "is negative"),
        ("run --model dyad --data x.csv --cause y --effect x --averaged z", "--averaged names 'z'"),
        ("run --model dyad --data x.csv --cause y", "Missing option '--effect'"),
        ("run --model dyad --param gamma=big --data x.csv --cause y --effect x", "needs a number"),
        ("run --model dyad --method grid --data x.csv --cause y --effect x", "needs --grid"),
        ("simulate --model dyad --t1 1 --out x.csv", "already exists"),
        ("simulate --model x.csv:Model --t1 1 --out y.csv", "NameError"),
        ("demo enso --data .", "copy of ENSO_DATA"),
    ],
)
def test_an_error_is_one_line(command, message, folder, capsys):
    (folder / "x.csv").write_text("t,x\n0,1\n1,\n2,3\n")
    with pytest.raises(SystemExit) as stop:
        main(command.split())
    (line,) = capsys.readouterr().err.splitlines()
    assert stop.value.code and line.startswith("error: ") and message in line


def test_help_and_version(capsys):
    main(["--help"])
    assert "Examples:" in capsys.readouterr().out
    command = [sys.executable, "-m", "acijax", "--version"]
    assert subprocess.check_output(command, text=True).startswith("acijax, version ")
