"""The plan, the one road that every call takes, and the bound on compiled programs."""

import copy
import dataclasses
import gc
import pickle
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import acijax as aj
from acijax._execution import compiler, execute
from acijax._execution.plan import Plan, Sizes, Target, Tuning

from .oracles import Dense, close, random_problem, ranges_from_table, singular_problem, slow

KALMAN, EAGER = Tuning(closed_form=True), Target("cpu", "eager")


def sizes(state, causes=1, effects=2, samples=2000, parameter=1):
    return Sizes(samples, state, state, causes, effects, parameter)


@pytest.fixture
def platform(monkeypatch):
    def pretend(system="Linux", machine="x86_64", release="0.10.2"):
        monkeypatch.setattr(compiler.host, "system", lambda: system)
        monkeypatch.setattr(compiler.host, "machine", lambda: machine)
        monkeypatch.setattr(compiler, "_release", lambda: release)

    return pretend


def test_loops_are_fused_only_where_that_was_tested(platform):
    platform()
    assert Plan.choose(sizes(3), EAGER, KALMAN).schedule == "fused"
    for target in (Target("cpu", "traced"), Target("cpu", "fit"), Target("gpu", "eager")):
        assert Plan.choose(sizes(3), target, KALMAN).schedule != "fused"
    platform(release="0.12.2")
    assert Plan.choose(sizes(3), Target("cpu", "traced"), KALMAN).schedule == "fused"
    for other in ({"system": "Darwin"}, {"machine": "aarch64"}, {"release": "0.10.3"}):
        platform(**other)
        assert Plan.choose(sizes(3), EAGER, KALMAN).schedule == "lanes"


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (sizes(6, 6, 9), ["quick emitters"]),
        (sizes(7), ["quick emitters", "own products"]),
        (sizes(7, 7), ["own products"]),
        (sizes(7, 1, 29), []),
        (sizes(29), ["quick emitters"]),
        (sizes(7, parameter=69**2), ["quick emitters"]),  # whose drift is itself a large product
    ],
)
def test_options_go_only_to_programs_that_they_suit(problem, options, platform):
    platform()
    assert list(Plan.choose(problem, EAGER, KALMAN).options) == options
    assert not Plan.choose(problem, Target("cpu", "traced"), KALMAN).options
    assert Plan.choose(problem, EAGER, Tuning()).options == ()
    platform(release="0.13.0")
    assert not Plan.choose(problem, EAGER, KALMAN).options


def test_the_plan_follows_the_device_that_the_work_runs_on(monkeypatch, caplog):
    cpu, record = jax.devices()[0], aj.Record([0, 0.001], {"x": [1.0, 1.0]})

    def platforms(record):
        caplog.clear()
        with caplog.at_level("DEBUG", "acijax"):
            aj.aci(aj.models.Dyad(), record, cause="y", effect="x")
        return set(re.findall(r"platform='(\w+)'", caplog.text))

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert platforms(record) == {"gpu"}
    assert platforms(jax.device_put(record, cpu)) == {"cpu"}
    for device in (cpu, "cpu"):
        with jax.default_device(device):
            assert platforms(record) == {"cpu"}


@pytest.mark.parametrize(
    ("l", "causes", "cells"),
    [(1, 1, "invariant"), slow(3, 2, "invariant"), slow(7, 2, "low-rank"), slow(7, 7, "general")],
)
def test_eager_jitted_copied_and_loaded_results_take_one_road(l, causes, cells, caplog, tmp_path):
    model, record, question = random_problem(0, l=l, causes=causes, samples=64)
    eager = aj.aci(model, record, **question)
    before = dict(vars(eager))
    eager.save(tmp_path / "result.csv")
    expected = aj.cir(eager)
    for result in (
        eqx.filter_jit(aj.aci)(model, record, **question),
        jax.tree.map(jnp.copy, eager),
        copy.deepcopy(eager),
        pickle.loads(pickle.dumps(eager)),
        aj.load_result(tmp_path / "result.csv"),
    ):
        assert jax.tree.structure(result) == jax.tree.structure(eager)
        jax.tree.map(lambda a, b: close(1.0 * a, 1.0 * b, 1e-11), result, eager)
        caplog.clear()
        with caplog.at_level("DEBUG", "acijax"):
            close(aj.cir(result).objective, expected.objective, 1e-10)
        assert set(re.findall(r"cells='([\w-]+)'", caplog.text)) == {cells}
    assert all(vars(eager)[name] is value for name, value in before.items())
    with pytest.raises(dataclasses.FrozenInstanceError):
        eager.value = None


@pytest.mark.slow
@pytest.mark.parametrize("causes", [1, 3])
@pytest.mark.filterwarnings("ignore:.*too coarse")
def test_the_low_rank_chain_is_right_while_the_filter_is_vague(causes):
    """One effect takes many samples to pin down eight variables."""
    model, record, question = singular_problem(0, l=8, causes=causes, noises=8, rank=8, samples=150)
    question["prior"] = aj.Gaussian(np.zeros(8), 1e9)
    exact = ranges_from_table(Dense(model, record, **question).careful_table(), record.t)
    for ask in (aj.aci, eqx.filter_jit(aj.aci)):
        ranges = aj.cir(ask(model, record, **question), rtol=0)
        close(ranges.peak, exact["peak"], 1e-5)
        close(ranges.objective, exact["objective"], 1e-5)


def compilations(call):
    before = execute._program.cache_info().misses
    call()
    return execute._program.cache_info().misses - before


@pytest.mark.parametrize("sampled", [False, True])
@pytest.mark.slow
def test_other_names_compile_nothing(sampled):
    def analyse(x, y):
        model = aj.models.Linear([[-1, 1], [0, -1]], 1.0, (x, y))
        model = aj.Sampled(model, noise={x: 0.1}) if sampled else model
        record = aj.simulate(model, t1=2.0, dt=0.02, key=jax.random.key(0))
        result = aj.aci(model, record, cause=y, effect=x)
        assert result.cause == (y,) and aj.cir(result).effect == (x,)
        assert x in aj.diagnose(model, record, hidden=y).innovations
        if sampled:
            aj.network(model, record)
            aj.fit(model, record, hidden=y, parameters=f"noise.{x}")
        else:
            aj.Stream(model, cause=y, effect=x, lag=2).update(record)
        with pytest.raises(ValueError, match=re.escape(f"The series {x!r} is")):
            aj.aci(model, aj.Record(record.t, {x: record[x] / 0}), cause=y, effect=x)

    analyse("a", "b")
    assert compilations(lambda: analyse("it's {where}", "⟨0⟩")) == 0


def test_equations_that_read_their_names_are_not_confused():
    class Named(aj.Model):
        variables: tuple = eqx.field(static=True)

        def drift(self, t, z):
            return jnp.array([len(self.variables[1]) * z[1], -z[1]])

        def diffusion(self, t, z):
            return jnp.ones(2)

    record = aj.Record(0.01 * np.arange(9), {"x": np.sin(np.arange(9)) / 10})
    for name in ("y", "yy", "zz"):
        same = aj.models.Linear([[0, len(name)], [0, -1]], 1.0, ("x", name))
        ask = dict(cause=name, effect="x", prior=aj.Gaussian(0, 1))
        close(aj.aci(Named(("x", name)), record, **ask).value, aj.aci(same, record, **ask).value)


@pytest.mark.slow
def test_old_programs_are_freed():
    def count():
        gc.collect()
        return len(jax.devices()[0].client.live_executables())

    def run(numbers):
        for number in numbers:  # each of which is static
            assert execute.execute(jnp.add, None, np.ones(()), number) == 1 + number

    run(range(execute.MOST_PROGRAMS))
    full = count()
    run(range(100, 120))
    assert count() <= full


def test_all_are_freed_before_the_process_runs_out_of_memory_maps(monkeypatch):
    for number in range(990, 1000):
        execute.execute(jnp.add, None, np.ones(()), number)
    monkeypatch.setattr(execute, "_memory_maps", lambda: 60_000)
    execute.execute(jnp.add, None, np.ones(()), 1001)
    assert execute._program.cache_info().currsize == 1
    # If the maps are someone else's, a call's own few programs must still be kept.
    execute.execute(jnp.add, None, np.ones(()), 1002)
    assert compilations(lambda: execute.execute(jnp.add, None, np.ones(()), 1001)) == 0


def test_a_model_never_runs_another_ones_function():
    class Driven(aj.Model):
        variables: tuple = eqx.field(static=True)
        push: object

        def drift(self, t, z):
            return jnp.array([self.push(z[1]), -z[1]])

        def diffusion(self, t, z):
            return jnp.ones(2)

    def ask(model, samples):
        record = aj.Record(0.01 * np.arange(samples), {"x": np.sin(np.arange(samples)) / 10})
        return aj.aci(model, record, cause="y", effect="x").value

    gain = [2.0]
    ask(Driven(("x", "y"), lambda y: gain[0] * y), 9)
    gain[0] = 0.0
    assert ask(Driven(("x", "y"), lambda y: 2.0 * y), 99).max() > 0
