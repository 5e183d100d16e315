"""The sweep in tests/stored/sweep-2-results and sweep-3-results, of which half is there.

A checkpoint holds a result's arrays in the order of its leaves, private ones included. So this
returns one result of every kind.
"""

import jax
import jax.numpy as jnp
import numpy as np

import acijax as aj

T = 0.02 * np.arange(12)
X = 0.1 * np.sin(9 * T)
RECORD = aj.Record(T, {"x": X})
GAPPY = aj.Record(T, {"x": np.where(np.arange(12) == 4, np.nan, X)})
PULLS = np.array([0.5, 1.0, 1.5, 2.0])


def chain_of(unobserved, pull):
    """Each variable drives the one before it, and the first of them drives x."""
    n = unobserved + 1
    A = pull * jnp.eye(n, k=1) - np.eye(n) + 0.1 * np.sin(np.arange(n * n)).reshape(n, n)
    return aj.models.Linear(A, 0.7, ["x", *(f"y{i}" for i in range(unobserved))])


def member(pull):
    def ask(model, record=RECORD, **options):
        cause, *hidden = model.variables[1:]
        return aj.aci(model, record, cause=cause, hidden=hidden, effect="x", **options)

    one, two, seven = (chain_of(count, pull) for count in (1, 2, 7))
    pair = ask(two)
    return {
        "scalar": ask(one, divergence=aj.Hellinger()),
        "pair": pair,
        "large": ask(seven),
        "bucy": ask(two, method=aj.KalmanBucy()),
        "ensemble": ask(one, method=aj.Ensemble(8, jax.random.key(0))),
        "grid": ask(one, method=aj.Grid(-2.5, 2.5, 61, band=9), prior=aj.Gaussian(0.1, 0.2)),
        "noisy": ask(aj.Sampled(one, noise={"x": 0.05}), GAPPY),
        "exact": ask(aj.Sampled(one)),
        "ranges": aj.cir(pair, thresholds=[1e-4]),
        "backward": aj.backward_cir(pair),
    }
