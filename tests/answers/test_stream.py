"""The stream and the backward range: both look at prefixes of a record."""

import itertools

import jax
import numpy as np
import pytest

import acijax as aj

from ..oracles import Dense, close, custom, joined, random_problem, relative_l2, slow


def chunks(record, sizes):
    t, values, start = np.asarray(record.t), jax.tree.map(np.asarray, record.values), 0
    for size in itertools.cycle(sizes):
        if start >= len(t):
            return
        part = start if size == 1 else slice(start, start + size)
        yield t[part], {name: x[part] for name, x in values.items()}
        start += size


def consume(stream, pieces):
    outputs = []
    for piece in pieces:
        stream, output = stream.update(*piece)
        outputs.append(output)
    return stream, outputs


@pytest.mark.parametrize(
    ("l", "lag", "method"),
    [(1, 300, aj.Kalman()), slow(2, 9, aj.Kalman()), (1, 9, aj.KalmanBucy()), (1, 0, aj.Kalman())],
)
def test_it_equals_the_lagged_smoother_however_chunked(l, lag, method):
    model, record, question = random_problem(0, l=l, causes=1, samples=600)
    result = aj.aci(model, record, **question, method=method)
    expected = aj.lagged_smoother(result, lag)
    for sizes in ([600], [1, 0, 1, 7, 290]):
        stream, outputs = consume(
            aj.Stream(model, **question, lag=lag, method=method), chunks(record, sizes)
        )
        output, lagged = (joined(outputs), joined([*(x.lagged for x in outputs), stream.flush()]))
        close(output.filter.mean, result.filter.mean)
        close(output.lagged.t, record.t[: 600 - lag], 0)
        close(lagged.t, record.t, 0)
        close(lagged.smoother.mean, expected.mean)
        close(lagged.smoother.cov, expected.cov)


@pytest.mark.core
def test_aci_and_cir_are_those_of_the_record_so_far():
    model, record, question = random_problem(0, l=2, causes=1, samples=70)
    result = aj.aci(model, record, **question)
    ranges, stream = aj.cir(result, rtol=0), aj.Stream(model, **question, lag=9)
    stream, output = stream.update(record)
    lagged = joined([output.lagged, stream.flush()])
    close(lagged.value[60:], result.value[60:])
    close(lagged.objective[60:], ranges.objective[60:])
    close(lagged.approximate[60:], ranges.approximate[60:])
    assert lagged.censored.all()


def test_saving_refusing_and_not_recompiling(tmp_path, caplog):
    model, record, question = random_problem(0, l=2, causes=1, samples=600)
    fresh, pieces = (aj.Stream(model, **question, lag=9), list(chunks(record, [300, 1, 33])))
    stream, _ = consume(fresh, pieces[:1])
    stream.save(tmp_path / "state.npz")

    t, values = pieces[2]
    for chunk, message in (
        ((t, values | {"x0": np.where(t == t[4], np.nan, 1)}), "'x0' is not finite at sample 304"),
        (pieces[0], "strictly increasing, but sample 300"),
        ((t, {"x0": t}), "no series 'z0'"),
        ((t[:5], values), "one value for each time"),
    ):
        with pytest.raises(ValueError, match=message):
            stream.update(*chunk)
    with jax.log_compiles():
        unbroken = joined(consume(stream, pieces[1:])[1])
    assert not any("Compiling" in line for line in caplog.messages)
    resumed = joined(consume(fresh.load(tmp_path / "state.npz"), pieces[1:])[1])
    jax.tree.map(np.testing.assert_array_equal, resumed, unbroken)
    with pytest.raises(ValueError, match="differs from this one in 'model.weights'"):
        aj.Stream(random_problem(1, l=2)[0], **question, lag=9).load(tmp_path / "state.npz")


def test_a_coarse_step_warns_however_chunked():
    stream, _ = aj.Stream(aj.models.Dyad(), cause="y", effect="x", lag=50).update(0, {"x": 1})
    with pytest.warns(UserWarning, match="too coarse"):
        stream.update(0.5, {"x": 1})


def test_a_vague_prior_is_streamed_accurately(dyad):
    model, record, _ = dyad
    record, ask = (
        jax.tree.map(lambda x: x[:300], record),
        dict(cause="y", effect="x", prior=aj.Gaussian(0, 1e12)),
    )
    _, output = aj.Stream(model, **ask, lag=50).update(record)
    close(
        output.lagged.smoother.cov, aj.lagged_smoother(aj.aci(model, record, **ask), 50).cov[:250]
    )


@pytest.mark.parametrize("shape", [dict(l=1), dict(l=3, k=2, causes=2)])
def test_backward_cir_matches_its_definition(shape):
    model, record, question = random_problem(4, samples=30, **shape)
    dense, dt = Dense(model, record, **question), np.diff(record.t)
    found = aj.backward_cir(aj.aci(model, record, **question))
    assert not (found.objective[:2].any() or found.peak[:2].any())
    for n in range(2, 30):
        P = np.array([sum(dense.parts(j, n - 1, full=n)) for j in range(n)])
        c = np.abs(P - P[0])
        close(found.peak[n], c.max())
        close(found.approximate[n], c @ dt[:n] / c.max(), 1e-7)
        close(found.objective[n], np.minimum.accumulate(c[::-1])[::-1] @ dt[:n] / c.max(), 1e-7)


@pytest.mark.slow
def test_backward_cir_stops_early_within_its_tolerance():
    model, record, question = random_problem(4, l=2, causes=1, samples=1500)
    result = aj.aci(model, record, **question)
    rough, exact = (aj.backward_cir(result, rtol=rtol).approximate for rtol in (1e-3, 0))
    assert 1e-13 < np.max(np.abs(rough - exact)[2:] / exact[2:]) <= 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(("size", "samples"), [(1, 130), (1000, 6200)])
def test_a_stream_warns_once_its_data_have_wandered_too_far_for_float32(size, samples):
    t, start = np.arange(samples) / 100, 7 * samples // 10
    x = 1 + np.cumsum(0.1 * np.random.default_rng(0).normal(size=samples))
    x[[31, 63]] = x[[30, 62]] + 1e-6  # small by chance, just where the stream looks

    def problem(speed):
        """A known drift of x does not change ACI."""
        model = custom(lambda now, x, y: [y + speed * (now > t[start] - 0.005), -y])
        return model, aj.Record(t, {"x": x + speed * np.maximum(t - t[start], 0)})

    def run(model, record):
        stream = aj.Stream(model, cause="y", effect="x", lag=20)
        _, outputs = consume(stream, chunks(record, [size]))
        return joined([output.lagged for output in outputs]).value

    exact = run(*problem(0))
    with jax.enable_x64(False):
        assert relative_l2(run(*problem(0)), exact) < 1e-3
        model, record = problem(1e7)
        with pytest.warns(UserWarning, match="'x' is too far from zero"):
            assert relative_l2(run(model, record), exact) > 0.01
        with pytest.warns(UserWarning, match="'x' is too far from zero"):
            aj.aci(model, record, cause="y", effect="x")
