"""Inputs, sensors, discrete time, trials and adjustment, on the command line."""

import runpy
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import acijax as aj
from acijax._cli import main

from .. import far_from_gaussian
from ..oracles import close

pytestmark = pytest.mark.slow

MODELS = """
import jax, jax.numpy as jnp, acijax as aj

class Pond(aj.DiscreteModel):
    variables, inputs, lags, step = ("fish", "food", "climate"), ("rain",), 2, 1.0
    gain: jax.Array = aj.parameter(0.5)

    def advance(self, t, z, u):
        fed = self.gain * (z[1, 1] - z[0, 1])
        return 0.5 * z[0] + jnp.array([fed + z[0, 2], z[0, 2] + u[0], 0])

    def diffusion(self, t, z, u):
        return jnp.full(3, 0.3)

netted = aj.Sampled(Pond(), noise={"catch": 0.1}, sensors={"catch": lambda t, z: 2 * z[0]})
"""


@pytest.fixture(autouse=True)
def models(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("pond.py").write_text(MODELS)
    rain = np.random.default_rng(0).normal(size=200) / 2
    pd.DataFrame({"t": np.arange(200), "rain": rain}).to_csv("rain.csv", index=False)
    for seed in range(2):
        command = f"--inputs rain.csv --t1 {199 - 50 * seed} --seed {seed} --out {seed}.csv"
        main(f"simulate --model pond.py:netted {command}".split())
        table = pd.read_csv(f"{seed}.csv")[["t", "rain", "catch"]]
        table.to_csv(f"{seed}.csv", index=False)
    return runpy.run_path("pond.py")


def test_run_fills_an_input_and_adjusts_as_python_does(models, capsys):
    table = pd.read_csv("0.csv").drop(index=50)
    table.to_csv("gappy.csv", index=False)
    run = "run --model pond.py:netted --data gappy.csv --cause food --effect catch --hidden climate"
    with pytest.raises(SystemExit):
        main(run.split())
    assert "--fill rain" in capsys.readouterr().err
    main(f"{run} --fill rain --adjust".split())
    assert "adjusted for climate" in capsys.readouterr().out
    whole = table.set_index("t").reindex(np.arange(200.0))
    record = aj.Record(whole.index, whole).fill_gaps("rain")
    ask = dict(cause="food", effect="catch", hidden="climate", adjust=True)
    close(aj.load_result("results/aci.csv").value, aj.aci(models["netted"], record, **ask).value)


def test_fit_takes_trials(models):
    options = "--data 0.csv --data 1.csv --trials --hidden food,climate --fit gain --out fit.npz"
    main(f"fit --model pond.py:netted --param gain=0.2 {options}".split())
    records = [aj.read_record(f"{seed}.csv") for seed in range(2)]
    fitted = aj.fit(models["netted"], records, hidden=["food", "climate"], parameters="gain")
    close(aj.load_model("fit.npz", like=models["netted"]).model.gain, fitted.model.model.gain, 1e-4)
    assert abs(fitted.model.model.gain - 0.5) < 0.06


def test_analyse_reports_on_such_a_model():
    main("analyse 0.csv --model pond.py:netted".split())
    links = pd.read_csv("report/links.csv").dropna(subset="mean_aci")
    assert {*zip(links.cause, links.effect, strict=True)} == {("food", "fish"), ("climate", "fish")}


def test_a_saved_var_needs_no_code():
    var = aj.models.VAR([[[0.5, 0.4], [0, 0.7]]], 0.1, ("x", "y"))
    aj.save_model("var.npz", var)
    main("simulate --model var.npz --t1 50 --dt 1 --out var.csv".split())
    main("run --model var.npz --data var.csv --cause y --effect x".split())
    record = aj.simulate(var, t1=50, dt=1, key=jax.random.key(0))
    close(aj.load_result("results/aci.csv").value, aj.aci(var, record, cause="y", effect="x").value)


@pytest.mark.slow
def test_a_poor_gaussian_answer_is_told_and_particles_mend_it(
    tmp_path, monkeypatch, capsys, optimised
):
    monkeypatch.chdir(tmp_path)
    model = aj.Sampled(far_from_gaussian.Square(), noise={"x": 0.2})
    aj.simulate(model, t1=25.0, dt=0.25, key=jax.random.key(0)).to_pandas()[["x"]].to_csv("x.csv")
    spec = f"--model {far_from_gaussian.__file__}:Square --noise x=0.2"
    main(f"run {spec} --data x.csv --cause y --effect x".split())
    printed = capsys.readouterr().out
    assert "is POOR here" in printed and "--method particles" in printed
    main(f"run {spec} --data x.csv --cause y --effect x --method particles --overwrite".split())
    assert "POOR" not in capsys.readouterr().out and aj.load_result("results/aci.csv").error.any()
    main(f"analyse x.csv {spec} --fit noise".split())
    assert "is POOR here" in (tmp_path / "report/index.html").read_text("utf-8")
