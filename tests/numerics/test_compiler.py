"""Loops compiled as one kernel. A fault in one aborts the process, so every shape is tried."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import acijax as aj
from acijax._execution.compiler import can_fuse_loops
from acijax._execution.schedules import Schedule
from acijax._methods.kalman import scalar
from acijax._methods.kalman.filtering import run_filter
from acijax._numerics.filter_step import FilterElement, LinearStep
from acijax._numerics.linalg import SMALL
from acijax._posteriors.adjoints import adjoints

from ..in_place import overwriting_kernels
from ..oracles import Dense, close

STEPS = 5


def steady_system(l, k):
    """Constant, which XLA would fold into the loop if it could; and the filter and Λ it gives."""
    random, I = np.random.default_rng(k), np.eye(l)
    A, H = 0.9 * I + 0.1 * random.normal(size=(l, l)), random.normal(size=(k, l))
    step = FilterElement(A, np.zeros(l), 0.1 * I, np.zeros(l), H.T @ H)
    system = LinearStep(step, H, np.zeros(k), np.ones(k), np.ones(()))
    path, resolved = [I], 0 * I
    for _ in range(STEPS - 1):
        path.append(A @ np.linalg.inv(np.linalg.inv(path[-1]) + step.J) @ A.T + step.Q)
    for R in path[::-1]:
        W = np.linalg.inv(I + step.J @ R)
        resolved = W @ step.J + W @ A.T @ resolved @ A @ W.T
    return system, np.array(path), resolved


@pytest.mark.slow
@pytest.mark.core
@pytest.mark.parametrize("l", range(2, SMALL + 1))
def test_every_fused_loop_compiles_and_is_right(l):
    schedule = Schedule(STEPS, fused=can_fuse_loops("cpu"))
    # More effects than unobserved variables make one further shape, however many they are.
    for k, (kind, tolerance) in itertools.product(range(1, l + 2), [(float, 1e-11), ("f", 1e-4)]):
        system, path, resolved = steady_system(l, k)

        def both(system=system, kind=kind, smooth=k == 1):
            steps = jax.tree.map(lambda x: jnp.full((STEPS, *x.shape), x, kind), system)
            start = jnp.zeros(l, kind), jnp.eye(l, dtype=kind)
            _, found, elements = run_filter("general", schedule, start, steps)
            alone = run_filter("general", schedule, start, steps)[1]  # as for a likelihood
            back = adjoints(elements, elements.last_adjoint(), schedule)
            return found, alone, elements, back if smooth else None

        found, alone, elements, back = jax.jit(both)()
        close(found[1], path, tolerance)
        close(alone[1], path, tolerance)
        W = np.linalg.inv(np.eye(l) + system.element.J @ path)
        close(elements.transfer, W @ system.element.A.T, tolerance)
        close(elements.B, W @ system.element.J, tolerance)
        if back is not None:
            close(back.matrix[0], resolved, tolerance)


@pytest.mark.core
@pytest.mark.parametrize(("samples", "kind"), [(5, float), (6, "f")])
@pytest.mark.parametrize("element", [0, 1])
def test_the_one_scalar_loop_is_the_two_plain_ones(samples, kind, element):
    numbers = np.random.default_rng(samples).uniform(0.5, 1, (5, samples))
    numbers[3:] *= element
    numbers[:, -1] = 1, 0, 0, 0, 0

    def both():
        steps, (one, zero) = FilterElement(*jnp.asarray(numbers, kind)), jnp.array([1, 0], kind)
        forward = scalar._forward((one, one), steps, Schedule(samples))[1]
        plain = forward, scalar._backward((zero, zero), steps, Schedule(samples))
        return scalar._both_at_once((one, one), (zero, zero), steps), plain

    close(*map(np.array, jax.jit(both)()), 1e-6 if kind == "f" else 1e-14)


@pytest.mark.slow
@pytest.mark.core
def test_a_long_record_of_a_scalar_model_of_literal_constants():
    class Walk(aj.Model):
        variables = ("x", "y")

        def drift(self, t, z):
            return jnp.array([z[1], 0])

        def diffusion(self, t, z):
            return jnp.ones(2)

    t = 1e-3 * np.arange(2**18 + 2)
    record = aj.Record(t, {"x": np.cumsum(np.random.default_rng(0).normal(0, 1e-3**0.5, len(t)))})

    def ask():
        return aj.aci(Walk(), record, cause="y", effect="x")

    result = ask()
    # The steady variances of a random walk seen through white noise, to first order in the step.
    close([x.cov[2**17, 0, 0] for x in (result.filter, result.smoother)], [1, 0.5], 1e-3)
    close(result.value, jax.jit(lambda: ask().value)())


@pytest.mark.core
def test_a_model_of_literal_constants_with_the_default_prior():
    class OneNoise(aj.Model):
        variables = ("x", "a", "b")

        def drift(self, t, z):
            return jnp.array([z[1] + z[2] - z[0], -z[1], -z[2]])

        def diffusion(self, t, z):
            return jnp.array([[0.4, 0], [0, 0.7], [0, 0.7]])

    t = 0.02 * np.arange(30)
    record, question = aj.Record(t, {"x": np.sin(9 * t)}), dict(cause="b", hidden="a", effect="x")
    dense = Dense(OneNoise(), record, **question, prior=aj.Gaussian(np.zeros(2), 1))
    expected = [sum(dense.parts(j, j)) for j in range(30)]
    close(aj.aci(OneNoise(), record, **question).value, expected)


def test_a_kernel_that_may_read_what_it_overwrites_is_found():
    module = """
%body (x: f64[2], view: f64[2,1]) -> f64[2] {
  %x = f64[2]{0} parameter(0)
  %view = f64[2,1]{1,0} parameter(1)
  %first = f64[1,1]{1,0} slice(%view), slice={[0:1], [0:1]}
  %number = f64[] bitcast(%first)
  %both = f64[2]{0} broadcast(%number), dimensions={}
  ROOT %less = f64[2]{0} subtract(%x, %both)
}

ENTRY %main (b: f64[2]) -> f64[2] {
  %b = f64[2]{0} parameter(0)
  %a = f64[2]{0} sine(%b)
  %column = f64[2,1]{1,0} bitcast(%a)
  ROOT %kernel = f64[2]{0} fusion(%a, %column), kind=kLoop, calls=%body
}"""
    assert overwriting_kernels(module) == ["%kernel"]
    assert not overwriting_kernels(module.replace("bitcast(%a)", "bitcast(%b)"))
    assert not overwriting_kernels(module.replace("slice(%view)", "slice(%x)"))
