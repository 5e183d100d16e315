"""What the methods assume of a model and a record is checked, and no more is asked."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.nn import relu

import acijax as aj

from ..oracles import agree, close, custom

T = 0.01 * np.arange(600)
X = np.cumsum(0.05 * np.random.default_rng(0).normal(size=600))
RECORD, ASK = aj.Record(T, {"x": X}), dict(cause="y", effect="x")
STEADY, FORCED = custom(), custom(lambda t, x, y: [y + jnp.sin(2 * jnp.pi * t), -y])


@pytest.mark.parametrize("signs", [(1, 1), (1, -1)])
def test_a_threshold_in_two_variables_at_once_is_refused(signs):
    model = custom(
        lambda t, x, y, w: [relu(signs[0] * y - 1) * relu(signs[1] * w - 1), -y, -w],
        lambda *_: [0.5, 1.4, 1.4],
        "xyw",
    )
    with pytest.raises(ValueError, match="drift of 'x' is not affine"):
        aj.aci(model, RECORD, **ASK, hidden="w")


@pytest.mark.parametrize(
    ("link", "noise", "variance"),
    [(lambda y: relu(y - 50), 70.0, 1), (lambda y: relu(1e-5 - jnp.abs(y - 2e-5)), 1e-5, 1e-10)],
    ids=["far wider than the prior", "tiny units"],
)
def test_the_model_is_probed_where_the_posterior_is(link, noise, variance):
    model = custom(lambda t, x, y: [link(y) / noise, -y], lambda *_: [0.5, noise])
    with pytest.raises(ValueError, match="not affine"):
        aj.aci(model, RECORD, **ASK, prior=aj.Gaussian(0, variance))


def test_a_threshold_is_refused_at_the_first_step_of_a_stream_or_a_record():
    model = custom(lambda t, x, y: [relu(y - 3), -y])
    with pytest.raises(ValueError, match="not affine.*sample 0"):
        aj.Stream(model, **ASK, lag=3).update(0.0, {"x": 0.0})
    with pytest.raises(ValueError, match="not affine.*sample 0"):
        aj.aci(model, aj.Record(T[:2], {"x": X[:2]}), **ASK)


def test_a_stream_names_the_sample_at_which_the_model_fails():
    model = custom(lambda t, x, y: [y + jnp.log(0.045 - t), -y])
    stream, _ = aj.Stream(model, **ASK, lag=3).update(T[:3], {"x": X[:3]})
    stream.update(T[3:6], {"x": X[3:6]})  # no step starts from the last sample
    with pytest.raises(ValueError, match=r"not finite at sample 5 \(t = 0.05\)"):
        stream.update(T[3:9], {"x": X[3:9]})


class Tank(aj.Model):
    """It drains by several laws, each with an infinite slope at some recorded level."""

    variables = ("x", "y")
    power: jax.Array = aj.parameter(0.4)

    def outflow(self, z):
        level = jnp.maximum(z * 2, 0)[0]
        laws = level**self.power, jnp.cbrt(z[0]), jnp.linalg.norm(z[:1]), jnp.arccos(jnp.cos(z[0]))
        return jax.jit(jnp.sqrt)(level) + sum(laws)

    def drift(self, t, z):
        return jnp.array([z[1] - 0.1 * self.outflow(z), -z[1]])

    def diffusion(self, t, z):
        return jnp.ones(2)


def test_an_infinite_slope_in_an_observed_variable_does_no_harm():
    x = np.where(np.arange(600) % 7 == 0, 0, X)
    record, outflow = aj.Record(T, {"x": x}), jax.vmap(Tank().outflow)(np.c_[x, x])
    undrained = aj.Record(T, {"x": x + np.r_[0, np.cumsum(0.1 * outflow[:-1] * 0.01)]})
    expected = aj.aci(custom(lambda t, x, y: [y, -y]), undrained, **ASK).value
    close(aj.aci(Tank(), record, **ASK).value, expected)
    agree(lambda model: aj.log_likelihood(model, record, hidden="y"), Tank())


def test_an_infinite_slope_in_an_unobserved_variable_is_refused():
    model = custom(lambda t, x, y: [jnp.sqrt(y), -y])
    with pytest.raises(ValueError, match="drift or diffusion of 'x' is not finite"):
        aj.aci(model, RECORD, **ASK, method=aj.Kalman(linearize_at=0.0))
    tangent = aj.aci(custom(lambda t, x, y: [1 + y / 4, -y]), RECORD, **ASK)
    close(aj.aci(model, RECORD, **ASK, method=aj.Kalman(linearize_at=4.0)).value, tangent.value)


def test_a_models_products_are_taken_in_full_precision():
    model = custom(
        lambda t, *z: jnp.ones((2, 2)) @ jnp.array(z), lambda t, *z: jnp.eye(2) @ jnp.eye(2)
    )
    program = jax.jit(lambda: aj.log_likelihood(model, RECORD, hidden="y", throw=False))
    products = [line for line in program.lower().as_text().splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


@pytest.mark.parametrize(
    "drift",
    [lambda t, x, y: [y, -y], lambda t, x, y: [0.01 * y - 2 * x, -0.01 * y]],
    ids=["y", "x"],
)
def test_one_long_step_among_many_warns(drift):
    model, t = custom(drift), np.arange(5000) / 1000 + (np.arange(5000) > 1234)
    record = aj.Record(t, {"x": np.sin(t)})
    with pytest.warns(UserWarning, match="gap or step is too coarse.*Sampled"):
        aj.aci(model, record, **ASK)
    stream, _ = aj.Stream(model, **ASK, lag=3).update(t[:1200], {"x": t[:1200]})
    with pytest.warns(UserWarning, match="too coarse.*Sampled"):
        stream.update(t[1200:1300], {"x": t[1200:1300]})


@pytest.mark.parametrize("t0", [2.46e6, 1.7e9])
@pytest.mark.slow
def test_times_that_float32_rounds_warn_only_if_the_model_feels_it(t0):
    with jax.enable_x64(False):
        late, early = (aj.Record(start + T, {"x": X}) for start in (t0, 0))
        aj.aci(FORCED, early, **ASK)
        close(aj.aci(STEADY, late, **ASK).value, aj.aci(STEADY, early, **ASK).value, 1e-4)
        for call in (
            lambda: aj.aci(FORCED, late, **ASK),
            lambda: aj.log_likelihood(FORCED, late, hidden="y"),
            lambda: aj.simulate(FORCED, t0=t0, t1=t0 + 1, dt=0.01, key=jax.random.key(0)),
            lambda: aj.Stream(FORCED, **ASK, lag=3).update(late),
        ):
            with pytest.warns(UserWarning, match="times are too far from zero for float32"):
                call()


@pytest.mark.slow
def test_grid_in_float32_keeps_a_high_peak_or_warns():
    def peaks(height):
        model = aj.models.Linear([[-1, 3], [0, -1]], [0.3, 1], ("x", "y"))
        record = aj.Record(T[:301] / 2, {"x": height * np.clip(2 * T[:301] - 4, 0, 1)})
        return [
            aj.aci(model, record, **ASK, method=m).value
            for m in (aj.Kalman(), aj.Grid(-14, 14, 561))
        ]

    with jax.enable_x64(False):
        exact, found = peaks(4)
        assert exact.max() > 40
        close(found, exact, 1e-3)
        with pytest.warns(UserWarning, match="underflows.*float64"):
            peaks(6)
