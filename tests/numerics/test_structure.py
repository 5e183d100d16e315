"""A value that travels through a reference or a callback must not escape the proof of linearity."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import io_callback

import acijax as aj
from acijax._numerics.slopes import value_and_slopes
from acijax._numerics.structure import Dependence, dependence

from ..oracles import close

RECORD = aj.Record(0.01 * np.arange(40), {"x": 0.1 * np.sin(np.arange(40.0) ** 2)})
QUESTION = dict(cause="y", effect="x")


def through_reference(x):
    reference = jax.new_ref(jnp.zeros(2))
    reference[...] = x
    return reference[...]


def written_in_a_scan(x):
    reference = jax.new_ref(jnp.zeros(2))

    def body(_, i):
        reference[i] += x[i]
        return None, None

    jax.lax.scan(body, None, jnp.arange(2))
    return reference[...]


def written_in_a_branch(x):
    reference = jax.new_ref(jnp.zeros(2))

    def write():
        reference[...] = x

    jax.lax.cond(jnp.ones(()) > 0, write, lambda: None)
    return reference[...]


def written_outside(x, reference):
    reference[...] = x
    return reference[...]


WRITERS = {
    "plain": through_reference,
    "jit": jax.jit(through_reference),
    "scan": written_in_a_scan,
    "cond": written_in_a_branch,
}


@pytest.mark.parametrize("writer", [*WRITERS, "closed over"])
def test_a_write_is_neither_proved_nor_differentiated(writer):
    outside = jax.new_ref(jnp.zeros(2))
    write = WRITERS.get(writer, lambda x: written_outside(x, outside))
    assert dependence(lambda z: write(z**2), jnp.ones(2)) == [Dependence.ANY]
    with pytest.raises(ValueError, match="writes to a mutable array"):
        value_and_slopes(write, jnp.ones(2))


def with_own_derivative(fn):
    fn = jax.custom_jvp(fn)
    fn.defjvp(lambda primals, tangents: (primals[0], tangents[0]))
    return fn


@pytest.mark.parametrize(
    "wrap",
    [
        lambda fn: fn,
        jax.jit,
        with_own_derivative,
        lambda fn: lambda x: jax.lax.cond(x[0] > 0, fn, jnp.sin, x),
        lambda fn: lambda x: jax.lax.scan(lambda x, _: (fn(x), None), x, length=2)[0],
    ],
    ids=["plain", "jit", "custom_jvp", "cond", "scan"],
)
@pytest.mark.parametrize(
    "effect",
    [
        through_reference,
        lambda x: jax.pure_callback(np.copy, x, x),
        lambda x: io_callback(np.copy, x, x),
        lambda x: jax.debug.callback(np.copy, x) or x,
    ],
    ids=["reference", "pure", "io", "debug"],
)
def test_an_effect_at_any_depth_leaves_nothing_proved(wrap, effect):
    def proof(inner):
        return dependence(lambda t, z: z + wrap(inner)(jnp.ones(2)), jnp.ones(()), jnp.ones(2))

    assert proof(jnp.cos) == [Dependence.NONE, Dependence.AFFINE]
    assert proof(effect) == [Dependence.ANY, Dependence.ANY]


def model_with(in_drift=lambda x: x, in_noise=lambda x: x, noise_follows=0):
    class Pair(aj.Model):
        variables = ("x", "y")

        def drift(self, t, z):
            return in_drift(jnp.stack([z[1] - z[0], jnp.sin(z[0]) - z[1]]))

        def diffusion(self, t, z):
            return in_noise(1 + jnp.array([0.5, 0.2]) * jnp.sin(z[noise_follows]))

    return Pair()


@pytest.mark.parametrize("sampled", [False, True])
def test_a_drift_that_writes_to_a_reference_is_refused(sampled):
    model = model_with(in_drift=through_reference)
    with pytest.raises(ValueError, match="writes to a mutable array"):
        aj.aci(aj.Sampled(model) if sampled else model, RECORD, **QUESTION)


@pytest.mark.slow
def test_a_noise_written_to_a_reference_is_probed():
    written, plain = model_with(in_noise=through_reference), model_with()
    close(aj.aci(written, RECORD, **QUESTION).value, aj.aci(plain, RECORD, **QUESTION).value)
    with pytest.raises(ValueError, match="noise of 'x' depends on 'y'"):
        aj.aci(model_with(in_noise=through_reference, noise_follows=1), RECORD, **QUESTION)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [lambda model: model, aj.Sampled], ids=["plain", "sampled"])
def test_a_drift_that_only_reads_a_reference_is_answered(kind):
    gain = jnp.array([1.5, 0.5])
    reference = jax.new_ref(gain)
    reading = kind(model_with(in_drift=lambda x: reference[...] * x))
    plain = kind(model_with(in_drift=lambda x: gain * x))
    close(aj.aci(reading, RECORD, **QUESTION).value, aj.aci(plain, RECORD, **QUESTION).value)
