"""A fused loop under every transformation, on a release that can differentiate one."""

import jax
import jax.numpy as jnp
import pytest

from acijax._execution.compiler import can_fuse_loops
from acijax._execution.schedules import Schedule

from ..oracles import close

TRANSFORMS = {
    "gradient": jax.grad,
    "forward": jax.jacfwd,
    "hessian": jax.hessian,
    "reverse of forward": lambda f: jax.jacrev(jax.jacfwd(f)),
    "reverse of reverse": lambda f: jax.jacrev(jax.grad(f)),
    "gradient of a batch": lambda f: jax.grad(
        lambda x: jax.jit(jax.vmap(f))(jnp.stack([x, -x])).prod()
    ),
    "batch of gradients": lambda f: lambda x: jax.vmap(jax.grad(f))(jnp.stack([x, -x])),
    "checkpoint": lambda f: jax.grad(jax.checkpoint(f)),
}


@pytest.mark.skipif(not can_fuse_loops("cpu", with_derivatives=True), reason="not on this JAX")
@pytest.mark.parametrize("name", TRANSFORMS)
@pytest.mark.parametrize("how", ["fused", "fused_derivative"])
def test_it_has_the_derivatives_of_a_plain_scan(name, how):
    def step(state, row):
        return (jnp.sin(state[0] * row[0]) + state[1], state[1] * row[1].sum()), state[0] ** 2

    def total(schedule):
        def of(x):
            rows = jnp.outer(jnp.linspace(0, 1, 5), x), jnp.ones((5, 3, 2)) / 7
            return schedule.scan(step, (x, jnp.ones(())), rows, reverse=True)[1].sum()

        return jax.jit(TRANSFORMS[name](of))(jnp.array([0.3, 0.8]))

    close(total(Schedule(5, **{how: True})), total(Schedule(5)), 1e-12)
