"""Sampled nonlinear models, against exact grids, plain models and the truth."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import acijax as aj
from acijax._numerics.structure import Dependence, dependence

from ...oracles import agree, close, custom, relative_l2
from ...sampled_oracle import sampled_problem

KEY, Dyad, ENSO, slow = jax.random.key(0), aj.models.Dyad, aj.models.ENSO, pytest.mark.slow
ASK = dict(cause="y", effect="x")


@pytest.mark.core
@pytest.mark.parametrize(
    ("name", "tol"),
    [
        ("every_0.1", 0.12),
        pytest.param("every_0.25", 0.18, marks=slow),
        pytest.param("noisy_gappy", 0.12, marks=slow),
    ],
)
def test_the_dyad_is_near_its_exact_answer(shared, name, tol):
    file = np.load(shared / f"observed/dyad_{name}.npz")
    model = aj.Sampled(Dyad(), noise={"x": file["noise"]} if file["noise"] else None)
    record = aj.Record(file["t"], {"x": file["x"]})
    result = aj.aci(model, record, **ASK)
    assert relative_l2(result.value, file["aci"]) < tol
    errors = (result.filter.mean[:, 0] - file["filter_mean"]) / np.sqrt(file["filter_var"])
    assert np.sqrt(np.mean(errors**2)) < 0.08
    if name != "every_0.1":
        assert abs(
            aj.log_likelihood(model, record, hidden="y") - file["log_likelihood"]
        ) < 0.01 * len(errors)


@slow
@pytest.mark.parametrize("model", [Dyad(), ENSO()], ids=["dyad", "enso"])
def test_a_fine_exact_record_gives_the_plain_models_aci(model):
    ask = ASK if isinstance(model, Dyad) else dict(cause="h_W", effect="T_E")
    record = aj.simulate(model, t1=10_000 * model.step, dt=model.step, key=KEY)
    found, plain = (aj.aci(m, record, **ask).value for m in (aj.Sampled(model), model))
    assert relative_l2(found, plain) < 0.03


@slow
@pytest.mark.parametrize("averaged", [(), ENSO.variables], ids=["points", "means"])
def test_bands_on_monthly_enso_hold_the_truth(averaged, optimised):
    model = aj.Sampled(ENSO(), averaged=averaged)
    truth, record = (aj.simulate(m, t1=1800, dt=0.5, key=KEY) for m in (aj.Sampled(ENSO()), model))
    # The noise on I vanishes outside (0, 4).
    record = aj.Record(record.t, record.values | {"I": record["I"].at[500:506].set(4.1)})
    for cause in ("h_W", "T_C", "tau"):
        smoother = aj.aci(model, record, cause=cause, effect="T_E").smoother
        inside = np.abs(smoother.mean[:, 0] - truth[cause]) < 1.96 * smoother.std[:, 0]
        assert 0.92 < inside.mean() < 0.97


@slow
def test_a_threshold_is_a_link_and_no_path_is_none():
    def found(link):
        model = custom(lambda t, x, y: [link(y) - x - x**3, 2 * jnp.tanh(x) - y])
        model = aj.Sampled(model, noise={"x": 0.3})
        return aj.aci(model, aj.simulate(model, t1=20, dt=0.2, key=KEY), **ASK).value

    assert found(lambda y: 3 * jax.nn.relu(y - 0.5)).mean() > 0.02
    assert found(lambda y: 0.0).max() < 1e-10


@slow
@pytest.mark.parametrize("shape", [dict(k=2, l=1), dict(k=2, l=2)], ids=["scoring", "moments"])
def test_each_form_is_exact_on_a_linear_model_in_disguise(shape):
    class Disguised(aj.models.Linear):
        def drift(self, t, z):
            return self.A @ jnp.sinh(jnp.arcsinh(z)) + jnp.arange(len(z)) / 3

    model, record, question = sampled_problem(0, **shape)
    inner = Disguised(model.model.A, model.model.sigma, model.variables)
    disguised = aj.Sampled(inner, noise=model.noise, averaged=model.averaged, step=0.01)
    close(*(aj.aci(m, record, **question).value for m in (disguised, model)), 1e-6)
    ask = dict(hidden=question["cause"] + question["hidden"], prior=question["prior"])
    close(*(aj.log_likelihood(m, record, **ask) for m in (disguised, model)), 1e-7)


@pytest.mark.parametrize(
    ("fn", "expected"),
    [
        (lambda z: jnp.array([z[1] / 2 - 3, -z[0]]).at[0].add(z.sum()), "AFFINE"),
        (lambda z: jnp.where(np.array([True, False]), jnp.roll(z, 1), jnp.eye(2) @ z), "AFFINE"),
        (lambda z: jnp.full_like(z, 2), "NONE"),
        (lambda z: z * z[::-1], "ANY"),
        (lambda z: 1 / z, "ANY"),
        (lambda z: jnp.where(z > 0, z, 0), "ANY"),
        (lambda z: z.astype(int) * 1.0, "ANY"),
        (jnp.floor, "ANY"),
        (lambda z: (x := jnp.append(z, 2.0))[0] * jnp.sin(x[2]), "AFFINE"),
        (lambda z: (x := jnp.append(2.0, z))[0] * jnp.sin(x[2]), "ANY"),
        (lambda z: jnp.stack([z[0] ** 2, z[1]])[1:], "AFFINE"),
        (lambda z: jnp.stack([z[0] ** 2, z[1]])[::-1][1:], "ANY"),
    ],
)
def test_only_what_is_affine_is_proved_so(fn, expected):
    assert dependence(fn, jnp.ones(2)) == [Dependence[expected]]


@slow
@pytest.mark.parametrize(
    "model",
    [Dyad(), aj.models.Linear([[-1, 1], [0.3, -1]], 1.0, ("x", "y"))],
    ids=["dyad", "linear"],
)
def test_jit_vmap_sweep_and_grad_give_the_plain_calls_numbers(model):
    model = aj.Sampled(model, noise={"x": 0.2})
    records = [aj.simulate(model, t1=3, dt=0.25, key=jax.random.key(k)) for k in (0, 1)]
    stretch = np.r_[np.zeros(6), np.full(7, 4.0)]  # a gap that takes several turns
    records = [
        aj.Record(r.t + i * stretch, {"x": r["x"].at[3].set(np.nan)}) for i, r in enumerate(records)
    ]

    def value(record, model=model):
        return aj.aci(model, record, **ASK).value

    expected = [value(record) for record in records]
    close(aj.sweep(value, records), expected, 1e-10)
    close(
        eqx.filter_jit(jax.vmap(value))(jax.tree.map(lambda *x: jnp.stack(x), *records)),
        expected,
        1e-10,
    )
    agree(lambda model: value(records[1], model).sum(), model)


@slow
def test_the_network_has_every_pair():
    model = aj.Sampled(Dyad())
    record = aj.simulate(model, t1=10, dt=0.1, key=KEY)
    found = aj.network(model, record)
    assert not found.skipped and all(x.mean() > 0.02 for x in found.links.values())
