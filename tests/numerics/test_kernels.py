"""The tuned kernels against plain forms."""

import decimal

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from acijax._numerics.elimination import eliminate, invert
from acijax._numerics.linalg import whitener
from acijax._numerics.logarithm import log_excess

from ..oracles import close


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 2e-14), (np.float32, 5e-6)])
def test_the_polynomial_logarithm_is_accurate(dtype, rtol):
    u = np.concatenate([np.geomspace(1e-15, 1e15, 500), -np.geomspace(1e-15, 0.999, 200)])
    u = np.concatenate([u, np.linspace(-0.5, 2, 300)]).astype(dtype)
    with decimal.localcontext(prec=60):
        exact = [float((1 + x).ln() - x / (1 + x)) for x in map(decimal.Decimal, u.tolist())]
    np.testing.assert_allclose(jax.jit(log_excess)(u), exact, rtol=rtol)
    assert np.isnan(log_excess(jnp.array([-1.0, -3.0, np.nan, np.inf], dtype))).all()


@pytest.mark.parametrize(("n", "symmetric"), [(7, False), (15, True), (53, True)])
def test_elimination_and_its_derivative(n, symmetric):
    root, direction = np.random.default_rng(n).normal(size=(2, n, n))
    x = root @ root.T + n * np.eye(n) + (0 if symmetric else root)
    direction = direction + direction.T if symmetric else direction
    both = jax.jit(lambda x: (*eliminate(x, symmetric), invert(x[::-1])))
    (lower, pivots, lower_inverse, inverse), tangents = jax.jvp(both, (x,), (direction,))
    close(np.tril(lower_inverse @ x), np.diag(pivots))
    close(lower @ lower_inverse, np.eye(n))
    close(inverse, np.linalg.inv(x[::-1]))
    ahead, behind = both(x + 1e-5 * direction), both(x - 1e-5 * direction)
    for tangent, a, b in zip(tangents, ahead, behind, strict=True):
        close(tangent, (a - b) / 2e-5, 1e-7)


def test_the_whitener_alone_and_in_a_stack():
    roots = np.tril(np.random.default_rng(0).normal(size=(2, 8, 8))) + 5 * np.eye(8)
    close(whitener(roots[0] @ roots[0].T), np.linalg.inv(roots[0]))
    stacked = jax.jit(jax.vmap(whitener))
    close(stacked(roots @ roots.mT), np.linalg.inv(roots))
    assert "lapack" not in stacked.lower(roots).as_text()
