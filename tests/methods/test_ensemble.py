import jax
import numpy as np
import pytest

import acijax as aj

from ..oracles import close, random_problem, relative_l2

KEY = jax.random.key(7)


@pytest.mark.slow
def test_it_approaches_kalman_as_members_are_added(dyad, optimised):
    model, record, exact = dyad
    few, many = (
        aj.aci(model, record, cause="y", effect="x", method=aj.Ensemble(size, KEY))
        for size in (50, 2000)
    )
    error = relative_l2(many.value, exact.value)
    assert error < 0.05 and error < relative_l2(few.value, exact.value) / 2
    assert relative_l2(aj.cir(many).objective, aj.cir(exact).objective) < 0.1


@pytest.mark.slow
def test_shared_noise_hidden_variables_and_the_likelihood(optimised):
    model, record, question = random_problem(0, l=2, k=2, causes=1, samples=60)
    method = aj.Ensemble(20_000, KEY)
    result, exact = (aj.aci(model, record, **question, method=m) for m in (method, aj.Kalman()))
    assert relative_l2(result.value, exact.value) < 0.05
    close(result.smoother.cov, exact.smoother.cov, 0.01)
    ask = dict(hidden=["y0", "y1"], given="z0", prior=question["prior"])
    assert (
        abs(
            aj.log_likelihood(model, record, **ask, method=method)
            - aj.log_likelihood(model, record, **ask)
        )
        < 0.05
    )


def test_a_missing_link_gives_zero_and_not_noise():
    model = aj.models.Linear([[-1, 0], [1, -1]], 1.0, ("x", "y"))
    record = aj.simulate(model, t1=2, dt=0.01, key=KEY)
    assert not aj.aci(model, record, cause="y", effect="x", method=aj.Ensemble(7, KEY)).value.any()


@pytest.mark.slow
def test_few_members_need_localisation_and_work_with_it():
    model = aj.models.Lorenz96(16, sigma=np.tile([5**0.5, 0.1**0.5], 8))
    record = aj.simulate(model, t1=5, dt=1e-3, key=jax.random.key(0))
    ask = dict(cause=model.variables[::2], effect=model.variables[1::2])
    with pytest.raises(ValueError, match="7 members.*8 unobserved.*localization"):
        aj.aci(model, record, **ask, method=aj.Ensemble(7, KEY))
    taper = aj.gaspari_cohn(model.distances, 2.0)
    result = aj.aci(
        model, record, **ask, method=aj.Ensemble(7, KEY, inflation=1.002, localization=taper)
    )
    truth = np.array([record[name] for name in ask["cause"]]).T
    filter, smoother = (np.std(path.mean - truth) for path in (result.filter, result.smoother))
    assert smoother < 0.9 * filter < 0.3 * truth.std()


def test_the_taper_has_its_published_values():
    close(aj.gaspari_cohn([0, 1, 2, 3, 4, 9], 2), [1, 263 / 384, 5 / 24, 19 / 1152, 0, 0], 1e-14)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        (dict(inflation=0.5), "at least 1"),
        (dict(localization=np.eye(3)), r"shape \(2, 2\)"),
        (dict(localization=[[1, 2], [2, 1]]), "correlation matrix"),
    ],
)
def test_bad_settings(keywords, message):
    record = aj.Record([0, 1e-3], {"x": [1, 1]})
    with pytest.raises(ValueError, match=message):
        aj.aci(
            aj.models.Dyad(), record, cause="y", effect="x", method=aj.Ensemble(5, KEY, **keywords)
        )
