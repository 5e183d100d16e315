"""Fitting and calibrating a `Sampled` model."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import acijax as aj
from acijax._answers.job import prepare
from acijax._answers.likelihood import total_log_likelihood
from acijax._problems.question import Question

from ..oracles import close

KEY, slow = jax.random.key(0), pytest.mark.slow


class Level(aj.Model):
    variables = ("flow",)
    sigma: jax.Array = aj.parameter(1.0, lower=0.0)

    def drift(self, t, z):
        return jnp.zeros(1)

    def diffusion(self, t, z):
        return self.sigma[None]


@pytest.mark.parametrize("start", [(100.0, 100.0), (1.0, 1.0), (1e4, 0.0)], ids=str)
def test_the_nile_gives_durbin_and_koopmans_variances(start):
    from statsmodels.datasets import nile

    table = nile.load_pandas().data
    record = aj.Record(table["year"].to_numpy(), {"flow": table["volume"].to_numpy()})
    model, vague = aj.Sampled(Level(start[0]), noise={"flow": start[1]}), aj.Gaussian(0, 1e12)
    fitted = aj.fit(model, record, hidden=(), parameters=["sigma", "noise.flow"], prior=vague)
    assert fitted.converged and list(fitted.standard_errors) == ["sigma", "noise.flow"]
    found = np.array([fitted.model.noise["flow"], fitted.model.model.sigma]) ** 2
    np.testing.assert_allclose(found, [15099, 1469.1], rtol=1e-3)


def within_errors(fitted, truth, sizes):
    expected = vars(truth.model) | {f"noise.{name}": x for name, x in truth.noise.items()}
    found = vars(fitted.model.model) | {
        f"noise.{name}": x for name, x in fitted.model.noise.items()
    }
    errors = fitted.standard_errors
    return fitted.converged and all(
        abs(found[x] - expected[x]) < sizes * errors[x] < 2 * abs(expected[x]) for x in errors
    )


@slow
def test_the_dyad_and_its_error_from_a_poor_start_with_a_band(optimised):
    truth = aj.Sampled(aj.models.Dyad(), noise={"x": 0.1})
    record = aj.simulate(truth, t1=150, dt=0.1, key=KEY)
    start = aj.Sampled(aj.models.Dyad(gamma=0.5, sigma_x=2.0), noise={"x": 0.5})
    fitted = aj.fit(start, record, hidden="y", parameters=["gamma", "sigma_x", "noise.x"])
    assert within_errors(fitted, truth, 3)

    short, ask = jax.tree.map(lambda x: x[:60], record), dict(cause="y", effect="x")
    band = aj.uncertainty_band(fitted, short, **ask, key=KEY, draws=30)
    centre = aj.aci(fitted.model, short, **ask).value
    assert np.mean((band.aci[:, 0] < centre) & (centre < band.aci[:, 1])) > 0.9


@slow
def test_enso_from_a_century_of_monthly_means(optimised):
    averaged = aj.models.ENSO.variables
    truth = aj.Sampled(aj.models.ENSO(), averaged=averaged)
    names = ["r", "gamma_E", "zeta_E", "beta_E", "d_tau", "sigma_h", "sigma_E", "sigma_tau"]
    start = aj.models.ENSO(**{name: 1.4 * getattr(truth.model, name) for name in names})
    record = aj.simulate(truth, t1=600, dt=0.5, key=KEY)
    fitted = aj.fit(
        aj.Sampled(start, averaged=averaged), record, hidden=(), given="I", parameters=names
    )
    assert within_errors(fitted, truth, 3.5)


@slow
def test_calibration_and_sensitivity_know_the_errors_by_name():
    def build(error):
        return aj.Sampled(aj.models.Linear([[-1, 1], [0, -1]], 1.0, ("x", "y")), noise={"x": error})

    record, ask = aj.simulate(build(0.3), t1=10, dt=0.5, key=KEY), dict(cause="y", effect="x")

    def curve(model):
        return aj.aci(model, record, **ask).value

    target = curve(build(0.3))
    found = aj.calibrate(
        build(0.5), lambda m: ((curve(m) - target) ** 2).sum(), parameters="noise.x"
    )
    close(found.model.noise["x"], 0.3, 1e-5)
    slopes = aj.sensitivity(build(0.3), record, **ask, parameters=["noise", "A"])
    close(slopes["noise"]["x"], (curve(build(0.3 + 1e-6)) - curve(build(0.3 - 1e-6))) / 2e-6, 1e-7)
    assert slopes["A"].shape == (21, 2, 2)


def test_a_saved_model_keeps_its_instrument(tmp_path):
    for inner, like in ((aj.models.Dyad(gamma=1.25), None), (Level(3.0), Level())):
        name = inner.variables[0]
        model = aj.Sampled(inner, noise={name: 0.1}, averaged=name, step=0.2)
        aj.save_model(tmp_path / "model", model, overwrite=True)
        assert eqx.tree_equal(aj.load_model(tmp_path / "model", like), model)
    aj.save_model(tmp_path / "plain", Level(3.0))
    like = aj.Sampled(Level(), noise={"flow": 0.1}, averaged="flow", step=0.2)
    assert eqx.tree_equal(aj.load_model(tmp_path / "plain", like), model)


@slow
def test_a_fits_shortened_turns_change_no_number_when_the_model_stiffens():
    slack, stiff = (aj.Sampled(aj.models.Dyad(), noise={"x": 0.1}, step=x) for x in (0.05, 0.015))
    x = np.random.default_rng(0).normal(1, 0.2, 12)
    record = aj.Record(np.arange(12) / 10, {"x": x})
    first, later = (Question.predictive(model, record, "y", (), None) for model in (slack, stiff))
    earlier = prepare(first, aj.Kalman(), slack=1.5)
    job = prepare(later, aj.Kalman(), slack=1.5, earlier=earlier)
    old, room = earlier.problem.room, job.problem.room
    assert (room.most, room.turns) == (old.most, old.turns) and room.step * room.most < 0.1
    found = job.answer(later, total_log_likelihood)
    close(found, aj.log_likelihood(stiff, record, hidden="y"), 1e-12)
