"""Expected ACI, the warning of misfit, and `diagnose`."""

import warnings

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter

import acijax as aj
from acijax._answers.diagnosis.smoothness import smoothing_of
from acijax._answers.diagnosis.statistics import Slack
from acijax._answers.diagnosis.verdicts import TESTS, Outcomes, Remedies

from ..oracles import Dense, close, random_problem, relative_l2
from ..sampled_oracle import DenseSamples, sampled_problem

KEY, Dyad, slow = jax.random.key(0), aj.models.Dyad, pytest.mark.slow
ASK = dict(cause="y", effect="x")


def half_log_ratio(filter, smoother):
    return (np.linalg.slogdet(filter)[1] - np.linalg.slogdet(smoother)[1]) / 2


def warns_of_misfit(*arguments, **keywords):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        aj.aci(*arguments, **keywords)
    return any("`diagnose`" in str(x.message) for x in caught)


@pytest.fixture(scope="module")
def path():
    return aj.simulate(Dyad(), t1=100, dt=0.005, key=KEY)


def test_expected_is_half_the_log_ratio_of_the_determinants():
    model, record, question = random_problem(0, l=3, k=2, causes=2, samples=70)
    dense, result = Dense(model, record, **question), aj.aci(model, record, **question)
    close(result.expected, half_log_ratio(*(dense.path(lag)[1][:, :2, :2] for lag in (0, 70))))
    close(result.to_pandas()["expected"], result.expected, 0)
    assert f"expected mean {result.expected.mean():.3g}" in repr(result)


def test_expected_is_conditional_on_a_noisy_effect():
    model, record, question = sampled_problem(0, k=1, l=1, averaged=0)
    dense = DenseSamples(model, record, **question)
    joint, alone = (
        half_log_ratio(*(dense.path(lag, rows)[1] for lag in (0, 30)))
        for rows in ([0, 1], dense.effect)
    )
    close(aj.aci(model, record, **question).expected, joint - alone)


@slow
def test_every_method_has_the_same_expected_value_and_innovations(tmp_path, optimised):
    model, record, question = random_problem(0, l=1, k=2, samples=70)
    roles = dict(hidden="y0", given="z0", prior=question["prior"])
    exact, forecast = aj.aci(model, record, **question), aj.diagnose(model, record, **roles)
    for method, tol in (
        (aj.KalmanBucy(), 0.1),
        (aj.Ensemble(5000, KEY), 0.05),
        (aj.Grid(-6, 6, 241), 1e-5),
    ):
        result, found = (
            aj.aci(model, record, **question, method=method),
            aj.diagnose(model, record, **roles, method=method),
        )
        if isinstance(method, aj.KalmanBucy):  # whose covariances are off by the step
            close(result.expected, half_log_ratio(result.filter.cov, result.smoother.cov))
        else:
            assert relative_l2(result.expected, exact.expected) < tol
        assert relative_l2(found.innovations["x1"][1:], forecast.innovations["x1"][1:]) < tol / 5
    result.save(tmp_path / "grid.csv")
    close(aj.load_result(tmp_path / "grid.csv").expected, result.expected, 0)


@slow
@pytest.mark.parametrize(
    ("model", "t1", "dt", "ask"),
    [
        (Dyad(), 5000, 0.005, ASK),
        (aj.Sampled(Dyad(), noise={"x": 0.2}), 5000, 0.1, ASK),
        (aj.models.ENSO(), 12_000, 0.01, dict(cause="h_W", effect="T_E")),
        (aj.Sampled(aj.models.ENSO()), 12_000, 0.5, dict(cause="h_W", effect="T_E")),
    ],
    ids=["dyad", "sampled dyad", "enso", "sampled enso"],
)
def test_a_right_model_gets_what_it_expects(model, t1, dt, ask, optimised):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The relative entropy")
        result = aj.aci(model, aj.simulate(model, t1=t1, dt=dt, key=KEY), **ask)
    assert abs(result.value.mean() / result.expected.mean() - 1) < 0.05


def test_aci_warns_of_a_surprising_record_but_not_of_a_wrong_start(path):
    assert warns_of_misfit(Dyad(sigma_y=0.3), path, **ASK)
    assert warns_of_misfit(Dyad(sigma_y=0.3), path, **ASK, divergence=aj.Hellinger())
    assert not warns_of_misfit(Dyad(), path, **ASK)
    lost = dict(prior=aj.Gaussian(20, 0.01), **ASK)
    with pytest.warns(UserWarning, match="contradicts the prior"):
        result = aj.aci(Dyad(), path, **lost)
    assert result.value.mean() > 2 * result.expected.mean()
    assert not warns_of_misfit(Dyad(), path, **lost)


def test_aci_seldom_warns_of_a_right_model_on_a_short_record():
    # A weak link, for which ACI over its expected value is nearly one χ².
    model = aj.models.Linear([[-1, 0.5], [0, -0.1]], [0.3, 0.1], ("x", "y"))
    starts = 0.1**0.5 * np.random.default_rng(0).normal(size=(300, 2))
    records = (
        aj.simulate(model, t1=1, dt=0.02, key=jax.random.key(k), z0=z) for k, z in enumerate(starts)
    )
    assert sum(warns_of_misfit(model, record, **ASK) for record in records) <= 3


def test_innovations_are_those_of_dense_conditioning():
    model, record, question = random_problem(0, l=2, k=2)
    dense = Dense(model, record, **question)
    found = aj.diagnose(
        model, record, hidden=question["cause"], given="z0", prior=question["prior"]
    )
    for i, name in enumerate(question["effect"]):
        rows = range(i, 48, 2)
        forecasts = [
            dense.innovations.moments(dense.expected[[r]], dense.load[[r]], r - i) for r in rows
        ]
        expected = [
            ((dense.seen[r] - m) / np.sqrt(v[0]))[0]
            for r, (m, v) in zip(rows, forecasts, strict=True)
        ]
        assert np.isnan(found.innovations[name][0])
        close(found.innovations[name][1:], expected)


@slow
def test_so_are_those_of_samples_and_means_with_gaps():
    model, record, question = sampled_problem(0, k=2, l=1)
    dense, found = (
        DenseSamples(model, record, **question),
        aj.diagnose(model, record, hidden="y0", prior=question["prior"]),
    )
    expected = {name: np.full(30, np.nan) for name in ("x0", "x1")}
    for j in range(1, 30):
        present = [
            (name, j - late)
            for late, name in enumerate(expected)
            if np.isfinite(record[name][j - late])
        ]
        for row, (name, stamp) in enumerate(present, dense.counts[j - 1]):
            mean, cov = dense.innovations.moments(
                np.zeros(1), dense.load[[row]], dense.counts[j - 1]
            )
            expected[name][stamp] = (dense.surprise[row] - mean[0]) / np.sqrt(cov[0, 0])
    for name, e in expected.items():
        np.testing.assert_allclose(found.innovations[name], e, atol=1e-9)


@pytest.mark.parametrize("count", [3, 40, 3000])
@pytest.mark.slow
def test_no_test_rejects_white_noise_more_than_its_level(count):
    draws = np.random.default_rng(0).normal(size=(600, count))
    p = np.array([[getattr(Outcomes.of(e, Slack()), test).p for test in TESTS] for e in draws])
    assert ((p < 0.05).sum(0) <= stats.binom.ppf(0.999, 600, 0.05)).all()


WHITE = np.random.default_rng(0).normal(size=3000)
FAULTS = {
    "average +3 standard": ("level", WHITE - WHITE.mean() + 3),
    "up to 200.0 standard": ("tails", np.where(np.arange(3000) == 9, -200, WHITE)),
    "are 3.0 times too large: fit its noise": ("variance", 3 * WHITE / np.sqrt(np.mean(WHITE**2))),
    "average +0.2 standard deviations": ("level", WHITE - WHITE.mean() + 0.2),
    "measurement error": ("whiteness", lfilter([0.9, -0.436], 1, WHITE)),
    "summed over 256 steps": (
        "variance",
        WHITE + 0.2 * np.sign(np.sin(np.arange(3000) * np.pi / 256 + 1e-3)),
    ),
    "in size over time": (
        "steadiness",
        WHITE * np.sqrt(1 + 0.7 * np.sin(np.arange(3000) * np.pi / 500)),
    ),
    "7.0 standard deviations at 1234": ("tails", np.where(np.arange(3000) == 1234, 7, WHITE)),
}


@pytest.mark.parametrize("words", FAULTS)
def test_each_fault_is_found_and_named(words):
    test, e = FAULTS[words]
    found = Outcomes.of(e, Slack())
    assert getattr(found, test).p < 1e-3
    advice = found.advice("x", 1e-3, lambda j: f"at {j}", Remedies("give it measurement error", ""))
    assert [words in line for line in advice] == [True]


def test_the_dyad_passes_and_three_wrong_ones_fail(path):
    right = aj.diagnose(Dyad(), path, hidden="y")
    smoother = aj.aci(Dyad(), path, **ASK).smoother
    held = np.abs(smoother.mean[:, 0] - path["y"]) <= stats.norm.ppf(0.975) * smoother.std[:, 0]
    assert right.passed and "no misfit" in repr(right)
    close(right.coverage["y"], held.mean(), 1e-4)
    for change in (dict(sigma_x=0.53), dict(gamma=1.0), dict(sigma_y=0.3)):
        wrong = aj.diagnose(Dyad(**change), path, hidden="y")
        assert not wrong.passed and "does NOT fit" in repr(wrong)
    (panel,) = aj.plot.diagnosis(wrong)
    assert "summed over" in panel.get_title("left") and "fails on" in panel.get_title("left")
    plt.close(panel.figure)


def test_an_interpolated_record_is_recognised(path):
    found = aj.diagnose(Dyad(), path.resample(0.05).resample(0.005), hidden="y")
    assert not found.passed and "x seems interpolated" in repr(found)


def test_one_wild_value_does_not_pass_for_interpolation(path):
    wild = aj.Record(path.t, {"x": path["x"].at[500].set(1e4)})
    assert smoothing_of(wild, "x", sampled=True) is None


@slow
def test_following_the_advice_makes_the_model_pass():
    pair = aj.models.Linear([[-1, 1], [0, -0.3]], 1.0, ("x", "y"))
    record = aj.simulate(aj.Sampled(pair, noise={"x": 0.5}), t1=100, dt=0.1, key=KEY)
    assert "give it measurement error" in repr(aj.diagnose(aj.Sampled(pair), record, hidden="y"))
    fitted = aj.fit(aj.Sampled(pair, noise={"x": 0.1}), record, hidden="y", parameters="noise.x")
    assert aj.diagnose(fitted.model, record, hidden="y").passed


@slow
def test_the_published_enso_parameters_fail_on_the_real_record(shared):
    enso, record = aj.models.ENSO(), aj.datasets.enso(shared / "enso", monthly=True)
    from_file = aj.read_record(shared / "enso/monthly.csv").to_model_units(enso)
    close([record.t, *record.values.values()], [from_file.t, *from_file.values.values()], 1e-4)
    found = aj.diagnose(aj.Sampled(enso, averaged=enso.variables), record, hidden="h_W", given="I")
    assert (
        not found.passed and "T_E's innovations are" in repr(found) and found.coverage["h_W"] < 0.6
    )
    assert warns_of_misfit(enso, aj.datasets.enso(shared / "enso"), cause="h_W", effect="T_E")


def test_bad_input(path):
    with pytest.raises(ValueError, match="`alpha` must lie"):
        aj.diagnose(Dyad(), path, hidden="y", alpha=5)
    with pytest.raises(ValueError, match="outside `jit`"):
        jax.jit(lambda model: aj.diagnose(model, path, hidden="y"))(Dyad())
    with pytest.raises(ValueError, match="effect 'x' is singular"):
        aj.diagnose(Dyad(sigma_x=0), path, hidden="y")
