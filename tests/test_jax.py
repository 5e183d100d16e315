"""Manners towards JAX: imports, recompilation, chunks and other platforms."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import acijax as aj
from acijax._execution import chunks, padding, plan

from .oracles import close, random_problem, slow


def test_importing_changes_nothing_and_loads_no_heavy_library():
    code = """
import os, sys, jax
before = dict(jax.config.values), dict(os.environ)
import acijax
assert before[1] == os.environ
assert all(jax.config.values[name] == value for name, value in before[0].items())
assert not {"pandas", "xarray", "matplotlib", "diffrax", "optax"} & set(sys.modules)
assert not jax._src.xla_bridge.backends_are_initialized()
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_new_values_never_recompile(caplog):
    def analyse(gamma, seed, t0, variance):
        model = aj.models.Dyad(gamma=gamma)
        record = aj.simulate(model, t0=t0, t1=t0 + 0.25, dt=1e-3, key=jax.random.key(seed))
        result = aj.aci(model, record, cause="y", effect="x", prior=aj.Gaussian(0, variance))
        aj.cir(result, rtol=variance * 1e-6)
        aj.lagged_smoother(result, seed + 1)

    def compilations(*arguments):
        caplog.clear()
        with jax.log_compiles():
            analyse(*arguments)
        return sum("Compiling" in line for line in caplog.messages)

    assert compilations(2.0, 0, 0.0, 1.0) > 0
    assert compilations(3, 1, 5, 2) == compilations(np.float32(1.5), 2, 1.0, 0.5) == 0


@pytest.mark.parametrize("committed", [False, True])
@pytest.mark.slow
def test_new_lengths_seldom_recompile(committed, dyad, caplog):
    model, whole, _ = dyad
    for i, length in enumerate((8200, 9001, 11_111)):
        record = aj.Record(np.asarray(whole.t)[:length], {"x": np.asarray(whole["x"])[:length]})
        record = jax.device_put(record, jax.devices()[0]) if committed else record
        caplog.clear()
        with jax.log_compiles():
            result = aj.aci(model, record, cause="y", effect="x")
            found = result, result.expected, aj.cir(result).objective
        assert {len(x) for x in jax.tree.leaves(found) if x.ndim} == {length}
        assert i == 0 or not any("Compiling" in line for line in caplog.messages)
    assert len({plan.padded_length(n, 3) for n in range(22_500, 39_001, 1500)}) == 4


def gappy_means():
    model = aj.Sampled(aj.models.PredatorPrey(), noise={"x": 0.1}, averaged="x")
    record = aj.simulate(model, t1=7.0, dt=0.1, key=jax.random.key(0))
    values = {"x": record["x"].at[np.array([5, 6, 69])].set(np.nan)}
    return model, aj.Record(record.t, values), {"cause": ["y"], "hidden": [], "effect": ["x"]}


@pytest.mark.parametrize(
    ("build", "method"),
    [
        (lambda: random_problem(1, l=1, samples=150), aj.Kalman()),
        slow(lambda: random_problem(1, l=2, causes=1, samples=150), aj.KalmanBucy()),
        slow(lambda: random_problem(1, l=8, causes=1, samples=150), aj.Kalman()),
        slow(gappy_means, aj.Kalman()),
    ],
)
def test_padding_changes_no_number(build, method, monkeypatch):
    model, record, question = build()

    def answers():
        result = aj.aci(model, record, **question, method=method)
        return result, aj.cir(result, thresholds=[1e-3], rtol=1e-2, max_lag=65)

    assert plan.padded_length(len(record.t), 8) > len(record.t)
    padded = answers()
    monkeypatch.setattr(plan, "_MOST_TO_PAD", 0)
    jax.tree.map(lambda a, b: close(a * 1.0, b * 1.0, 1e-12), padded, answers())


@pytest.mark.parametrize(("l", "samples"), [(2, 16_500), (13, 1601)])
@pytest.mark.slow
@pytest.mark.core
def test_chunks_give_the_answer_of_one_pass(l, samples, monkeypatch):
    model, record, question = random_problem(0, l=l, causes=1, samples=samples)
    question["prior"] = aj.Gaussian(np.zeros(l), 1e5)  # so that R - R Λ R cancels at first
    chunked = aj.aci(model, record, **question)
    monkeypatch.setattr(chunks, "_chunked", lambda *args, **_: chunks._whole(*args))
    whole = aj.aci(model, record, **question, method=aj.Kalman(parallel=False), throw=False)
    for a, b in zip(jax.tree.leaves(chunked), jax.tree.leaves(whole), strict=True):
        close(a, b, 1e-8)


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """Switches to the schedules that are meant for a GPU, whatever device runs them."""

    def switch():
        monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
        jax.clear_caches()

    yield switch
    jax.clear_caches()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("l", "variance"), [pytest.param(1, 1, marks=pytest.mark.core), (2, 1e6), (7, 0)]
)
def test_the_branches_for_a_gpu_give_the_same_numbers(l, variance, as_on_a_gpu, caplog):
    model, record, question = random_problem(0, l=l, causes=1, samples=1031)
    question["prior"] = aj.Gaussian(np.ones(l), variance)

    def likelihood(model):
        hidden = question["cause"] + question["hidden"]
        return aj.log_likelihood(model, record, hidden=hidden, given="z0", prior=question["prior"])

    def answers():
        result = aj.aci(model, record, **question)
        slopes = jax.grad(likelihood)(model) if l == 1 else likelihood(model)
        swept = aj.sweep(jnp.cumsum, np.arange(600.0).reshape(200, 3))
        return result.value, result.smoother, aj.cir(result, rtol=1e-10).objective, slopes, swept

    expected = answers()
    as_on_a_gpu()
    with caplog.at_level("DEBUG", "acijax"):
        jax.tree.map(lambda a, b: close(a, b, 1e-8), answers(), expected)
    assert "schedule='associative'" in caplog.text and "platform='cpu'" not in caplog.text


@pytest.mark.slow
def test_the_memory_of_cir_is_linear_on_a_gpu(dyad, as_on_a_gpu):
    def buffers(copies):
        result = jax.tree.map(lambda x: np.concatenate([x] * copies) if x.ndim else x, dyad[2])
        return jax.jit(aj.cir).lower(result).compile().memory_analysis().temp_size_in_bytes

    as_on_a_gpu()
    assert buffers(5) < 5.5 * buffers(1)


@pytest.mark.slow
@pytest.mark.parametrize("l", [1, 2])
def test_values_and_gradients_lower_for_cuda(l, as_on_a_gpu):
    model, record, question = random_problem(0, l=l, samples=1031)
    if l > 1:
        as_on_a_gpu()

    def summary(model):
        result = aj.aci(model, record, **question, throw=False)
        return result.value.mean() + jnp.mean(aj.cir(result, max_lag=200).objective)

    exported = jax.export.export(jax.jit(jax.value_and_grad(summary)), platforms=["cuda"])(model)
    assert exported.platforms == ("cuda",)
    assert "custom_call" not in exported.mlir_module()


@pytest.mark.slow
def test_a_model_may_close_over_a_tracer():
    t = 0.02 * np.arange(20)
    record = aj.Record(t, {"x": np.sin(3 * t)})

    def total(pull):
        class Closed(aj.Model):
            variables = ("x", "a", "b")

            def drift(self, t, z):
                return pull * jnp.roll(z, -1) - z

            def diffusion(self, t, z):
                return jnp.full(3, 0.5)

        return aj.aci(Closed(), record, cause="a", hidden="b", effect="x").value.sum()

    below, above = jax.vmap(total)(0.5 + np.array([-1e-5, 1e-5]))
    close(jax.grad(total)(0.5), (above - below) / 2e-5, 1e-6)
    close(total(0.5), (above + below) / 2, 1e-8)


def test_a_finished_result_prints_the_same_within_a_trace(dyad):
    _, record, result = dyad
    links = aj.Network(result.t, {("y", "x"): result.value}, ("x", "y"), (), record._frame, {}, {})
    inside = []
    jax.eval_shape(lambda: inside.extend(map(repr, (record, result, links))))
    assert inside == [repr(x) for x in (record, result, links)]


def test_cutting_and_padding_keep_late_times_exact_in_float32():
    t = 1.7e9 + np.arange(10.0)
    with jax.enable_x64(False):
        cut, series = padding.trimmed((t, jnp.arange(10.0)), 9, 4)
        assert cut.tolist() == t[:9:4].tolist() and series.tolist() == [0, 4, 8]
        assert padding.padded(t, 12).tolist() == [*t, t[-1], t[-1]]


@pytest.mark.slow
@pytest.mark.parametrize(("l", "causes"), [(2, 1), (7, 7)])
def test_the_gradient_of_a_batch_is_that_of_its_members(l, causes, monkeypatch):
    """As many members as samples, so that taking one axis for the other would not raise."""
    model, record, question = random_problem(0, l=l, causes=causes, samples=9)
    monkeypatch.setattr(plan, "_chunk", lambda *_: 3)
    scales, weights = np.linspace(0.5, 1.5, 9), np.arange(9.0)

    def member(scale):
        prior = aj.Gaussian(question["prior"].mean, scale * question["prior"].cov)
        return aj.aci(model, record, **question | {"prior": prior}).value @ weights

    together = jax.grad(lambda x: jax.vmap(member)(x).sum())(scales)
    values = jax.jit(jax.vmap(member))
    close(together, (values(scales + 1e-6) - values(scales - 1e-6)) / 2e-6, 1e-6)
