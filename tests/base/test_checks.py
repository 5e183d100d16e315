"""A refused question never comes back as numbers, whatever transforms it."""

import os
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import acijax as aj

RECORD = aj.Record(np.arange(9) / 1000, {"y": np.cos(np.arange(9) / 30)})


def likelihood(gamma, **keywords):
    """Refused unless gamma is zero, though every number in it is finite."""
    return aj.log_likelihood(aj.models.Dyad(gamma=gamma), RECORD, hidden="x", **keywords)


def filter_mean(gamma):
    return aj.aci(aj.models.Dyad(gamma=gamma), RECORD, cause="x", effect="y").filter.mean.sum()


@pytest.mark.parametrize(
    "fn", [jax.grad(likelihood), jax.jacfwd(filter_mean)], ids=["reverse", "forward"]
)
def test_derivatives_alone_still_raise(fn):
    with pytest.raises(eqx.EquinoxRuntimeError, match="not affine"):
        eqx.filter_jit(fn)(jnp.array(2.0))


def test_a_sweep_of_gradients_flags_the_refused_members():
    slopes, failed = aj.sweep(jax.grad(likelihood), jnp.array([0.0, 2.0]), return_failed=True)
    assert failed.tolist() == np.isnan(slopes).tolist() == [False, True]


def test_without_throw_the_derivative_is_nan_and_not_zero():
    assert np.isnan(jax.grad(likelihood)(2.0, throw=False))


@pytest.mark.slow
def test_under_eqx_on_error_nan_a_bad_member_fails_alone():
    code = """
import jax, numpy as np, acijax as aj
record = aj.Record(np.arange(9) / 1000, {"x": np.ones(9)})
fn = jax.jit(lambda model: aj.aci(model, record, cause="y", effect="x").value.sum())
_, failed = aj.sweep(fn, aj.models.Dyad(sigma_x=[1, 0, 1, 1, 1, 1, 1, 1]), return_failed=True)
assert np.flatnonzero(failed).tolist() == [1], failed
"""
    subprocess.run(
        [sys.executable, "-c", code], check=True, env=os.environ | {"EQX_ON_ERROR": "nan"}
    )
