"""A user's own methods and posteriors, written with public names only."""

import re
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import acijax as aj

from ..oracles import Dense, close, random_problem, ranges_from_table
from ..sampled_oracle import Affine, Seasonal, sampled_problem

PAGE = Path(__file__).parents[2] / "docs/extending.md"
EXAMPLE = re.search(r"```python\n(.*?)```", PAGE.read_text("utf-8"), re.S)[1]


@pytest.fixture(scope="module")
def extended():
    names = {"__name__": __name__}
    exec(EXAMPLE[: EXAMPLE.index("\nmodel = ")], names)
    return names["Extended"]()


def test_the_manuals_example_is_short_and_public():
    assert len(EXAMPLE.splitlines()) < 60 and not re.search(r"\._\w", EXAMPLE)


def test_it_matches_dense_conditioning_and_its_result_is_saved_whole(extended, tmp_path):
    model, record, question = random_problem(0, l=2, k=2, causes=1)
    result = aj.aci(model, record, **question, method=extended)
    table = Dense(model, record, **question).table()
    close(result.value, table[:, 0])
    result.save(tmp_path / "own.csv")
    loaded = aj.load_result(tmp_path / "own.csv")
    assert "Extended" in repr(loaded)
    for each in (result, loaded):
        close(aj.cir(each, rtol=0).objective, ranges_from_table(table, record.t)["objective"])


@pytest.mark.parametrize(
    "shape", [dict(kind=Affine), dict(kind=Seasonal, noisy=0, averaged=0, gaps=0)], ids=str
)
@pytest.mark.slow
def test_it_takes_a_sampled_model_too(extended, shape):
    model, record, question = sampled_problem(1, **shape)
    own, exact = (aj.aci(model, record, **question, method=x) for x in (extended, aj.Kalman()))
    close(own.value, exact.value, 1e-8)
    close(own.smoother.cov, exact.smoother.cov, 1e-8)
    close(aj.cir(own, rtol=0).objective, aj.cir(exact, rtol=0).objective, 1e-7)


class Table(aj.AbstractPosterior):
    filter: aj.Gaussian
    smoother: aj.Gaussian
    value: jax.Array
    table: jax.Array

    def lag_divergence(self, indices, max_lag):
        return self.table[indices, : max_lag + 1]


class Tabulated(aj.AbstractMethod):
    """Another method's posterior, of which it keeps only δ at each lag."""

    def posterior(self, problem):
        inner, checks = aj.Kalman().posterior(problem)
        samples = len(inner.value)
        table = inner.lag_divergence(jnp.arange(samples), samples - 1)
        return Table(inner.filter, inner.smoother, inner.value, table), checks


@pytest.mark.parametrize("options", [{}, dict(max_lag=9, every=3)], ids=str)
def test_a_posterior_with_only_its_lags_has_ranges_and_files(options, tmp_path):
    model, record, question = random_problem(0, l=1, samples=40)
    dense, result = (
        Dense(model, record, **question),
        aj.aci(model, record, **question, method=Tabulated()),
    )
    ranges = aj.cir(result, thresholds=[1e-3], **options)
    table = dense.table()[:, : options.get("max_lag", 40) + 1]
    for name, expected in ranges_from_table(table, record.t, [1e-3]).items():
        close(getattr(ranges, name), expected[:: options.get("every", 1)])
    close(result.signal, [dense.parts(j, j)[0] for j in range(40)])
    assert ranges.censored[-1] and (ranges.error_bound[0] > 0) == bool(options)

    result.save(path := tmp_path / "own.nc", ranges=ranges)
    close(aj.load_result(path).smoother.cov, result.smoother.cov)
    close(aj.load_result(path, ranges=True).objective, ranges.objective)
    with pytest.raises(ValueError, match="loaded from a file.*save the result of `cir`"):
        aj.cir(aj.load_result(path))
    with pytest.raises(ValueError, match="`lagged_smoother` needs more than the posterior Table"):
        aj.lagged_smoother(result, 3)
    with pytest.raises(ValueError, match="`backward_cir` needs.*from_gains"):
        aj.backward_cir(result)


def test_checks_pass_through_with_the_users_names():
    model, record = aj.models.Dyad(), aj.Record([0, 0.001], {"y": [1, 1]})
    with pytest.raises(ValueError, match="The drift of 'y' is not affine in 'x' at sample 0"):
        aj.aci(model, record, cause="x", effect="y", method=Tabulated())
    with pytest.raises(ValueError, match=r"Tabulated has no `log_likelihood\(problem\)`"):
        aj.log_likelihood(model, record, hidden="x", method=Tabulated())


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda x: x, r"return answer, \[\]"),
        (lambda x: (x.filter, []), "must give an `AbstractPosterior`, not a Gaussian"),
        (
            lambda x: (Table(x.filter, x.smoother, x.value[1:], None), []),
            r"`value` of shape \(2,\)",
        ),
    ],
)
def test_a_malformed_answer_is_named(answer, message):
    class Careless(aj.AbstractMethod):
        def posterior(self, problem):
            return answer(aj.Kalman().posterior(problem)[0])

    record = aj.Record([0, 0.001], {"x": [1, 1]})
    with pytest.raises(ValueError, match=message):
        aj.aci(aj.models.Dyad(), record, cause="y", effect="x", method=Careless())


class Bootstrap(aj.AbstractMethod):
    """A particle filter's likelihood."""

    size: int = eqx.field(static=True)

    def posterior(self, problem):
        return aj.Kalman().posterior(problem)

    def log_likelihood(self, problem):
        def advance(particles, inputs):
            step, key = inputs
            keys = jax.random.split(key, self.size + 1)
            moved = jax.vmap(problem.sample, (None, 0, 0))(step, particles, keys[1:])
            weights = jax.vmap(problem.log_density, (None, 0, 0))(step, particles, moved)
            chosen = jax.random.choice(keys[0], self.size, (self.size,), p=jax.nn.softmax(weights))
            return moved[chosen], jax.nn.logsumexp(weights) - np.log(self.size)

        keys = jax.random.split(jax.random.key(0), len(problem.steps.t) + 1)
        start = jax.random.multivariate_normal(
            keys[0], problem.prior.mean, problem.prior.cov, (self.size,)
        )
        return jax.lax.scan(advance, start, (problem.steps, keys[1:]))[1], []


@pytest.mark.slow
@pytest.mark.parametrize("kind", [None, Affine, Seasonal])
def test_draws_and_densities_give_the_exact_likelihood(kind, optimised):
    if kind is None:
        model, record, question = random_problem(0, l=2, k=2, others=0, samples=15)
    else:
        model, record, question = sampled_problem(0, k=1, averaged=0, kind=kind, samples=6)
    ask = dict(hidden=question["cause"] + question["hidden"], prior=question["prior"])
    found = aj.log_likelihood(model, record, **ask, method=Bootstrap(20_000))
    assert abs(found - aj.log_likelihood(model, record, **ask)) < 0.08


def test_a_sample_with_no_density_is_refused():
    model, record, question = sampled_problem(0, noisy=1)
    with pytest.raises(ValueError, match="only if every observed series.*`noise`"):
        aj.log_likelihood(model, record, hidden=["y0", "y1"], method=Bootstrap(4))


class Wrapper(aj.AbstractMethod):
    inner: aj.AbstractMethod

    def posterior(self, problem):
        return self.inner.posterior(problem)


def test_a_wrapped_method_refuses_what_it_would_refuse_alone():
    model, record, question = random_problem(0, l=2)
    with pytest.raises(ValueError, match="handles one unobserved variable"):
        aj.aci(model, record, **question, method=Wrapper(aj.Grid(-3.0, 3.0, 31)))
    with pytest.raises(ValueError, match="`linearize_at` has no meaning"):
        aj.aci(aj.Sampled(model), record, **question, method=Wrapper(aj.Kalman(linearize_at=0.0)))


@pytest.mark.slow
def test_a_network_keeps_the_models_order_for_a_users_method():
    model = aj.models.Linear([[-1, 1, 0], [0, -1, 1], [1, 0, -2]], 1.0, ("a", "b", "c"))
    record = aj.simulate(model, t1=1.0, dt=0.01, key=jax.random.key(0))
    taper = np.array([[1, 0.9, 0.2], [0.9, 1, 0.5], [0.2, 0.5, 1]])
    method = aj.Ensemble(20, jax.random.key(1), localization=taper)
    links = aj.network(model, record, method=Wrapper(method)).links
    close(links["b", "a"], aj.aci(model, record, cause="b", effect="a", method=method).value)


def test_a_coarse_record_is_warned_of(extended):
    record = aj.Record([0, 1, 2], {"x": [1, 1.1, 1]})
    with pytest.warns(UserWarning, match="too coarse"):
        aj.aci(aj.models.Dyad(), record, cause="y", effect="x", method=extended)


def test_a_subclass_of_kalman_may_return_a_posterior_of_its_own():
    class Moments(aj.AbstractPosterior):
        filter: aj.Gaussian
        smoother: aj.Gaussian
        value: jax.Array

    class Brief(aj.Kalman):
        def posterior(self, problem):
            whole, checks = super().posterior(problem)
            return Moments(whole.filter, whole.smoother, whole.value), checks

    model, record, question = random_problem(0, l=1, samples=40)
    exact = Dense(model, record, **question).table()[:, 0]
    close(aj.aci(model, record, **question, method=Brief()).value, exact)
