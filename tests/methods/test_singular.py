"""Noiseless variables, known starts and vague priors, against dense conditioning."""

import decimal
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import acijax as aj

from ..oracles import (
    Dense,
    agree,
    close,
    in_float32,
    random_problem,
    ranges_from_table,
    relative_l2,
    singular_problem,
    slow,
    streamed,
)

SHAPES = {
    "scalar": dict(l=1, causes=1),
    "pair": dict(l=2, causes=2),
    "hidden": dict(l=3, causes=1, k=4),
    "three": dict(l=3, causes=3, k=2),
    "large": dict(l=8, causes=7, k=2),
}


def answers(model, record, question):
    result, last = aj.aci(model, record, **question), len(record.t) - 1
    return jax.tree.map(
        lambda x: np.asarray(x, float),
        dict(
            value=result.value,
            parts=result.signal + result.dispersion,
            table=aj.lag_divergence(result, range(last + 1), max_lag=last),
            paths=[result.filter, aj.lagged_smoother(result, 7), result.smoother],
            ranges=[aj.cir(result, rtol=rtol) for rtol in (0.1, 1e-6)],
            stream=streamed(model, record, last, **question),
        ),
    )


@pytest.mark.parametrize(
    ("shape", "bits"),
    [slow("scalar", 32), slow("pair", 64), ("scalar", 64), slow("pair", 32)]
    + [slow(shape, bits) for shape in ("hidden", "three", "large") for bits in (32, 64)],
)
@pytest.mark.filterwarnings("ignore:.*too coarse")
@pytest.mark.core
def test_singular_noise_and_priors_match_dense_conditioning(shape, bits):
    if (shape, bits) == ("large", 32):
        # Its first case is at this warning's limit, so rounding decides whether it is given.
        warnings.filterwarnings("ignore", ".*so nearly determine each other")
    l, tol = SHAPES[shape]["l"], {32: 5e-3, 64: 1e-7}[bits]
    for seed, (noises, rank) in enumerate(
        [(0, l), (0, l), (1, 0), (1, l), (0, 1), (l // 2, 0), (0, 0)]
    ):
        model, record, question = singular_problem(seed, noises=noises, rank=rank, **SHAPES[shape])
        dense = Dense(model, record, **question)
        table, t, values = dense.careful_table(), np.asarray(record.t), record.values
        with jax.enable_x64(bits == 64):
            if bits == 32:
                model, values, question["prior"] = in_float32((model, values, question["prior"]))
            found = answers(model, aj.Record(t, values), question)

        close(found["table"], table, tol)
        for value in (found["value"], found["parts"], found["stream"].value):
            close(value, table[:, 0], tol)
        paths = *found["paths"], found["stream"].smoother
        for path, lag in zip(paths, (0, 7, len(t), len(t)), strict=True):
            for a, b in zip((path.mean, path.cov), dense.careful_path(lag), strict=True):
                close(a, b, tol)
            assert np.isfinite(path.std).all()
        exact = ranges_from_table(table, t)
        clear = np.abs(exact["peak"] / 1e-5 - 1) > 0.05  # of the floor, where the ranges jump
        for name in ("objective", "approximate"):
            close(getattr(found["stream"], name)[clear], exact[name][clear], tol)
            for ranges in found["ranges"]:
                error = np.abs(getattr(ranges, name) - exact[name])
                assert (error <= ranges.error_bound + tol)[clear].all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*too coarse")
def test_causes_that_float32_cannot_tell_apart_warn():
    # The seventh cause has 6e-8 of its variance to itself, and that fixes the hidden one.
    model, record, question = singular_problem(5, noises=7, rank=0, **SHAPES["large"])
    t, values = np.asarray(record.t), record.values
    with jax.enable_x64(False), pytest.warns(UserWarning, match="nearly determine each other"):
        model, values, question["prior"] = in_float32((model, values, question["prior"]))
        aj.aci(model, aj.Record(t, values), **question)


def shared_swell(variance, through, *, apart=False):
    """a and b share a noise of this variance, and x sees their difference, perhaps `through` w.
    If `apart`, the variable a is that difference."""
    A = np.diag([-0.1, -0.1, -1.0, 0.0])
    A[2 if through else 3, :2], A[3, 2] = [0.3, -0.3], through
    sigma = np.diag([0.45, 0.45, 0.1, 1.0, 0.0])[:4]
    sigma[:2, 4] = 0.45 * variance**0.5
    cov = np.diag([1, 1, 0.1, 1.0])
    cov[:2, :2] += variance
    change = np.eye(4) - apart * np.outer(*np.eye(4)[:2])
    model = aj.models.Linear(change @ A @ np.linalg.inv(change), change @ sigma, list("abwx"))
    x = np.cumsum(0.1 * np.random.default_rng(0).normal(size=1000))
    prior = aj.Gaussian(np.zeros(4), change @ cov @ change.T)
    question = dict(cause=["a", "b"], hidden="w", effect="x", prior=prior)
    return model, aj.Record(np.arange(1000) / 100, {"x": x}), question


@pytest.mark.slow
@pytest.mark.parametrize("through", [False, True])
@pytest.mark.parametrize("way", ["fine", "sampled", "stream"])
@pytest.mark.filterwarnings("ignore:.*nearly determine each other")
def test_a_difference_that_float32_cannot_resolve_warns(through, way):
    def ask(variance, **form):
        model, record, question = shared_swell(variance, through, **form)
        if way == "stream":
            return streamed(model, record, 50, **question).value
        model = aj.Sampled(model) if way == "sampled" else model
        return np.asarray(aj.aci(model, record, **question).value)

    mild, severe = ask(30), ask(1e5)
    with jax.enable_x64(False):
        assert relative_l2(ask(30), mild) < 3e-3
        with pytest.warns(UserWarning, match="so much better known"):
            assert relative_l2(ask(1e5), severe) > 0.01
        assert relative_l2(ask(1e5, apart=True), severe) < 3e-3


def test_a_cause_that_is_known_exactly_has_no_aci():
    A = [[-1, 1, 1], [0, -0.5, 0], [0, 1, -1]]
    model = aj.models.Linear(A, [0.5, 0, 0.5], ("x", "a", "b"))
    record = aj.simulate(model, t1=2, dt=0.02, key=jax.random.key(0), z0=[0, 3, 0])
    prior = aj.Gaussian([3, 0], [0, 1])
    known = aj.aci(model, record, cause="a", hidden="b", effect="x", prior=prior)
    assert not (known.value.any() or known.signal.any() or aj.cir(known).objective.any())
    close(known.smoother.mean[:, 0], record["a"])


def test_a_state_that_decays_to_a_certain_value_far_from_zero():
    # Smoother less filter is then far below the rounding of either mean.
    class Settling(aj.Model):
        variables = ("x", "y")

        def drift(self, t, z):
            return jnp.array([z[1] - 7, 7 - z[1]])

        def diffusion(self, t, z):
            return jnp.array([0.3, 0])

    h, pull = 0.02, 0.98 ** np.arange(4000)
    dx = pull * h + 0.3 * h**0.5 * np.random.default_rng(0).normal(size=4000)
    record = aj.Record(h * np.arange(4001), {"x": np.r_[0, np.cumsum(dx)]})
    result = aj.aci(Settling(), record, cause="y", effect="x", prior=aj.Gaussian(7, 1))
    # It is a regression on y's first value.
    variances = 1 / np.r_[1, 1 + np.cumsum(pull**2) * h / 0.09]
    means, ratio = variances * np.r_[0, np.cumsum(pull * dx)] / 0.09, variances[-1] / variances
    expected = ((means[-1] - means) ** 2 / variances + ratio - 1 - np.log(ratio)) / 2
    close(result.value, expected)
    close(result.signal + result.dispersion, expected)
    close(aj.cir(result).peak[2000:], 0)


@pytest.mark.parametrize(
    "shape",
    [dict(l=2, k=1), dict(l=3, k=4, causes=2), dict(l=8, k=2, causes=7)],
    ids=str,
)
@pytest.mark.slow
@pytest.mark.core
def test_a_vague_prior_matches_dense_conditioning(shape):
    model, record, question = random_problem(0, samples=120, **shape)
    # Rounding a variance leaves an error of 1e-16 times it in all the others.
    for variance, tol in ((1e5, 1e-7), (1e12, 5e-3)):
        question["prior"] = aj.Gaussian(np.ones(shape["l"]), variance)
        dense, found = Dense(model, record, **question), answers(model, record, question)
        table = dense.careful_table()
        close(found["table"], table, tol)
        for value in (found["value"], found["parts"], found["stream"].value):
            close(value, table[:, 0], tol)
        for path in (found["paths"][-1], found["stream"].smoother):
            for a, b in zip((path.mean, path.cov), dense.careful_path(120), strict=True):
                close(a, b, tol)
        for ranges in (found["ranges"][-1], found["stream"]):
            close(ranges.objective, ranges_from_table(table, record.t)["objective"], 20 * tol)


@pytest.mark.slow
@pytest.mark.core
@pytest.mark.filterwarnings("ignore:.*too coarse", "ignore:The relative entropy")
@pytest.mark.parametrize("k", [2, 7])
def test_aci_on_the_whole_of_a_large_state_matches_dense_conditioning(k):
    for seed, (noises, rank, variance) in enumerate(
        [(7, 7, None), (0, 7, None), (1, 0, None), (3, 1, None), (0, 0, None)]
        + [(7, 7, 10.0**power) for power in (2, 4, 5, 6)]
    ):
        model, record, question = singular_problem(
            seed, l=7, causes=7, k=k, noises=noises, rank=rank, samples=60
        )
        if variance:
            question["prior"] = aj.Gaussian(np.ones(7), variance)
        expected = Dense(model, record, **question).careful_table()[:, 0]
        close(aj.aci(model, record, **question).value, expected, 1e-7)


def decimal_likelihood(A, sigma, t, x):
    """A plain filter in 200 digits, from a standard prior, for the last variables of a model."""
    exact = np.vectorize(lambda number: decimal.Decimal(float(number)), otypes=[object])
    (A, sigma, t, x), l, total = map(exact, (A, sigma, t, x)), len(A) - x.shape[1], 0
    mean, cov = exact(np.zeros(l)), exact(np.eye(l))
    with decimal.localcontext(prec=200):
        for dt, start, end in zip(np.diff(t), x[:-1], x[1:], strict=True):
            F = exact(np.eye(len(A))) + A * dt
            mean, cov = F @ np.r_[mean, start], F[:, :l] @ cov @ F[:, :l].T + np.diag(sigma**2 * dt)
            for i, value in enumerate(end, l):
                surprise, gain = value - mean[i], cov[i] / cov[i, i]
                total += surprise**2 / cov[i, i] + cov[i, i].ln()
                mean, cov = mean + gain * surprise, cov - np.outer(gain, cov[i])
            mean, cov = mean[:l], (cov + cov.T)[:l, :l] / 2
    return -(float(total) + x[1:].size * np.log(2 * np.pi)) / 2


@pytest.mark.core
@pytest.mark.filterwarnings("ignore:.*too coarse")
@pytest.mark.parametrize(
    ("l", "k", "rate", "sharpness"),
    [(1, 1, 1e13, 1e13), (1, 3, 1e11, 1e13), slow(2, 3, 1e4, 1e11), slow(3, 2, 1e4, 1e7)],
)
def test_the_likelihood_does_not_cancel_under_a_vague_filter(l, k, rate, sharpness):
    # A fit that strays to such a model must not find it likely.
    rng, names = np.random.default_rng(0), [f"z{i}" for i in range(l + k)]
    t, x = np.arange(40) / 64, np.cumsum(0.1 * rng.normal(size=(40, k)), 0)
    record = aj.Record(t, dict(zip(names[l:], x.T, strict=True)))
    A, ones = 0.5 * rng.normal(size=(l + k, l + k)) - np.eye(l + k), np.ones(l + k)
    stiff = A - np.diag(np.r_[rate, 0 * ones[1:]])
    for drift, sigma in (stiff, ones), (A, np.r_[ones[:l], ones[l:] / sharpness]):
        model, prior = aj.models.Linear(drift, sigma, names), aj.Gaussian(np.zeros(l), 1)
        found = aj.log_likelihood(model, record, hidden=names[:l], prior=prior)
        close(found, decimal_likelihood(drift, sigma, t, x))


def test_a_prior_too_vague_for_the_precision_is_refused():
    model, record, question = random_problem(0, samples=120, l=2, k=1)
    with pytest.raises(ValueError, match="so vague.*tighter prior"):
        aj.aci(model, record, **question | {"prior": aj.Gaussian(np.ones(2), 1e18)})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*too coarse")
@pytest.mark.parametrize("variance", [0.0, 1e5], ids=["known", "vague"])
def test_derivatives_from_a_known_or_vague_start(variance):
    model, record, question = singular_problem(0, l=2, causes=1, noises=1, rank=0, k=3, samples=30)
    ask = question | {"prior": aj.Gaussian(np.ones(2), variance)}
    # With no coupling to y1, J is singular, and its root has no derivative.
    A = model.A.at[2:, 1].set(0)

    def summary(A):
        changed = aj.models.Linear(A, model.sigma, model.variables)
        result = aj.aci(changed, record, **ask)
        likelihood = aj.log_likelihood(changed, record, hidden=["y0", "y1"], prior=ask["prior"])
        return jnp.array(
            [result.value.sum(), aj.cir(result, max_lag=9).objective.sum(), likelihood]
        )

    agree(summary, A)


@pytest.mark.parametrize(
    "method",
    [aj.KalmanBucy(), aj.Ensemble(9, jax.random.key(0)), aj.Grid(-3, 3, 101)],
    ids=["bucy", "ensemble", "grid"],
)
def test_the_other_methods_refuse_a_known_start(method):
    record = aj.Record(np.arange(9) / 100, {"x": np.ones(9)})
    with pytest.raises(ValueError, match=r"certain in some direction.*Use `Kalman\(\)`"):
        aj.aci(
            aj.models.Dyad(), record, cause="y", effect="x", prior=aj.Gaussian(0, 0), method=method
        )


@pytest.mark.slow
def test_the_other_methods_do_not_return_rounding_for_noiseless_boxes():
    A = [[-0.5, 1, 0], [0, -0.6, 0.5], [0, 0.5, -0.6]]
    model, ask = (
        aj.models.Linear(A, [0.3, 0, 0], ("x", "a", "b")),
        dict(cause="a", hidden="b", effect="x"),
    )
    t = np.arange(600) / 20
    for method in (aj.KalmanBucy(), aj.Ensemble(9, jax.random.key(0))):
        with pytest.raises(ValueError, match="certain in some direction"):
            aj.aci(model, aj.Record(t, {"x": np.sin(t)}), **ask, method=method)
    with pytest.warns(UserWarning, match="no noise.*magnify"):
        aj.aci(model, aj.Record(t / 5, {"x": np.sin(t)}), **ask, method=aj.KalmanBucy())
