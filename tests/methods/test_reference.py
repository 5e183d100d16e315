"""KalmanBucy against the outputs of the authors' MATLAB code."""

import jax
import numpy as np
import pytest

import acijax as aj

from ..oracles import close, relative_l2, slow

FILES = """dyad dyad_correlated dyad_long predator_to_prey enso_T_C_to_T_E
enso_h_W_to_T_E enso_tau_to_T_E enso_u_to_T_C enso_joint enso_tau_to_T_E_1997
enso_joint_1997""".split()


class SharedNoiseDyad(aj.Model):
    variables = ("x", "y")
    noise: jax.Array

    def drift(self, t, z):
        return aj.models.Dyad().drift(t, z)

    def diffusion(self, t, z):
        return self.noise


def ask(shared, name, method):
    file = dict(np.load(shared / "reference" / f"{name}.npz"))
    data = file if "t" in file else np.load(shared / "reference" / "enso_record.npz")
    series = dict(zip(data["variables"], data["values"].T, strict=True))
    if name.startswith("dyad"):
        model = SharedNoiseDyad(file["diffusion"])
    else:
        model = aj.models.ENSO() if "enso" in name else aj.models.PredatorPrey()
    return file, aj.aci(
        model,
        aj.Record(data["t"], series),
        cause=file["cause"],
        effect=file["effect"],
        prior=aj.Gaussian(file["prior_mean"], file["prior_cov"]),
        method=method(linearize_at=0.0 if "T_C_to" in name else None),
    )


@pytest.mark.core
@pytest.mark.parametrize("name", [FILES[0], *map(slow, FILES[1:])])
def test_kalman_bucy_gives_the_authors_numbers(shared, name):
    file, result = ask(shared, name, aj.KalmanBucy)
    kept = file["index"]
    close(np.asarray(result.value)[kept], file["aci"])
    for label, path in (("filter", result.filter), ("smoother", result.smoother)):
        close(np.asarray(path.mean)[kept], file[f"{label}_mean"])
        close(np.asarray(path.cov)[kept], file[f"{label}_cov"])
    if "divergence" not in file:
        return

    last, step = len(result.t) - 1, np.diff(file["t"]).max()
    online = aj.lagged_smoother(result, last)
    close(online.mean, file["online_mean"])
    close(online.cov, file["online_cov"])
    close(aj.lag_divergence(result, file["rows"], max_lag=last), file["divergence"])
    ranges = aj.cir(result, thresholds=file["thresholds"])
    close(ranges.peak, file["peak"])
    assert np.abs(ranges.approximate - file["cir_simpson"]).max() <= step
    extra_step = step * (file["peak"][:, None] > file["thresholds"])
    close(ranges.subjective + extra_step, file["cir_subjective"].T)


@pytest.mark.parametrize(("name", "gap"), [("dyad_long", 0.01), ("enso_tau_to_T_E", 0.035)])
def test_kalman_differs_only_by_the_step(shared, name, gap):
    file, result = ask(shared, name, aj.Kalman)
    assert relative_l2(np.asarray(result.value)[file["index"]], file["aci"]) < gap
