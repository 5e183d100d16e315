"""`coupling`, against regressions, dense conditioning and records whose links follow a schedule."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.special
from scipy.stats import chi2, norm

import acijax as aj
from acijax._answers.coupling.constancy import chance_above
from acijax._answers.coupling.path import WALKS, strength_path
from acijax._answers.coupling.scores import Scores
from acijax._answers.coupling.strength import link_question, strength_of

from .. import switched
from ..oracles import close
from ..switched import PAIR, ROWS

LINK = {"cause": "y", "effect": "x"}


@pytest.fixture(scope="module")
def cut():
    record, truth = switched.rows("off for the second half", 0)
    return record, truth, aj.coupling(ROWS, record, **LINK)


def test_a_link_that_is_cut_shows_in_the_strength_and_the_realised_aci_but_not_in_aci(cut):
    record, truth, found = cut
    assert found.p_value < 1e-6 and np.mean((found.strength.mean[:, 0] > 0.5) == truth) > 0.95
    assert found.realised[500:].mean() < 0 < found.aci[500:].mean()
    result = aj.aci(ROWS, record, **LINK)
    densities = (
        norm(x.mean[:, 0], x.std[:, 0]).logpdf(record["y"])
        for x in (result.filter, result.smoother)
    )
    close(found.realised, np.diff(list(densities), axis=0)[0])
    assert "y → x" in repr(found)


def test_the_scores_are_those_of_a_regression(cut):
    record, _, _ = cut
    x, y = np.asarray(record["x"]), np.asarray(record["y"])
    pull, miss = 0.4 * (y - y.mean())[:-1], x[1:] - 0.5 * x[:-1] - 0.4 * y[:-1]
    scores = strength_of(link_question(ROWS, record, "y", "x", (), ()), ("y",), ("x",)).scores
    close(scores.score[:-1] / scores.information[:-1], miss / pull)
    weights = scores.information[:-1] / pull**2
    assert np.mean(np.isclose(weights, weights.max())) > 0.99 and 0.8 < weights.max() <= 1 + 1e-9


def test_the_path_is_a_mixture_of_dense_random_walks():
    random = np.random.default_rng(0)
    dt, information = np.append(random.uniform(0.5, 2, 29), 0), random.uniform(1, 9, 30)
    measured = np.where(np.arange(30) < 12, -1, 0) + random.normal(size=30) / information**0.5
    found = jax.jit(strength_path)(Scores(measured * information, information), dt)
    t, each = (np.cumsum(dt) - dt) / dt.sum(), []
    for walk in WALKS:
        prior = 1e5 + np.minimum.outer(t, t) * walk**2 / information.sum()
        total = prior + np.diag(1 / information)
        gain = np.linalg.solve(total, prior).T
        evidence = -(measured @ np.linalg.solve(total, measured) + np.linalg.slogdet(total)[1]) / 2
        each.append((evidence, gain @ measured, np.diag(gain) / information))
    evidences, means, variances = map(np.array, zip(*each, strict=True))
    weights = scipy.special.softmax(evidences)
    close(found.mean[:, 0], 1 + weights @ means, 1e-4)
    close(found.cov[:, 0, 0], weights @ (variances + (means - weights @ means) ** 2), 1e-4)


def test_the_saddlepoint_matches_imhofs_integral_and_the_far_tail():
    weights, chance = 1 / (1 + np.arange(1, 9) ** 2 / 10), jax.jit(chance_above)

    def imhof(value):
        def integrand(u):
            angle = (np.arctan(weights * u).sum() - value * u) / 2
            return np.sin(angle) / u / ((1 + (weights * u) ** 2) ** 0.25).prod()

        return 0.5 + scipy.integrate.quad(integrand, 0, 200, limit=2000)[0] / np.pi

    for value in (0.5, weights.sum(), 1.01 * weights.sum(), 6.0, 14.0):
        assert abs(chance(value, weights) / imhof(value) - 1) < 0.04
    assert abs(chance(200.0, np.ones(8)) / chi2.sf(200, 8) - 1) < 0.04
    assert chance(0.0, weights) > 0.999 and chance(0.0, 0 * weights) == 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*No path leads")
def test_a_constant_link_is_seldom_flagged_whatever_the_noise():
    def noise(samples):
        return (
            np.geomspace(0.3, 3, samples)
            * np.random.default_rng(0).exponential(size=samples) ** 0.5
        )

    for options in ({}, {"noise": noise}):
        records = [switched.rows("constant", seed, **options)[0] for seed in range(300)]
        found = [aj.coupling(ROWS, record, **LINK) for record in records]
        p_values = np.array([x.p_value for x in found])
        assert np.mean(p_values < 0.01) <= 0.03 and 0.13 < np.mean(p_values < 0.2) < 0.27


@pytest.mark.slow
@pytest.mark.parametrize(
    "instrument", [{"noise": {"x": 0.4, "y": 0.7}}, {"averaged": ("x", "y")}, {"averaged": "y"}]
)
def test_the_realised_aci_has_acis_mean_with_errors_means_and_gaps(instrument):
    model = aj.Sampled(PAIR, **instrument)
    record = switched.with_gaps(switched.path(model, "constant", 0, 0.5, 60_000)[0], 0)
    found = aj.coupling(model, record, **LINK)
    assert abs(found.realised.mean() / found.aci.mean() - 1) < 0.05
    assert np.abs(found.strength.mean - 1).max() < 0.1
    record, truth = switched.path(model, "off for the middle third", 0, 0.5, 60_000)
    found = aj.coupling(model, switched.with_gaps(record, 0), **LINK)
    assert np.mean((found.strength.mean[:, 0] > 0.5) == truth) > 0.98
    assert found.realised[truth == 0].mean() < 0


@pytest.mark.slow
def test_a_link_may_pass_through_a_hidden_variable_and_be_adjusted():
    model = aj.models.Linear([[-1, 2, 0], [0, -1, 1], [0, 0, -0.5]], 1.0, ("x", "h", "y"))
    record = aj.simulate(model, t1=4000.0, dt=0.02, key=jax.random.key(0))
    with pytest.raises(ValueError, match="no link from 'y' to 'x'.*`hidden`"):
        aj.coupling(model, record, **LINK)
    for adjust in (False, True):
        prior = aj.Gaussian(np.zeros(2), 1.0)
        found = aj.coupling(model, record, **LINK, hidden="h", adjust=adjust, prior=prior)
        assert abs(found.realised.mean() / found.aci.mean() - 1) < 0.08 and found.p_value > 0.01
        assert np.abs(found.strength.mean - 1).max() < 0.15


class Heated(aj.Model):
    """The heater warms x, whose noise grows with y. A clock that has no noise runs beside them."""

    variables = ("x", "y", "clock")
    inputs = ("heater",)
    until: float = np.inf

    def drift(self, t, z, u):
        return jnp.stack([2 * (t < self.until) * u[0] - z[0], -z[1], jnp.ones(())])

    def diffusion(self, t, z, u):
        return jnp.stack([1 + 0.5 * (t < self.until) * jnp.tanh(z[1]), 1.0, 0.0])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_cause_may_be_an_input_or_act_on_the_noise():
    t = np.arange(30_001) * 0.01
    inputs = aj.Record(t, {"heater": np.sin(t)})
    record = aj.simulate(Heated(150.0), t1=300.0, dt=0.01, key=jax.random.key(0), inputs=inputs)
    heater = aj.coupling(Heated(), record, cause="heater", effect="x")
    noise = aj.coupling(Heated(), record, **LINK, method=aj.Grid(-5, 5, 201))
    for found in (heater, noise):
        assert (
            found.p_value < 1e-4 and np.mean((found.strength.mean[:, 0] > 0.5) == (t < 150)) > 0.9
        )
    assert np.isnan(heater.realised).all() and noise.realised[t > 150].mean() < 0
    assert abs(noise.realised[t < 150].mean() / noise.aci[t < 150].mean() - 1) < 0.3
    with pytest.raises(ValueError, match="An input has no ACI"):
        aj.plot.realised(heater)


@pytest.mark.slow
def test_a_prior_over_all_the_variables_is_in_the_models_order_behind_a_sensor_too():
    model = aj.Sampled(PAIR, noise={"s": 0.3}, sensors={"s": lambda t, z: z[0]})
    path = aj.simulate(model, t1=50.0, dt=0.5, key=jax.random.key(0))
    record = aj.Record(path.t, {name: path[name] for name in ("y", "s")})
    prior = aj.Gaussian([0.0, 30.0], [1.0, 900.0])  # which, reversed, would be absurd for x
    found = aj.coupling(model, record, cause="y", effect="s", hidden="x", prior=prior)
    question = link_question(model, record, ("y",), ("s",), "x", ())
    right = strength_of(dataclasses.replace(question, prior=prior), ("y",), ("s",))
    close(found.strength.mean, right.path.mean)


@pytest.mark.slow
def test_the_effect_may_be_a_count():
    sensors = {"n": aj.Poisson(lambda t, z: jnp.exp(2 + z[0] / 2))}
    truth = aj.Sampled(switched.Switched(PAIR, "off for the second half", 500.0), sensors=sensors)
    record = aj.simulate(truth, t1=500.0, dt=0.5, key=jax.random.key(0))
    record = aj.Record(record.t, {name: record[name] for name in ("y", "n")})
    found = aj.coupling(aj.Sampled(PAIR, sensors=sensors), record, cause="y", effect="n")
    assert (
        found.p_value < 1e-4
        and np.mean((found.strength.mean[:, 0] > 0.5) == (record.t < 250)) > 0.9
    )


@pytest.mark.slow
@pytest.mark.parametrize("lags", [0, 2])
def test_a_learned_cycle_does_not_hide_that_the_link_is_off(lags):
    record, truth = switched.rows("off for the second half", 1, 2000)
    wave = 2 * np.pi * np.asarray(record.t) / 24
    record = record.replace(
        {"x": record["x"] + 9 * np.sin(wave), "y": record["y"] + 9 * np.cos(wave)}
    )
    model = aj.discover(record, cycles=24, lags=lags, drivers=0, progress=False).model
    found = aj.coupling(model, record, **LINK)
    assert (
        abs(found.strength.mean[truth == 0].mean())
        < 0.35
        < 1.6
        < found.strength.mean[truth == 1].mean()
    )


@pytest.mark.slow
def test_it_composes_with_jit_vmap_and_grad(cut):
    record, _, found = cut

    def ask(link):
        model = eqx.tree_at(lambda x: x.coefficients, ROWS, ROWS.coefficients.at[0, 0, 1].set(link))
        return aj.coupling(model, record, **LINK)

    batch = jax.jit(jax.vmap(ask))(jnp.array([0.4, 0.2]))
    close(batch.realised[0], found.realised)
    close(batch.p_value[0], found.p_value)
    assert abs(batch.strength.mean[1, :400].mean() / found.strength.mean[:400].mean() - 2) < 0.05
    level = jax.jit(lambda link: ask(link).strength.mean[:400].mean())
    close(jax.grad(level)(0.4), (level(0.4 + 1e-7) - level(0.4 - 1e-7)) / 2e-7, 1e-4)


def test_float32_gives_the_same(cut):
    record, _, found = cut
    values = {name: np.asarray(x) for name, x in record.values.items()}
    with jax.enable_x64(False):
        model = aj.models.VAR(np.asarray(ROWS.coefficients), 1.0, ROWS.variables)
        single = aj.coupling(model, aj.Record(np.arange(1000), values), **LINK)
    close(single.strength.mean, found.strength.mean, 1e-3)
    close(np.log(single.p_value), np.log(found.p_value), 1e-2)


@pytest.mark.parametrize(
    "question, words",
    [
        ({"cause": "x", "effect": "y"}, "VAR has no link from 'x' to 'y'"),
        ({"cause": "z", "effect": "x"}, "unknown variable"),
        ({"cause": "x", "effect": "x"}, "two roles"),
        ({**LINK, "hidden": "y"}, "two roles"),
        ({**LINK, "given": "x"}, "Take it out of `given`"),
        ({"cause": (), "effect": "x"}, "`cause` is empty"),
    ],
)
def test_a_bad_question_is_refused(cut, question, words):
    with pytest.raises(ValueError, match=words):
        aj.coupling(ROWS, cut[0], **question)


def test_a_cause_that_is_not_recorded_is_refused(cut):
    record = cut[0]
    for unrecorded in (
        aj.Record(record.t, {"x": record["x"]}),
        record.replace({"y": record["y"] * np.nan}),
    ):
        with pytest.raises(ValueError, match="The cause 'y' is not recorded.*use `aci`"):
            aj.coupling(ROWS, unrecorded, **LINK)
    with pytest.raises(ValueError, match="The cause 'y' is constant"):
        aj.coupling(ROWS, record.replace({"y": np.ones(1000)}), **LINK)


@pytest.mark.parametrize("suffix", ["csv", "nc"])
def test_tables_files_and_figures(cut, tmp_path, suffix):
    found, path = cut[2], tmp_path / f"coupling.{suffix}"
    found.save(path)
    loaded = aj.load_result(path)
    assert repr(loaded) == repr(found) and loaded.to_xarray().identical(found.to_xarray())
    jax.tree.map(close, loaded, found)
    close(found.to_pandas().strength_std, found.strength.std[:, 0])
    close(aj.plot.coupling(loaded).lines[0].get_ydata(), found.strength.mean[:, 0])
    close(aj.plot.realised(loaded).lines[1].get_ydata()[-1], found.realised.sum())
    with pytest.raises(ValueError, match="has no CIR"):
        aj.load_result(path, ranges=True)


@pytest.mark.parametrize("suffix", ["csv", "nc"])
def test_a_stored_coupling_opens(request, suffix):
    """It is of the first 40 rows of `switched.rows("constant", 0)`, as days of the year 2000."""
    stored = aj.load_result(request.config.rootpath / f"tests/stored/coupling-1.{suffix}")
    assert (stored.cause, stored.effect) == (("y",), ("x",)) and 0 < stored.p_value < 1
    assert str(stored.to_pandas().index[-1]) == "2000-02-09 00:00:00"
    record = switched.rows("constant", 0)[0]
    record = aj.Record(record.t[:40], {name: x[:40] for name, x in record.values.items()})
    close(stored.aci, aj.aci(ROWS, record, **LINK).value)
    assert stored.strength.std.min() > 0.1 and np.isfinite(stored.realised).all()
