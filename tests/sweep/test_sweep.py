import gc
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import types
import weakref
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import acijax as aj
from acijax._execution.execute import _program
from acijax._sweep.batches import Batching, Capacity
from acijax._sweep.member import Member

from ..oracles import close
from . import every_result, whole_results, worker


@pytest.fixture(scope="module")
def expected():
    keys = jax.random.split(jax.random.key(0), 37)
    return np.array([worker.summary(key) for key in keys])


def start(*arguments, **environment):
    command = [sys.executable, worker.__file__, *map(str, arguments)]
    environment["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"  # as here, for the same rounding
    return subprocess.Popen(command, env=os.environ | {"no_proxy": "127.0.0.1"} | environment)


@pytest.mark.slow
def test_four_devices_give_the_same_numbers(expected, tmp_path):
    assert start(tmp_path / "out.npz", 4).wait(200) == 0
    found = np.load(tmp_path / "out.npz")
    assert found["devices"] == 4
    close(found["values"], expected, 1e-12)


@pytest.mark.slow
def test_two_hosts_with_different_cores_give_the_same_numbers(expected, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    hosts = [
        start(tmp_path / f"{rank}.npz", 1, port, rank, CORES=cores)
        for rank, cores in enumerate("13")
    ]
    try:
        assert [host.wait(200) for host in hosts] == [0, 0]
    finally:
        for host in hosts:
            host.kill()
    for rank in (0, 1):
        found = np.load(tmp_path / f"{rank}.npz")
        assert found["devices"] == 2
        close(found["values"], expected, 1e-12)


@pytest.mark.slow
def test_a_killed_sweep_resumes(expected, tmp_path):
    assert start(tmp_path / "out", 1, DIE="1").wait(200) == -signal.SIGKILL
    folder = tmp_path / "out.checkpoint"
    kept = {path: path.stat().st_mtime_ns for path in folder.glob("members-*")}
    assert len(kept) == 2
    resumed = worker.run(checkpoint=folder)
    close(resumed, worker.run(), 0)
    close(resumed, expected, 1e-12)
    assert all(path.stat().st_mtime_ns == time for path, time in kept.items())


def test_a_foreign_checkpoint_is_refused(tmp_path):
    x, keep = np.arange(10.0), dict(checkpoint=tmp_path, batch_size=4)
    aj.sweep(lambda x: 2 * x, x, **keep)
    close(aj.sweep(lambda x: x + x, x, **keep), 2 * x, 0)  # another spelling is fine
    with pytest.raises(ValueError, match="different inputs"):
        aj.sweep(lambda x: 2 * x, x + 1, **keep)
    with pytest.raises(ValueError, match="another function"):
        aj.sweep(lambda x: 3 * x, x, **keep)
    with pytest.raises(ValueError, match="different outputs"):
        aj.sweep(lambda x: (x, x), x, **keep)
    header = json.dumps({"format": "acijax-sweep", "version": 99})
    np.savez(tmp_path / "members-000000000.npz", __header__=header)
    with pytest.raises(ValueError, match="version 99.*Upgrade"):
        aj.sweep(lambda x: 2 * x, x, **keep)


def test_a_partial_batch_and_new_inputs_are_not_compiled_again():
    def fn(member):
        total = jax.nn.relu(member["a"]) + weights @ member["b"]
        return {"sum": total, "key": member["key"], "label": "fixed"}

    keys, compilations = jax.random.split(jax.random.key(0), 11), []
    for shift in (0, 1):
        inputs = {"a": np.arange(11.0) + shift, "b": np.ones((11, 3)), "key": keys}
        weights = np.full(3, 1.0 + shift)
        before = _program.cache_info().misses
        found = aj.sweep(fn, inputs, batch_size=4)
        compilations.append(_program.cache_info().misses - before)
        close(found["sum"], inputs["a"] + weights.sum(), 0)
    assert (found["key"] == keys).all() and found["label"] == "fixed"
    assert compilations[0] > 0 == compilations[1]


@pytest.mark.parametrize("wrap", [lambda fn: fn, jax.jit], ids=["plain", "jitted"])
def test_a_failed_member_is_flagged_and_alone(wrap, dyad):
    record = jax.tree.map(lambda x: x[:300], dyad[1])

    def share_strong(model):  # a comparison would turn NaN into a plausible number
        return (aj.aci(model, record, cause="y", effect="x").value > 0.05).mean()

    models = [aj.models.Dyad(sigma_x=sigma) for sigma in (0.5, 0.0, 0.7, 0.9, 0.6)]
    fn = wrap(share_strong)
    found, failed = aj.sweep(fn, models, return_failed=True)
    assert failed.tolist() == [False, True, False, False, False] and np.isnan(found[1])
    close(found[~failed], [share_strong(m) for m in models if m.sigma_x], 1e-12)
    with pytest.warns(UserWarning, match="1 of 5 members failed, starting with 1"):
        aj.sweep(fn, models)


def test_records_go_in_and_results_come_out(dyad):
    model, record, _ = dyad
    records = [jax.tree.map(lambda x, i=i: x[i : i + 300], record) for i in (0, 500, 900)]
    results = aj.sweep(lambda r: aj.aci(model, r, cause="y", effect="x"), records)
    alone = aj.aci(model, records[2], cause="y", effect="x")
    close(results.signal[2], alone.signal)
    close(results.smoother.cov[2], alone.smoother.cov)


def test_nothing_that_the_function_reads_is_stale():
    settings = types.SimpleNamespace(factor=2.0, table=np.ones(2), rule=jnp.sin, label="a")

    def fn(x):
        inner = jax.lax.scan(lambda c, w: (c + w * settings.factor, None), x, settings.table)[0]
        return settings.rule(inner), settings.label

    for change in (
        lambda: None,
        lambda: setattr(settings, "factor", 2 + 1e-15),
        lambda: settings.table.fill(3),
        lambda: setattr(settings, "rule", jnp.cos),
        lambda: setattr(settings, "label", "b"),
    ):
        change()
        values, label = aj.sweep(fn, np.ones(2))
        close(
            values,
            settings.rule(
                1 + settings.table[0] * settings.factor + settings.table[1] * settings.factor
            ),
            1e-16,
        )
        assert label == settings.label


def test_nor_is_an_array_that_a_jitted_function_closes_over():
    for table in (np.ones(2), np.arange(2.0)):
        scaled = jax.jit(lambda x, table=table: x * table)
        close(aj.sweep(scaled, np.arange(3.0)), np.outer(np.arange(3), table), 0)


def test_what_the_function_closes_over_is_not_kept():
    table = jnp.arange(7.0)
    close(aj.sweep(lambda x, table=table: (x * table).sum(), np.ones(2)), 21)
    table = weakref.ref(table)
    gc.collect()
    assert table() is None


@pytest.mark.parametrize("count", [1018, 1021, 1024])
def test_any_count_of_members_is_vectorised(count):
    member, _ = Member.trace(jnp.sin, np.ones(count))
    batching = Batching.choose(member, count, None, Capacity(threads=2, megabytes=512))
    assert batching.together > 32 and count <= batching.batch < 1.05 * count
    close(aj.sweep(jnp.sin, np.arange(count) / 9), np.sin(np.arange(count) / 9))


def test_a_sweep_can_be_differentiated():
    x = jnp.arange(5.0)
    assert jax.grad(lambda w: aj.sweep(lambda x: w * x, x, batch_size=2).sum())(3.0) == 10


def test_scalars_are_shared():
    close(aj.sweep(lambda m: m.gamma + m.d_x, aj.models.Dyad(gamma=[1, 2])), [1.5, 2.5])


def test_mismatched_members_are_refused():
    with pytest.raises(ValueError, match=r"same, non-empty leading axis.*\['b'\]"):
        aj.sweep(lambda x: x, {"a": np.ones(3), "b": np.ones(4)})
    with pytest.raises(ValueError, match="Member 1 differs"):
        aj.sweep(lambda x: x, [aj.models.Dyad(), aj.models.PredatorPrey()])


@pytest.mark.slow
def test_a_checkpoint_of_format_1_with_whole_results_resumes(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "stored/sweep-1-results", tmp_path / "old")
    stored = (folder / "members-000000000.npz").read_bytes()
    resumed = aj.sweep(whole_results.member, whole_results.PULLS, batch_size=2, checkpoint=folder)
    fresh = aj.sweep(whole_results.member, whole_results.PULLS, batch_size=2)
    jax.tree.map(lambda a, b: close(a * 1.0, b * 1.0), resumed, fresh)
    assert (folder / "members-000000000.npz").read_bytes() == stored
    with pytest.raises(ValueError, match="another function"):
        aj.sweep(lambda x: whole_results.member(x * 1.001), whole_results.PULLS, checkpoint=folder)


@pytest.mark.slow
@pytest.mark.parametrize("version", [2, 3])
def test_a_checkpoint_with_every_kind_of_result_resumes(version, tmp_path):
    source = Path(__file__).parents[1] / f"stored/sweep-{version}-results"
    folder = shutil.copytree(source, tmp_path / "old")
    stored = (folder / "members-000000000.npz").read_bytes()
    resumed = aj.sweep(every_result.member, every_result.PULLS, batch_size=2, checkpoint=folder)
    fresh = aj.sweep(every_result.member, every_result.PULLS, batch_size=2)
    assert (folder / "members-000000000.npz").read_bytes() == stored

    def public(result):
        fields = [name for name in vars(result) if not name.startswith("_")]
        return {name: getattr(result, name) for name in fields}

    def same(a, b):
        jax.tree.map(lambda x, y: close(x * 1.0, y * 1.0), a, b)

    for kind in fresh:
        same(public(resumed[kind]), public(fresh[kind]))
    # What a result keeps in private shows in the answers that are found from it later.
    for kind in fresh.keys() - {"ranges", "backward"}:
        old, new = (jax.tree.map(lambda x: x[1], results[kind]) for results in (resumed, fresh))
        same(public(aj.cir(old, rtol=0)), public(aj.cir(new, rtol=0)))
        if kind != "scalar":
            same((old.signal, old.expected), (new.signal, new.expected))


def test_an_output_may_be_empty():
    """As the subjective ranges are, for no thresholds."""
    empty, doubled = aj.sweep(lambda x: (jnp.zeros((3, 0)), 2 * x), np.arange(8.0))
    assert empty.shape == (8, 3, 0)
    close(doubled, 2 * np.arange(8))
