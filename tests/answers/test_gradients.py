"""Derivatives against central differences."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import acijax as aj
from acijax._posteriors.ranges.totals import Totals

from ..oracles import agree, close, random_problem, slow


@pytest.mark.parametrize(
    ("l", "method", "reverse"),
    [
        (1, aj.Kalman(), True),
        slow(1, aj.KalmanBucy(), True),
        slow(3, aj.Kalman(), True),
        slow(3, aj.KalmanBucy(), False),
        slow(1, aj.Kalman(), False),
    ],
)
def test_derivatives_in_parameters_prior_and_data(l, method, reverse):
    model, record, question = random_problem(2, l=l, shared=l == 1, samples=90)
    prior = question.pop("prior")

    def summaries(point):
        model, mean, root, values = point
        prior = aj.Gaussian(mean, root @ root.T)
        result = aj.aci(model, aj.Record(record.t, values), **question, prior=prior, method=method)
        ranges = aj.cir(result, rtol=1e-12, max_lag=70 if reverse else None)
        parts = (
            jnp.array([result.value, 2 * result.signal, 3 * result.dispersion]),
            result.smoother.mean + result.filter.cov[:, 0],
            aj.lag_divergence(result, [0, 40, 89], max_lag=20),
            ranges.objective + 2 * ranges.approximate,
        )
        return sum(part.mean() for part in parts)

    agree(summaries, (model, prior.mean, np.linalg.cholesky(prior.cov), record.values), reverse)


@pytest.mark.slow
@pytest.mark.parametrize("l", [1, 2])
def test_second_derivatives(l):
    model, record, question = random_problem(2, l=l, k=2, others=0, causes=1, samples=70)

    def summary(point):
        changed = eqx.tree_at(lambda m: (m.weights, m.noise), model, point)
        result = aj.aci(changed, record, **question)
        ranges = aj.cir(result, rtol=1e-12, max_lag=40)
        ask = dict(hidden=question["cause"] + question["hidden"], prior=question["prior"])
        parts = result.value, ranges.objective, ranges.approximate
        return sum(x.mean() for x in parts) + aj.log_likelihood(changed, record, **ask) / 70

    gradient = jax.grad(summary)
    agree(lambda point: ravel_pytree(gradient(point))[0], (model.weights, model.noise), False)


@pytest.mark.slow
def test_derivatives_through_simulation_under_vmap():
    def mean_aci(gamma):
        model = aj.models.Dyad(gamma=gamma)
        record = aj.simulate(model, t1=0.5, dt=1e-3, key=jax.random.key(0))
        return aj.aci(model, record, cause="y", effect="x").value.mean()

    values, slopes = jax.vmap(jax.value_and_grad(mean_aci))(2 + jnp.array([-1e-5, 0, 1e-5]))
    assert float(slopes[1]) == pytest.approx(float(values[2] - values[0]) / 2e-5, rel=1e-6)


@pytest.mark.slow
def test_derivatives_of_a_large_model_in_chunks():
    model, record, question = random_problem(0, l=13, causes=1, samples=1601)
    ask = dict(hidden=question["cause"] + question["hidden"], given="z0", prior=question["prior"])
    agree(lambda model: aj.log_likelihood(model, record, **ask), model)


@pytest.mark.slow
def test_gradients_are_finite_at_the_awkward_points():
    # I sits on its bounds, and u has no link to T_E, so its peak is under the floor.
    model = aj.models.ENSO()
    record = aj.simulate(model, t1=0.3, dt=0.005, key=jax.random.key(0))
    record = aj.Record(record.t, record.values | {"I": np.resize([0.0, 4.0, 2.0, 4.5], 61)})

    def loss(point):
        result = aj.aci(*point, cause="u", effect="T_E")
        path = aj.simulate(point[0], t1=0.1, dt=0.005, key=jax.random.key(0), z0=np.zeros(6))
        return result.value.sum() + aj.cir(result, max_lag=20).objective.sum() + path["I"].sum()

    gradient = eqx.filter_jit(eqx.filter_grad(loss))((model, record))
    assert np.isfinite(ravel_pytree(gradient)[0]).all()
    close(gradient[0].gamma_E, 0, 0)
    assert gradient[0].m > 0


def test_reverse_mode_through_cir_asks_for_max_lag(dyad):
    record = jax.tree.map(lambda x: x[:100], dyad[1])

    def loss(model):
        return aj.cir(aj.aci(model, record, cause="y", effect="x")).objective.mean()

    with pytest.raises(RuntimeError, match="needs `max_lag`"):
        jax.eval_shape(jax.grad(loss), dyad[0])


@pytest.mark.parametrize("columns", [1, 5, slow(32)])
def test_derivatives_of_a_running_maximum_over_uneven_steps(columns):
    rng, thresholds = np.random.default_rng(0), jnp.array([0.5, 1.5])
    delta, w = rng.normal(size=(columns, 3, 8)), rng.exponential(size=(columns, 3, 1))
    delta[:, 0] = np.sort(delta[:, 0], 0)[::-1]  # a rise at every column
    # The largest of these peaks are never passed.
    before = Totals(*rng.normal(0, 3, (3, 3, 8)), rng.normal(size=(2, 3, 8)))

    def defined(before, delta, w):
        peaks = jnp.stack([jnp.maximum(before.peak, delta[n:].max(0)) for n in range(columns)])
        above = (w * (peaks > thresholds[:, None, None, None])).sum(1)
        gains = (w * peaks).sum(0), (w * delta).sum(0), above
        return peaks[0], *(x + gain for x, gain in zip(before[1:], gains, strict=True))

    def derivatives(absorb):
        def loss(*point):
            return jnp.sin(ravel_pytree(absorb(*point))[0]).sum()

        point = before, delta, w
        _, second = jax.jvp(jax.grad(loss, (0, 1, 2)), point, point)
        alone = [jax.grad(loss, i)(*point) for i in range(3)]
        return ravel_pytree((jax.jvp(absorb, point, point)[1], alone, second))[0]

    found, expected = (
        jax.jit(derivatives, static_argnums=0)(absorb)
        for absorb in (lambda *point: Totals.absorb(*point, thresholds), defined)
    )
    close(found, expected, 1e-10)
