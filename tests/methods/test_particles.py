"""`Particles`, against `Kalman` where that is exact, and against grids where it is not."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import acijax as aj
from acijax._methods.particles.filtering import Offspring
from acijax._problems.proposals.conditioning import conditioned

from .. import far_from_gaussian, switched
from ..far_from_gaussian import WELL
from ..oracles import close, custom, relative_l2

KEY, ASK, slow = jax.random.key(0), {"cause": "y", "effect": "x"}, pytest.mark.slow
NOISY = aj.Sampled(switched.PAIR, noise={"x": 0.3})


def simulated(model, samples=40, dt=0.5, seed=1, **options):
    return aj.simulate(model, t1=dt * (samples - 1), dt=dt, key=jax.random.key(seed), **options)


def test_resampling_gives_each_particle_its_share_of_copies():
    weights = np.random.default_rng(0).exponential(size=50) * (np.arange(50) % 7 > 0)
    each = jax.vmap(lambda key: Offspring.of(weights, key).parents())(jax.random.split(KEY, 2000))
    copies = np.array([np.bincount(parents, minlength=50) for parents in each])
    share = 50 * weights / weights.sum()
    assert (np.diff(each) >= 0).all() and (np.abs(copies - share) < 1).all()
    close(copies.mean(0), share, 0.04)


def test_conditioned_noise_has_the_gaussian_posterior_and_its_density_ratio():
    random = np.random.default_rng(0)
    G, miss, draws, rest = (
        random.normal(size=(2, 3)),
        random.normal(size=2),
        np.ones(3),
        np.diag([0.3, 2]),
    )
    S = G @ G.T + rest
    given, root = (
        conditioned(draws, G, miss, rest),
        jax.jacfwd(lambda x: conditioned(x, G, miss, rest).noise)(draws),
    )
    close(given.noise - root @ draws, G.T @ np.linalg.solve(S, miss))
    close(root @ root.T, np.eye(3) - G.T @ np.linalg.solve(S, G))
    close(given.log_density, jax.scipy.stats.multivariate_normal.logpdf(miss, np.zeros(2), S))
    close(
        given.log_ratio,
        (draws @ draws - given.noise @ given.noise) / 2 + np.linalg.slogdet(root)[1],
    )


class Forced(aj.Model):
    """x has no noise of its own, and is seen only through a sensor."""

    variables = ("x", "y")
    inputs = ("u",)

    def drift(self, t, z, u):
        return jnp.stack([z[1] - z[0] + u[0], jnp.sin(2 * t) - 0.5 * z[1]])

    def diffusion(self, t, z, u):
        return jnp.array([[0.0], [1.0]])


def linear_case(name):
    chain = [[-1, 1.5, 0.5, 0], [0, -1, 1, 0], [0, 0, -1.5, 1], [0, 0, 0, -1]]
    three = aj.Sampled(aj.models.Linear(chain, 1.0, ("x", "y", "g", "h")), noise={"x": 0.3})
    trio = aj.models.Linear([[-1, 1.5, 1], [0, -1, 0.5], [0, 0, -1]], 1.0, ("x", "y", "h"))
    shared = aj.models.Linear(np.array(trio.A)[:2, :2], [[1, 0], [0.6, 0.8]], ("x", "y"))
    lagged = aj.models.VAR([[[0.5, 0], [0, 0.6]], [[0, 0.8], [0, -0.2]]], 1.0, ("x", "y"))
    if name == "sensor":
        model = aj.Sampled(Forced(), sensors={"s": lambda t, z: 2 * z[0] + 1}, noise={"s": 0.3})
        inputs = aj.Record(np.arange(40) / 2, {"u": np.cos(np.arange(40))})
        record = simulated(model, inputs=inputs)
        return model, aj.Record(record.t, {x: record[x] for x in "su"}), ASK | {"effect": "s"}
    smooth = aj.models.Linear(np.array(trio.A)[:2, :2], [[0, 0], [0, 1.0]], ("x", "y"))
    model, question = {
        "three unobserved": (three, {"hidden": ("g", "h")}),
        "adjusted": (aj.Sampled(trio), {"hidden": "h", "adjust": True}),
        "non-target": (aj.Sampled(trio), {}),
        "means": (aj.Sampled(shared, averaged="x"), {}),
        "exact with gaps": (aj.Sampled(shared), {}),
        "no noise in the effect": (aj.Sampled(smooth), {}),
        "lags": (lagged, {}),
        "path": (shared, {}),
    }[name]
    record = simulated(model, 200, 0.02) if name == "path" else simulated(model)
    return model, switched.with_gaps(record, 0, 0.2) if "gaps" in name else record, ASK | question


@slow
@pytest.mark.parametrize(
    "name",
    [
        "three unobserved",
        "adjusted",
        "non-target",
        "means",
        "exact with gaps",
        "no noise in the effect",
        "lags",
        "sensor",
        "path",
    ],
)
def test_a_linear_model_gives_kalmans_answers(name, optimised):
    model, record, question = linear_case(name)
    # A fine record has δ at each of the first lags only if `max_lag` makes each step a leg.
    # Means give a small ACI, which needs more particles to resolve.
    size = 100_000 if name == "means" else 40_000
    method = aj.Particles(size, KEY, max_lag=128 if name == "path" else None)
    exact, found = (aj.aci(model, record, **question, method=x) for x in (aj.Kalman(), method))
    miss, error, whole = map(np.linalg.norm, (found.value - exact.value, found.error, exact.value))
    assert (
        miss < 2 * error < 0.2 * whole and abs(found.value.mean() / exact.value.mean() - 1) < 0.04
    )
    assert abs(found.expected.mean() / exact.expected.mean() - 1) < 0.08
    assert np.abs((found.smoother.mean - exact.smoother.mean) / exact.smoother.std).max() < 0.15
    assert relative_l2(found.filter.cov, exact.filter.cov) < 0.05
    assert relative_l2(*(aj.lag_divergence(x, range(20), max_lag=5) for x in (found, exact))) < 0.15
    # In the other cases the range is far under one sample, and so is mostly noise.
    if name in ("three unobserved", "lags", "path"):
        strong = exact.value > np.median(exact.value)
        assert relative_l2(*(aj.cir(x).objective[strong] for x in (found, exact))) < 0.2
    if name in ("non-target", "means", "lags", "sensor"):
        roles = {"hidden": "y", "given": "h" if name == "non-target" else ()}
        likelihoods = [
            aj.log_likelihood(model, record, **roles, method=x) for x in (aj.Kalman(), method)
        ]
        assert abs(likelihoods[0] - likelihoods[1]) < 0.3


@slow
@pytest.mark.parametrize("name", ["square", "counts", "dyad_every_0.25"])
def test_far_from_gaussian_it_is_near_the_exact_answer(shared, name, optimised):
    """The benchmarks have all six files, at 100,000 particles."""
    model, record, effect, file = far_from_gaussian.case(shared, name)
    method = aj.Particles(30_000, KEY)
    found = aj.aci(model, record, cause="y", effect=effect, method=method)
    assert relative_l2(found.value, file["aci"]) < 0.11
    assert abs(found.value.mean() / file["aci"].mean() - 1) < 0.04
    assert (
        abs(aj.log_likelihood(model, record, hidden="y", method=method) - file["log_likelihood"])
        < 0.5
    )


@slow
@pytest.mark.parametrize("name", ["dyad", "noise"])
def test_a_fine_record_gives_the_grids_answer(name, optimised):
    model, question = aj.models.Dyad(), {"cause": "x", "effect": "y"}
    if name == "noise":
        model, question = (
            custom(lambda t, x, y: [-x, -y], lambda t, x, y: [jnp.exp(y / 2), 1.0]),
            ASK,
        )
    record = simulated(model, 600, 0.01, seed=0)
    grid, found = (
        aj.aci(model, record, **question, method=x)
        for x in (aj.Grid(-5, 5, 501), aj.Particles(20_000, KEY))
    )
    assert relative_l2(found.value, grid.value) < 0.1


class Curved(aj.Model):
    """It is slow, and its link bends within the distance that y's noise goes in an interval."""

    variables = ("x", "y")
    square: jax.Array = aj.parameter(0.0)

    def link(self, y):
        return (1 - self.square) * jnp.tanh(y) + self.square * y**2

    def drift(self, t, z):
        return jnp.stack([self.link(z[1]) - 0.1 * z[0], -0.1 * z[1]])

    def diffusion(self, t, z):
        return jnp.array([0.2, 1.0])


@slow
@pytest.mark.parametrize(("square", "dt", "sample"), [(0.0, 2.0, 0.0), (1.0, 1.0, 3.0)])
def test_a_curved_link_gives_what_many_fine_paths_give(square, dt, sample, optimised):
    model, random, h = Curved(square), np.random.default_rng(0), dt / 100
    starts = np.linspace(-4.5, 4.5, 46)
    y, mean = starts[:, None] + np.zeros(4000), 0.0
    for _ in range(100):
        later = y - 0.1 * y * h + h**0.5 * random.normal(size=4000)
        y, mean = later, mean + h * ((model.link(y) + model.link(later)) / 2 - 0.1 * mean)
    # Given y's path, x is Gaussian.
    spread = (0.2 * -np.expm1(-0.2 * dt)) ** 0.5
    likelihoods = jax.scipy.stats.norm.pdf(sample, mean, spread).mean(1) + 1e-300
    prior = np.exp(-(starts**2) / 2) / np.exp(-(starts**2) / 2).sum()
    ratios = likelihoods / (prior @ likelihoods)

    record = aj.Record([0, dt], {"x": [0, sample]})
    found = aj.aci(aj.Sampled(model), record, **ASK, method=aj.Particles(20_000, KEY))
    assert abs(found.value[0] / (prior @ (ratios * np.log(ratios))) - 1) < 0.15


@slow
def test_a_long_gap_does_not_use_up_the_lag(optimised):
    c, s = 0.98 * np.cos(1.2), 0.98 * np.sin(1.2)
    model = aj.models.VAR([[[0, 1, 0], [0, c, s], [0, -s, c]]], [1, 0.2, 0.2], ("x", "y", "h"))
    record = simulated(model, dt=1.0)
    record = aj.Record(record.t, {"x": record["x"].at[3:33].set(np.nan)})
    exact, found = (
        aj.aci(model, record, **ASK, hidden="h", method=x).value[:10]
        for x in (aj.Kalman(), aj.Particles(10_000, KEY))
    )
    assert relative_l2(found, exact) < 0.15


@slow
def test_a_fast_non_target_keeps_its_damping_between_samples(optimised):
    A = [[-1, 1.5, 2], [0, -1, 0], [0, 2, -10]]
    model = aj.Sampled(aj.models.Linear(A, [0.5, 1, 2], ("x", "y", "h")))
    record = simulated(aj.Sampled(model.model, step=0.005), 20, 1.0)
    exact, found = (
        aj.aci(model, record, **ASK, method=x).value
        for x in (aj.Kalman(), aj.Particles(10_000, KEY))
    )
    assert relative_l2(found, exact) < 0.2


@slow
def test_the_error_is_right_with_a_link_and_without(optimised):
    def runs(link):
        model = aj.Sampled(
            aj.models.Linear([[-1, link], [1, -1.5]], 1.0, ("x", "y")), noise={"x": 0.3}
        )
        record = simulated(model)
        each = [
            aj.aci(model, record, **ASK, method=aj.Particles(3000, jax.random.key(i)))
            for i in range(16)
        ]
        return np.array([x.value for x in each]), np.array([x.error for x in each])

    for link in (1.0, 0.0):
        values, errors = runs(link)
        assert 0.6 < (values.var(0, ddof=1).mean() / np.mean(errors**2)) ** 0.5 < 1.5
    assert values.mean() < errors.mean() and np.mean(values <= 3 * errors) > 0.95


@slow
def test_diagnose_passes_the_right_model_and_fails_a_wrong_one(optimised):
    sensors = {"n": aj.Poisson(lambda t, z: jnp.exp(1 + z[0]))}
    model = aj.Sampled(far_from_gaussian.Square(), sensors=sensors, noise={"x": 0.1})
    record, method = simulated(model, 400, 0.25), aj.Particles(3000, KEY)
    right = aj.diagnose(model, record, hidden="y", method=method)
    assert right.passed and all(abs(np.nanstd(x) - 1) < 0.1 for x in right.innovations.values())
    wrong = eqx.tree_at(lambda x: x.noise["x"], model, jnp.array(0.4))
    assert not aj.diagnose(
        wrong, aj.Record(record.t, {x: record[x] for x in "xn"}), hidden="y", method=method
    ).passed


@slow
def test_innovations_and_drawn_paths_are_kalmans_for_a_linear_model(optimised):
    record = simulated(NOISY, 30)
    record = aj.Record(record.t, {"x": record["x"].at[25:].set(np.nan)})
    methods = aj.Kalman(), aj.Particles(20_000, KEY)
    innovations = [
        aj.diagnose(NOISY, record, hidden="y", method=x).innovations["x"] for x in methods
    ]
    close(innovations[1][1:25], innovations[0][1:25], 0.06)
    exact, found = (
        aj.sample_paths(NOISY, record, hidden="y", key=KEY, draws=1000, method=x)["y"]
        for x in methods
    )
    assert np.abs(found.mean(0) - exact.mean(0)).max() < 0.15
    assert np.abs(np.cov(found.T) - np.cov(exact.T)).max() < 0.2


def with_link(link):
    return eqx.tree_at(lambda x: x.model.A, NOISY, NOISY.model.A.at[0, 1].set(link))


@slow
def test_the_likelihoods_gradient_is_kalmans_and_others_are_refused(optimised):
    record, method = simulated(NOISY), aj.Particles(20_000, KEY)

    def likelihood(numbers, method):
        model = eqx.tree_at(lambda x: x.noise["x"], with_link(numbers[0]), numbers[1])
        return aj.log_likelihood(model, record, hidden="y", method=method)

    point = jnp.array([0.6, 0.5])
    exact, found = (jax.grad(likelihood)(point, x) for x in (aj.Kalman(), method))
    assert np.abs(exact).min() > 2 and relative_l2(found, exact) < 0.05
    with pytest.raises(ValueError, match="no derivative of ACI"):
        jax.grad(lambda x: aj.aci(with_link(x), record, **ASK, method=method).value.sum())(1.0)

    def switching(level):
        model = custom(lambda t, x, y: [jnp.where(y > 0, level, 0) - x, -y])
        return aj.log_likelihood(aj.Sampled(model), record, hidden="y", method=method)

    with pytest.raises(ValueError, match="may jump|closed-over"):
        jax.grad(switching)(1.0)


@slow
def test_a_sweep_a_file_and_float32_give_the_same(tmp_path):
    record, method = simulated(NOISY, 20), aj.Particles(2000, KEY)
    found = aj.aci(NOISY, record, **ASK, method=method)

    def member(link):
        result = aj.aci(with_link(link), record, **ASK, method=method)
        return result.value, aj.cir(result).objective

    values, ranges = aj.sweep(member, jnp.array([1.2, 0.4]), progress=False)
    close(values[0], found.value, 1e-5)
    close(ranges[0], aj.cir(found).objective, 1e-4)
    for suffix in ("csv", "nc"):
        found.save(tmp_path / f"found.{suffix}")
        loaded = aj.load_result(tmp_path / f"found.{suffix}")
        close(loaded.error, found.error)
        close(aj.cir(loaded).objective, aj.cir(found).objective)
    assert (
        "error" in found.to_pandas()
        and "± 2 errors" in aj.plot.aci(found).get_legend_handles_labels()[1]
    )

    with jax.enable_x64(False):
        model = aj.Sampled(
            aj.models.Linear(np.array(NOISY.model.A), 1.0, ("x", "y")), noise={"x": 0.3}
        )
        single = aj.aci(
            model, aj.Record(np.array(record.t), {"x": np.array(record["x"])}), **ASK, method=method
        )
    assert np.linalg.norm(single.value - found.value) < 3 * np.linalg.norm(found.error)


@pytest.mark.parametrize("suffix", ["csv", "nc"])
def test_a_stored_result_with_errors_and_lags_opens(request, suffix):
    """It is of `switched.rows("constant", 0, 12)`, with 20,000 particles."""
    stored = aj.load_result(request.config.rootpath / f"tests/stored/result-5.{suffix}")
    exact = aj.aci(switched.ROWS, switched.rows("constant", 0, 12)[0], **ASK)
    assert 0 < np.linalg.norm(stored.value - exact.value) < 3 * np.linalg.norm(stored.error) < 0.2
    assert relative_l2(*(aj.lag_divergence(x, range(12), max_lag=3) for x in (stored, exact))) < 0.1


@slow
def test_each_way_of_failing_is_told_and_its_remedy_works(optimised):
    model = aj.Sampled(aj.models.Linear([[-1, 0.5], [0, -0.05]], [1, 0.3], ("x", "y")))
    record = simulated(model, 150)
    with pytest.warns(UserWarning, match="lag is too short.*about 12 samples"):
        aj.aci(model, record, **ASK, method=aj.Particles(3000, KEY, max_lag=4))
    found = aj.aci(model, record, **ASK, method=aj.Particles(3000, KEY))
    assert relative_l2(found.value, aj.aci(model, record, **ASK).value) < 0.15

    wild = record.replace({"x": record["x"].at[70].add(300)})
    with pytest.raises(
        ValueError, match=r"No particle can explain the sample at sample 70 \(t = 35\)"
    ):
        aj.aci(model, wild, **ASK, method=aj.Particles(3000, KEY))

    ring = -np.eye(24) + np.eye(24, k=12)
    names = [f"x{i}" for i in range(12)] + [f"y{i}" for i in range(12)]
    many = aj.models.VAR([np.eye(24) + 0.8 * ring], [0.3] * 12 + [1.0] * 12, names)
    question = {"cause": "y0", "effect": names[:12], "hidden": names[13:]}
    with pytest.raises((ValueError, UserWarning), match="too many variables|collapsed"):
        aj.aci(many, simulated(many, 20), **question, method=aj.Particles(3000, KEY))


def test_what_is_beyond_it_is_refused_before_any_work():
    record, method = (
        aj.Record(np.arange(5), {x: np.zeros(5) for x in "xyhs"}),
        aj.Particles(1000, KEY),
    )
    trio = aj.models.Linear(-np.eye(3), 1.0, ("x", "y", "h"))
    with pytest.raises(ValueError, match="GB of memory.*Use at most"):
        aj.aci(NOISY, record, **ASK, method=aj.Particles(10**11, KEY))
    with pytest.raises(ValueError, match="only the relative entropy"):
        aj.aci(NOISY, record, **ASK, method=method, divergence=aj.Hellinger())
    with pytest.raises(ValueError, match="which 'h' is not. Add it to `effect`"):
        aj.aci(aj.Sampled(trio, noise={"h": 0.1}), record, **ASK, method=method)
    with pytest.raises(ValueError, match="match the sensor 's' exactly"):
        squared = aj.Sampled(switched.PAIR, sensors={"s": lambda t, z: z[0] ** 2})
        aj.aci(squared, record, cause="y", effect="s", method=method)
    with pytest.raises(ValueError, match="`fit` needs a smooth likelihood"):
        aj.fit(WELL, record, hidden="y", parameters="noise", method=method)
    with pytest.raises(ValueError, match="`size` must be a whole number of at least 100"):
        aj.Particles(1e5, KEY)
