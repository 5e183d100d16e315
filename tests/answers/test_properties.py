"""Theorems and invariances, on seeded random models."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import acijax as aj

from ..oracles import close, random_problem, relative_l2

seeded = settings(max_examples=12, deadline=None, derandomize=True, database=None)
seeds = st.integers(0, 2**31)
SHAPE = dict(l=2, k=1, causes=1, samples=400)


def white(seed, names, samples=200):
    rng = np.random.default_rng(seed)
    paths = {name: np.cumsum(0.1 * rng.normal(size=samples)) for name in names}
    return aj.Record(0.01 * np.arange(samples), paths)


@seeded
@given(seeds)
def test_no_link_gives_no_causality(seed):
    rng = np.random.default_rng(seed)
    A, sigma = rng.normal(size=(3, 3)) - np.eye(3), rng.normal(size=(3, 3))
    A[0, 1:] = sigma[0, 1:] = sigma[1:, 0] = 0
    model = aj.models.Linear(A, sigma, ("x", "a", "b"))
    result = aj.aci(model, white(seed, "x"), cause=["a", "b"], effect="x")
    assert not result.value.any()
    assert not result.dispersion.any()


@seeded
@given(seeds)
def test_a_mediated_link_gives_no_conditional_causality(seed):
    forward, onward, back = np.random.default_rng(seed).uniform(0.5, 2, 3)
    A = [[-1, 0, back], [forward, -1, 0], [0, onward, -1]]
    model, record = aj.models.Linear(A, 1.0, ("y", "B", "A")), white(seed, "AB")
    direct = aj.aci(model, record, cause="y", effect="A")
    ranges = aj.cir(direct)
    assert not direct.value.any()
    assert not (ranges.objective.any() or ranges.error_bound.any() or ranges.censored.any())
    assert aj.aci(model, record, cause="y", effect="A", hidden="B").value.max() > 1e-5


@seeded
@given(seeds)
@pytest.mark.slow
def test_the_orderings_hold(seed):
    model, record, question = random_problem(seed, **SHAPE)
    result = aj.aci(model, record, **question)
    ranges = aj.cir(result)
    assert (result.signal >= 0).all() and (result.dispersion >= 0).all()
    close(aj.lag_divergence(result, range(400), max_lag=0)[:, 0], result.value, 1e-12)
    assert (ranges.approximate >= 0).all()
    assert (ranges.approximate <= ranges.objective * (1 + 1e-12)).all()
    assert (ranges.objective <= (record.t[-1] - record.t) * (1 + 1e-12)).all()


class Relabelled(aj.Model):
    """A model with its variables reversed and in other units."""

    inner: aj.Model
    factors: jax.Array
    variables: tuple = eqx.field(static=True)

    def drift(self, t, z):
        return (self.factors * self.inner.drift(t, z[::-1] / self.factors))[::-1]

    def diffusion(self, t, z):
        noise = self.inner.diffusion(t, z[::-1] / self.factors)
        return (self.factors[:, None] * noise)[::-1]


@seeded
@given(seeds)
def test_units_and_order_change_nothing(seed):
    model, record, question = random_problem(seed, **SHAPE)
    factors = 10.0 ** np.random.default_rng(seed).uniform(-6, 6, len(model.variables))
    by_name = dict(zip(model.variables, factors, strict=True))
    scale, prior = np.array([by_name["y0"], by_name["y1"]]), question["prior"]
    other = aj.aci(
        Relabelled(model, jnp.asarray(factors), model.variables[::-1]),
        aj.Record(record.t, {k: v * by_name[k] for k, v in record.values.items()}),
        **question | {"prior": aj.Gaussian(prior.mean * scale, prior.cov * np.outer(scale, scale))},
    )
    result = aj.aci(model, record, **question)
    close(other.value, result.value)
    close(aj.cir(other).objective, aj.cir(result).objective, 1e-8)


@pytest.mark.parametrize("name", ["Dyad", "ENSO"])
@pytest.mark.slow
def test_float32_is_close_to_float64_even_at_late_times(name):
    build = getattr(aj.models, name)
    joint = dict(cause=["u", "h_W", "tau"], effect=["T_C", "T_E"])
    ask = joint if name == "ENSO" else dict(cause="y", effect="x")
    span = 15_000 + np.array([0, 4000 * build.step])
    path = aj.simulate(build(), t0=span[0], t1=span[1], dt=build.step, key=jax.random.key(0))
    t, values = jax.tree.map(np.asarray, (path.t, path.values))

    def analyse():
        result = aj.aci(build(), aj.Record(t, values), **ask)
        ranges = aj.cir(result)
        return [np.asarray(x) for x in (result.value, ranges.objective, ranges.approximate)]

    with jax.enable_x64(False):
        single = analyse()
    for found, expected in zip(single, analyse(), strict=True):
        assert found.dtype == np.float32
        assert relative_l2(found, expected) < 1e-3


def test_float32_survives_a_vague_prior(dyad):
    _, record, _ = dyad
    t, x = np.asarray(record.t), np.asarray(record["x"])

    def analyse():
        ask = dict(cause="y", effect="x", prior=aj.Gaussian(0, 1e12))
        return np.asarray(aj.aci(aj.models.Dyad(), aj.Record(t, {"x": x}), **ask).value)

    with jax.enable_x64(False):
        single = analyse()
    assert relative_l2(single, analyse()) < 1e-3
