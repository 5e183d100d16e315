"""Models that take one step for each row."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from statsmodels.tsa.api import VAR

import acijax as aj
from acijax._inputs.even_rows import record_for

from ..oracles import Dense, close, custom, streamed

KEY, NAMES = jax.random.key(0), ("a", "b", "c")
COEFFICIENTS = np.array(
    [[[0.5, 0, 0], [0.4, 0.3, 0], [0, 0, 0.2]], [[-0.3, 0, 0], [0, 0, 0], [0, 0.5, 0.1]]]
)
CHAIN = aj.models.VAR(COEFFICIENTS, [1.0, 0.5, 0.7], NAMES, intercept=[0.2, 0, -0.1])


@pytest.fixture(scope="module")
def path():
    return aj.simulate(CHAIN, t1=399, dt=1, key=KEY)


@pytest.fixture(scope="module")
def peer(path):
    return VAR(path.to_pandas().to_numpy()).fit(2)


def test_a_var_has_statsmodels_likelihood(path, peer):
    assert np.abs(peer.coefs - COEFFICIENTS).max() < 0.2
    root = np.linalg.cholesky(peer.sigma_u_mle)
    model = aj.models.VAR(peer.coefs, root, NAMES, intercept=peer.intercept)
    close(aj.log_likelihood(model, path, hidden=()), peer.llf)


@pytest.mark.slow
def test_fit_gives_statsmodels_estimates(path, peer, tmp_path):
    start = aj.models.VAR(0 * COEFFICIENTS, np.ones(3), NAMES)
    fitted = aj.fit(start, path, hidden=(), parameters=["coefficients", "intercept", "sigma"])
    close(fitted.model.coefficients, peer.coefs, 1e-4)
    close(fitted.model.intercept, peer.intercept, 1e-4)
    close(fitted.model.sigma**2, np.diag(peer.sigma_u_mle), 1e-4)
    diagnosis = aj.diagnose(fitted.model, path, hidden=())
    assert diagnosis.passed and np.isnan(diagnosis.innovations["a"][:2]).all()
    close(diagnosis.innovations["b"][2:] * fitted.model.sigma[1], peer.resid[:, 1], 1e-3)
    aj.save_model(tmp_path / "var.npz", fitted.model)
    assert eqx.tree_equal(aj.load_model(tmp_path / "var.npz"), fitted.model)


@pytest.mark.slow
def test_a_network_has_just_the_links_that_are_there(path):
    links = aj.network(CHAIN, path).links
    assert {pair for pair, x in links.items() if x.max() > 1e-12} == {("a", "b"), ("b", "c")}
    close(links["b", "c"], aj.aci(CHAIN, path, cause="b", effect="c").value)
    # A traced record may have gaps, so its non-targets stay in the state.
    close(eqx.filter_jit(aj.aci)(CHAIN, path, cause="b", effect="c").value, links["b", "c"])
    close(streamed(CHAIN, path, 399, cause="b", effect="c").value, links["b", "c"])


class Euler(aj.DiscreteModel):
    """A plain model's own steps, which are conditionally Gaussian and not linear."""

    model: aj.Model
    variables = ("x", "y", "w")

    @property
    def prior(self):
        return aj.Gaussian(np.zeros(3), 0.3)

    def advance(self, t, z):
        return z + 0.1 * self.model.drift(t, z)

    def diffusion(self, t, z):
        return 0.1**0.5 * self.model.diffusion(t, z)


@pytest.mark.slow
def test_a_conditionally_gaussian_map_with_a_non_target_is_exact():
    model = custom(
        lambda t, x, y, w: [x * y + w, jnp.sin(w + t) * y - x**2, jnp.tanh(y) - w],
        lambda t, x, y, w: [1 + w**2, 1.0, 1.0],
        "xyw",
    )
    record = aj.simulate(Euler(model), t1=3, dt=0.1, key=KEY)
    ask = dict(cause="y", effect="x", hidden=(), prior=aj.Gaussian(0.0, 0.3))
    close(aj.aci(Euler(model), record, **ask).value, Dense(model, record, **ask).table()[:, 0])


class Ricker(aj.DiscreteModel):
    variables, step = ("log_n",), 1.0
    r: jax.Array = aj.parameter(2.8)

    def advance(self, t, z):
        return z + self.r * (1 - jnp.exp(z))

    def diffusion(self, t, z):
        return jnp.array([0.1])


@pytest.mark.slow
def test_a_chaotic_map_has_its_likelihood_and_its_own_forecast():
    record = aj.simulate(Ricker(), t1=30, dt=1, key=KEY, z0=[0.3])
    x = np.asarray(record["log_n"])
    exact = norm.logpdf(x[1:], x[:-1] + 2.8 * (1 - np.exp(x[:-1])), 0.1).sum()
    close(aj.log_likelihood(Ricker(), record, hidden=()), exact)
    longer = aj.Record(np.arange(51), {"log_n": np.append(x, np.full(20, np.nan))})
    z = np.asarray(aj.sample_paths(Ricker(), longer, hidden=(), key=KEY, draws=500)["log_n"])
    close(z[:, :31], np.tile(x, (500, 1)))
    noise = (z[:, 1:] - z[:, :-1] - 2.8 * (1 - np.exp(z[:, :-1])))[:, 30:] / 0.1
    assert abs(noise.mean()) < 0.04 and abs(noise.std() - 1) < 0.03


def test_simulate_starts_from_its_lags_and_a_later_end_extends_it(path):
    start = np.array([[1.0, 2, 3], [4, 5, 6]])
    quiet = aj.models.VAR(COEFFICIENTS, 0.0, NAMES)
    rows = aj.simulate(quiet, t1=2, dt=1, key=KEY, z0=start).to_pandas().to_numpy()
    close(rows, [start[1], start[0], COEFFICIENTS[0] @ start[0] + COEFFICIENTS[1] @ start[1]])
    close(aj.simulate(CHAIN, t1=9, dt=1, key=KEY)["b"], path["b"][:10])


@pytest.mark.parametrize("frequency", [None, "D", "MS"])
@pytest.mark.filterwarnings("ignore:Reading")
@pytest.mark.slow
def test_a_missing_row_is_a_gap(path, frequency):
    table = path.to_pandas()
    whole = path
    if frequency:
        table.index = pd.date_range("1990-01-01", periods=400, freq=frequency)
        whole = aj.Record.from_pandas(table)
    kept = np.delete(np.arange(400), [5, 57, 58])
    short = jax.tree.map(lambda x: x[kept], whole)
    gaps = {x: np.where(np.isin(np.arange(400), kept), path[x], np.nan) for x in NAMES}
    expected = aj.log_likelihood(aj.Sampled(CHAIN), aj.Record(path.t, gaps), hidden=())
    close(aj.log_likelihood(CHAIN, short, hidden=()), expected)


@pytest.mark.slow
def test_a_stream_puts_missing_rows_back(path):
    short, ask = (
        jax.tree.map(lambda x: x[np.r_[:6, 8:12]], path),
        dict(cause="a", effect=["b", "c"]),
    )
    stream, _ = aj.Stream(CHAIN, **ask, lag=20).update(jax.tree.map(lambda x: x[:6], short))
    stream, output = stream.update(jax.tree.map(lambda x: x[6:], short))
    close(output.t, np.arange(6, 12))
    close(stream.flush().value, aj.aci(CHAIN, short, **ask).value)
    with pytest.raises(ValueError, match=r"uneven: the row at sample 12 \(t = 11.5\)"):
        stream.update(11.5, {"b": 0, "c": 0})


def rows(*t):
    return aj.Record(t, dict.fromkeys(NAMES, np.zeros(len(t))))


def ask(record, model=CHAIN, **options):
    return aj.aci(model, record, cause="a", effect=["b", "c"], **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ask(rows(0, 1, 2, 3.4, 4.4)), r"uneven: the row at sample 3 \(t = 3.4\)"),
        (lambda: ask(rows(0, 1, 2, 2.5, 3.5)), "comes 0.5 steps after"),
        (lambda: ask(rows(0, 1, 2, 1e9)), "rows are missing"),
        (lambda: ask(rows(0, 1)), "only 2 rows, and VAR needs 2 for its lags"),
        (lambda: ask(rows(0, 1, 2), method=aj.KalmanBucy()), r"discrete model. Use `Kalman\(\)`"),
        (lambda: aj.Sampled(CHAIN, averaged="a"), "no path between its rows"),
        (lambda: aj.models.VAR(np.eye(3), 1.0, NAMES), r"shape \(lags, 3, 3\)"),
        (lambda: aj.simulate(Ricker(), t1=9, dt=0.5, key=KEY), "takes steps of 1"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_traced_times_that_are_uneven_fail():
    assert not eqx.filter_jit(ask)(rows(0, 1, 2, 4), throw=False).ok


@pytest.mark.filterwarnings("ignore:Reading")
def test_monthly_stamps_and_rounded_years_are_even():
    kept = np.delete(np.arange(300), range(20, 200))
    first = pd.date_range("1990-01-01", periods=300, freq="MS")
    for index in (first + pd.Timedelta(days=14), first + pd.offsets.MonthEnd()):
        table = pd.DataFrame(0.0, index[kept], NAMES)
        assert len(record_for(CHAIN, aj.Record.from_pandas(table)).t) == 300
    assert len(record_for(CHAIN, rows(*np.round(2000 + kept / 12, 3))).t) == 300


def test_trials_must_share_their_step():
    with pytest.raises(ValueError, match="In record 1 .* 2 apart .* one step"):
        aj.log_likelihood(CHAIN, [rows(0, 1, 2), rows(0, 2, 4)], hidden=())


@pytest.mark.slow
def test_a_cause_that_acts_on_a_noise_is_warned_of():
    class Volatile(aj.DiscreteModel):
        variables = ("x", "y")

        def advance(self, t, z):
            return jnp.array([0, 0.9]) * z

        def diffusion(self, t, z):
            return jnp.array([jnp.exp(z[1] / 2), 0.3])

    with pytest.warns(UserWarning, match="noise depends on 'y'"):
        aj.aci(Volatile(), aj.Record(range(4), {"x": [0, 1, -1, 0]}), cause="y", effect="x")


@pytest.mark.slow
def test_a_start_far_from_zero_is_stationary_in_every_lag_also_in_a_stream(tmp_path):
    var = aj.models.VAR(
        [[[0, 1], [0, 1.6]], [[0, 0], [0, -0.9]]], 1.0, ("x", "y"), intercept=[0, 30]
    )
    model, question = aj.Sampled(var, noise={"x": 1.0}), dict(cause="y", effect="x")
    record = aj.simulate(model, t1=300, dt=1, key=KEY, z0=[100, 100])
    with pytest.warns(UserWarning, match="taken from the data"):
        result = aj.aci(model, record, **question)
        stream, _ = aj.Stream(model, **question, lag=2).update(0.0, {"x": 100.0})
        stream.save(tmp_path / "stream.npz")
        loaded = aj.Stream(model, **question, lag=2).load(tmp_path / "stream.npz")
    filters = [x.update(1.0, {"x": 100.0})[1].filter for x in (stream, loaded)]
    for filter in (jax.tree.map(lambda x: x[1:2], result.filter), *filters):
        close(filter.mean[0, 0], 100, 1e-6)
        close(filter.cov[0, 0, 0], 1.9 / 0.1 / (1.9**2 - 1.6**2), 1e-6)
    with pytest.warns(UserWarning, match="first row had no 'x'"):
        aj.Stream(model, **question, lag=2).update([0, 1], {"x": [np.nan, 100]})
    stream, _ = aj.Stream(model, **question, lag=2).update([0, 1], {"x": [1, np.nan]})
    stream.update(2.0, {"x": 6.0})  # a later gap is no late start, so there is no warning
    with pytest.warns(UserWarning, match="contradicts the prior"):
        aj.aci(var, record, **question, prior=aj.Gaussian([100, 0], [100, 1]))


@pytest.mark.slow
def test_one_row_is_enough_to_forecast_from():
    record = aj.Record(range(3), {"log_n": [0.3, np.nan, np.nan]})
    z = aj.sample_paths(Ricker(), record, hidden=(), key=KEY, draws=2000)["log_n"][:, 1]
    assert abs(z.mean() - 0.3 - 2.8 * (1 - np.exp(0.3))) < 0.01
