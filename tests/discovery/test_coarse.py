"""The search by the `Sampled` likelihood."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import acijax as aj
from acijax._discovery.candidates import Candidates
from acijax._discovery.continuous.forecasts import Forecaster, Parts
from acijax._discovery.continuous.scoring import Likelihood
from acijax._discovery.request import Request
from acijax._discovery.table import Table

from ..oracles import close
from ..sampled_oracle import Affine, DenseSamples
from .records import CHAIN, CHAINED, dated, record_of, samples, slopes


@pytest.mark.slow
def test_a_coarse_chain_has_no_shortcut_in_any_units_and_compiles_once(caplog):
    z = samples(CHAIN, 1.0, 0)
    lagged = np.linalg.lstsq(z[:-1], z[1:, 2])[0]
    assert lagged[0] < -0.15  # so a test by lags reports a → c
    found = aj.discover(record_of(z))
    assert set(found.links) == CHAINED and "Sampled" in found.reason and found.diagnosis.passed
    close(slopes(found.model), CHAIN, 0.2)

    scales = np.array([1e6, -1e-4, 3])
    with jax.log_compiles():
        other = aj.discover(record_of(((z + [5, -900, 0]) * scales)[:, ::-1], 30.0, "cba"))
        aj.discover(record_of(samples(CHAIN.T, 1.0, 1)), drivers=0)
    assert "Compiling jit(_with_derivatives)" not in caplog.text
    close(np.log([*other.links.values()]), np.log([found.links[x] for x in other.links]), 1e-5)
    close(
        30 * slopes(other.model)[::-1, ::-1] * scales / scales[:, None], slopes(found.model), 1e-5
    )


def test_shared_shocks_errors_and_gaps_make_no_links():
    D, false, errors = np.array([[1, 0, 0.7], [0, 1, 0], [0.7, 0, 1]]), 0, []
    for seed in range(5):
        random = np.random.default_rng(100 + seed)
        z = samples(CHAIN, 0.25, seed, D=D) + [0.3, 0.5, 0] * random.standard_normal((1000, 3))
        z[random.random(z.shape) < 0.15] = np.nan
        found = aj.discover(record_of(z), noise="a", drivers=0)
        assert set(found.links) >= CHAINED and "measurement error in 'b'." in found.reason
        assert "a and c +0." in repr(found)
        false += len(found.links) - 2
        errors.append([found.model.noise[x] for x in "ab"])
    assert false <= 1
    close(np.mean(errors, 0), [0.3, 0.5], 0.03)


@pytest.mark.slow
def test_false_links_among_independent_series_stay_near_alpha():
    counts = [
        len(aj.discover(record_of(samples(-np.eye(3), 0.5, seed)), alpha=0.1).links)
        for seed in range(25)
    ]
    assert 6 <= sum(counts) <= 27  # of 150


def test_samples_with_no_memory_are_doubted():
    with pytest.warns(UserWarning, match="too coarse to tell the direction.* 'a', 'b', 'c'"):
        found = aj.discover(record_of(samples(CHAIN, 20.0, 0)))
    assert np.isfinite(found.terms.error).all()


@pytest.mark.core
def test_the_likelihood_and_its_gradient_match_dense_conditioning():
    random = np.random.default_rng(0)
    z = np.where(random.random((14, 2)) < 0.2, np.nan, random.standard_normal((14, 2)))
    z[0] = 0.3
    table = Table.of(
        [aj.Record(np.cumsum(random.choice([1, 1, 2.5], 14)), {"a": z[:, 0], "b": z[:, 1]})]
    )
    (a, b), candidates = table.names, Candidates(2, 1, 0)
    record = aj.Record(table.t, dict(zip(table.names, table.z.T, strict=True)))

    def dense(values):
        C, B, errors = Parts.of(values, candidates)

        class Own(Affine):
            def drift(self, t, z):
                return self.A @ z + C[:, 0]

        noise = dict(zip(table.names, errors**0.5, strict=True))
        model = aj.Sampled(Own(C[:, 1:], B, table.names), noise=noise, averaged=b)
        question = {"cause": (), "effect": (a, b), "hidden": (), "prior": aj.Gaussian([0, 0], 1)}
        return DenseSamples(model, record, **question).log_likelihood() - (C**2).sum() / 50

    values = np.array([0.1, -0.7, 0.4, -0.2, 0.3, -0.5, 0.9, 0.2, 0.7, 0.05, 0.1])
    likelihood = Likelihood(table, Forecaster(table, candidates, (b,)), np.eye(11), int)
    here, there = (likelihood.at(x, np.ones(11, bool)) for x in (values, 1.3 * values))
    close(
        (there.twice_log_likelihood - here.twice_log_likelihood) / 2,
        dense(1.3 * values) - dense(values),
        1e-7,
    )
    along = 1e-5 * random.standard_normal(11)
    close(1e5 * here.gradient @ along, 5e4 * (dense(values + along) - dense(values - along)), 1e-5)


@pytest.mark.slow
def test_a_held_gain_inputs_a_driver_and_several_records_have_the_library_s_likelihood():
    z, random = samples(CHAIN, 0.5, 0, count=500), np.random.default_rng(0)
    candidates = Candidates(2, 1, 0, inputs=1, drivers=1)
    rates = np.array([[0.1, -0.7, 0.2, 0.5, 0.4], [0, 0.3, -0.5, -0.2, 0.6], [0, 0, 0, 0, -0.3]])
    root, errors = np.array([[0.9, 0.2], [0.2, 0.7]]), np.array([0.05, 0.1])

    class Own(aj.Model):
        variables, inputs = ("x", "y", "h"), ("u",)

        def drift(self, t, z, u):
            return rates @ jnp.array([1, z[0], z[1], u[0], z[2]])

        def diffusion(self, t, z, u):
            return scipy.linalg.block_diag(root, 0.6**0.5)

    model, prior = (
        aj.Sampled(Own(), noise=dict(zip("xy", errors**0.5, strict=True))),
        aj.Gaussian([0, 0, 0], 1),
    )
    for pieces in ([z], [z[:200], z[200:]]):
        table = Table.of([record_of(x) for x in pieces], Request(inputs=("c",)))
        forecaster, values = Forecaster(table, candidates, ()), Parts(rates, root, errors).vector
        assert forecaster.all_alike == (len(pieces) == 1)
        likelihood = Likelihood(table, forecaster, np.eye(len(values)), int)
        point = likelihood.at(values, values != 0)
        records = [
            record_of(x, names="xyu") for x in np.split(table.values, [200] * (len(pieces) - 1))
        ]
        constant = (500 - len(pieces)) * np.log(2 * np.pi)
        right = aj.log_likelihood(model, records, hidden="h", prior=prior)
        close(point.densities.sum() / 2 - constant, right, 1e-8)
        along = 1e-5 * random.standard_normal(len(values)) * (values != 0)
        up, down = (likelihood.at(values + x, values != 0) for x in (along, -along))
        change = (up.twice_log_likelihood - down.twice_log_likelihood) / 4
        close(1e5 * point.gradient @ along, 1e5 * change, 1e-5)


@pytest.mark.slow
def test_means_with_a_seasonal_link_and_the_library_s_own_fit_agree():
    random, fine, z = np.random.default_rng(0), 40, np.zeros((1200 * 40, 2))
    for k, kick in enumerate(random.standard_normal((len(z) - 1, 2)) * 3 / (12 * fine) ** 0.5):
        wave, (a, b) = np.sin(2 * np.pi * k / (12 * fine)), z[k]
        z[k + 1] = z[k] + np.array([-4 * a + 8 * wave, -5 * b + 5 * wave * a]) / (12 * fine) + kick
    record = aj.Record.from_pandas(dated(z.reshape(-1, fine, 2).mean(1)))
    found = aj.discover(record, seasonal=1, averaged=("a", "b"))
    assert list(found.links) == [("a", "b")] and found.diagnosis.passed
    terms = found.terms.set_index(["effect", "term"])
    for key, true in {("a", "sin(2πt)"): 8, ("b", "a sin(2πt)"): 5, ("b", "b"): -5}.items():
        assert abs(terms.coefficient[key] - true) < 3 * terms.error[key]
    fitted = aj.fit(found.model, record, hidden=(), parameters=["coefficients", "sigma"])
    assert (
        np.abs(
            (fitted.model.model.coefficients - terms.coefficient.values) / terms.error.values
        ).max()
        < 0.1
    )
    close(fitted.standard_errors["coefficients"] / terms.error.values, 1, 0.1)


def test_a_seasonal_cycle_is_doubted_and_days_are_equal():
    z = samples(CHAIN, 0.5, 0) + np.outer(np.cos(np.arange(1000) * np.pi / 6), [0.6, 0, 0])
    with pytest.warns(UserWarning, match="period of 1 year is left.* add it to `cycles`"):
        aj.discover(aj.Record.from_pandas(dated(z)), cycles=(), drivers=0)
    with pytest.raises(ValueError, match="more than 12 samples a year"):
        aj.discover(aj.Record.from_pandas(dated(z)), seasonal=6)
    z = samples(CHAIN, 1.0, 0)
    daily = aj.discover(aj.Record.from_pandas(dated(z, "D")))
    close(slopes(daily.model) / 365.2425, slopes(aj.discover(record_of(z)).model), 1e-5)
    assert "Rates are per year." in repr(daily)


@pytest.mark.slow
def test_the_dyad_s_product_shows_through_errors(optimised):
    seen = aj.Sampled(aj.models.Dyad(), noise={"x": 0.1, "y": 0.1})
    record = aj.simulate(seen, t1=500.0, dt=0.1, key=jax.random.key(1))
    terms = aj.discover(record, degree=2, noise=("x", "y")).terms
    assert list(terms.term) == ["1", "x", "x y", "1", "y", "x^2"]
    assert np.abs((terms.coefficient - [0.5, -0.5, 2, 1, -0.5, -2]) / terms.error).max() < 3.5


@pytest.mark.slow
def test_real_records_have_their_known_links(shared, optimised):
    found = aj.discover(aj.read_record(shared / "observed/XRO_indices_oras5.nc"))
    pulls, place = slopes(found.model), found.model.variables.index
    for link, sign in {("WWV", "Nino34"): 1, ("Nino34", "WWV"): -1, ("Nino34", "IOB"): 1}.items():
        assert found.links[link] < 1e-6 and np.sign(pulls[place(link[1]), place(link[0])]) == sign
    pelts = aj.read_record(shared / "observed/hudson-bay-lynx-hare.csv")
    assert np.sign(slopes(aj.discover(pelts).model)[[0, 1], [1, 0]]).tolist() == [1, -1]
    with pytest.raises(ValueError, match="too short"):
        aj.discover(pelts, degree=2)
