"""Each of Optax's optimisers reaches a minimum known in closed form, or is refused."""

import jax
import numpy as np
import optax
import pytest
from optax import contrib

import acijax as aj

PARAMETERS = ["rate", "sigma"]
STEP = 0.1


class Decay(aj.Model):
    variables = ("x",)
    rate: jax.Array = aj.parameter(0.8, lower=0.0, upper=5.0)
    sigma: jax.Array = aj.parameter(0.6, lower=0.0)

    def drift(self, t, z):
        return -self.rate * z

    def diffusion(self, t, z):
        return self.sigma[None]


def bowl(model):
    return (model.rate - 2) ** 2 + (model.sigma - 1) ** 2


def calibrated(optimizer, loss=bowl, max_steps=3000):
    return aj.calibrate(
        Decay(), loss, parameters=PARAMETERS, optimizer=optimizer, max_steps=max_steps
    )


@pytest.fixture(scope="module")
def record():
    noise, x = np.random.default_rng(0).normal(size=100), [0.0]
    for kick in noise:
        x.append(x[-1] * (1 - STEP) + 0.5 * STEP**0.5 * kick)
    return aj.Record(STEP * np.arange(len(x)), {"x": np.array(x)})


def fitted(record, optimizer, model=Decay()):
    return aj.fit(
        model, record, hidden=(), parameters=PARAMETERS, optimizer=optimizer, max_steps=3000
    )


def assert_is_the_maximum(result, record):
    """`converged` promises to be within a seventh of a standard error."""
    x, dx = np.asarray(record["x"][:-1]), np.diff(record["x"])
    rate = -(x @ dx) / (x @ x) / STEP
    sigma = np.sqrt(np.mean((dx + rate * x * STEP) ** 2) / STEP)
    assert result.converged
    assert abs(result.model.rate - rate) < sigma / np.sqrt(x @ x * STEP) / 7
    assert abs(result.model.sigma - sigma) < sigma / np.sqrt(2 * len(x)) / 7


ADAM = optax.adam(0.05)
# Several take steps of a fixed length, and settle only if that shrinks.
DECAYING = optax.cosine_decay_schedule(0.05, 500)
PLAIN = """adabelief adafactor adam adamax adamaxw adamw amsgrad lamb lion nadam nadamw novograd
optimistic_adam_v2 rmsprop sign_sgd signum yogi"""
QUICK = {
    "lookahead": optax.lookahead(ADAM, 5, 0.5),
    "MultiSteps": optax.MultiSteps(ADAM, 2),
    "random key": optax.chain(optax.add_noise(1e-20, 0.55, key=0), ADAM),
    "schedule_free": optax.chain(optax.clip(1.0), contrib.schedule_free_adamw(0.1)),
}
SLOW = {
    **{name: getattr(optax, name)(DECAYING) for name in PLAIN.split() if hasattr(optax, name)},
    **{name: getattr(contrib, name)(0.05) for name in ("adopt", "muon", "sophia")},
    **{name: getattr(contrib, name)() for name in "cocob dadapt_adamw dog dowg prodigy".split()},
    "adadelta": optax.adadelta(1.0),
    "adagrad": optax.adagrad(0.5),
    "adan": optax.adan(0.05),
    "fromage": optax.fromage(0.01),
    "lars": optax.lars(DECAYING, trust_coefficient=0.1),
    "lbfgs": optax.lbfgs(),
    "optimistic_gradient_descent": optax.optimistic_gradient_descent(0.003),
    "polyak_sgd": optax.polyak_sgd(0.008, f_min=-1e4),
    "noisy_sgd": optax.noisy_sgd(0.008, 1e-8, key=0),
    "radam": optax.radam(0.01),
    "rprop": optax.rprop(0.05),
    "sm3": optax.sm3(0.2),
    "acprop": contrib.acprop(0.01, eps=1e-2),
    "ademamix": contrib.ademamix(DECAYING, b3=0.95),
    "simplified_ademamix": contrib.simplified_ademamix(0.005, b1=0.9),
    "mechanize": contrib.mechanize(optax.adam(1.0), weight_decay=0),
    "momo": contrib.momo(0.02, lower_bound=-1e4),
    "momo_adam": contrib.momo_adam(0.05, lower_bound=-1e4),
    "sam": contrib.sam(ADAM, optax.chain(contrib.normalize(), optax.sgd(1e-4))),
    "opaque sam": contrib.sam(ADAM, optax.sgd(1e-4), opaque_mode=True),
    "schedule_free_sgd": contrib.schedule_free_sgd(0.03),
    "split_real_and_imaginary": contrib.split_real_and_imaginary(ADAM),
    "reduce_on_plateau": optax.chain(ADAM, contrib.reduce_on_plateau()),
    "sophia on plateaus": optax.chain(contrib.sophia(0.05), contrib.reduce_on_plateau(0.5, 200)),
    "two line searches": optax.chain(optax.lbfgs(), optax.scale_by_backtracking_linesearch(20)),
    "accumulated lbfgs": optax.MultiSteps(optax.lbfgs(), 25),
    "apply_every": optax.chain(optax.apply_every(25), optax.scale(1 / 25), optax.adagrad(0.5)),
    "inject_hyperparams": optax.inject_hyperparams(optax.adam)(0.05),
    "apply_if_finite": optax.apply_if_finite(ADAM, 3),
    "long warm-up": optax.adam(optax.exponential_decay(1e-14, 4, 10.0, end_value=0.05)),
}
EVERY = [
    *(pytest.param(x, id=name) for name, x in QUICK.items()),
    *(pytest.param(x, id=name, marks=pytest.mark.slow) for name, x in SLOW.items()),
]


@pytest.mark.parametrize("optimizer", EVERY)
def test_calibrate_reaches_the_minimum(optimizer):
    result = calibrated(optimizer)
    assert result.converged
    np.testing.assert_allclose([result.model.rate, result.model.sigma], [2, 1], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", EVERY)
def test_fit_reaches_the_maximum(record, optimizer):
    assert_is_the_maximum(fitted(record, optimizer), record)


def test_waiting_to_accumulate_gradients_is_not_a_stall():
    every = optax.chain(optax.apply_every(25), optax.sgd(0.2 / 25))
    with pytest.warns(UserWarning, match="reached max_steps"):
        waited, plain = calibrated(every, max_steps=101), calibrated(optax.sgd(0.2), max_steps=5)
    np.testing.assert_allclose(waited.losses[::25], plain.losses, rtol=1e-12)


@pytest.mark.slow
def test_the_losses_are_the_models_own_when_a_line_search_is_overruled():
    with pytest.warns(UserWarning, match="reached max_steps"):
        result = calibrated(optax.chain(optax.lbfgs(), optax.scale(0.1)), max_steps=4)
    assert result.losses[-1] == pytest.approx(float(bowl(result.model)), rel=1e-12)


def test_schedule_free_reports_its_average():
    optimizer = contrib.schedule_free_sgd(0.1)
    x = jax.numpy.ones(1)
    state = optimizer.init(x)
    for _ in range(4):
        move, state = optimizer.update(2 * (x - 3), state, x)
        x = x + move
    with pytest.warns(UserWarning, match="reached max_steps"):
        result = aj.calibrate(
            aj.models.Dyad(f_x=1.0),
            lambda model: (model.f_x - 3) ** 2,
            parameters="f_x",
            optimizer=optimizer,
            max_steps=5,
        )
    np.testing.assert_allclose(result.model.f_x, contrib.schedule_free_eval_params(state, x)[0])


def test_a_step_of_zero_over_zero_at_the_minimum_is_convergence():
    normalised = optax.chain(contrib.normalize(), optax.sgd(0.5))
    result = aj.calibrate(
        aj.models.Dyad(f_x=1.0), lambda m: (m.f_x - 3) ** 2, parameters="f_x", optimizer=normalised
    )
    assert result.converged and result.model.f_x == 3


@pytest.mark.parametrize(
    ("optimizer", "message"),
    [
        (optax.adam, "must be from Optax"),
        (optax.MultiSteps, "must be from Optax"),
        (optax.scale_by_adam(), "moves uphill"),
        (optax.adadelta(), "moves uphill"),
        (contrib.dpsgd(0.05, 1.0, 0.1, key=0), "gradient for each example"),
        (optax.masked(ADAM, {"rate": True}), "one array of shape \\(2,\\)"),
        (optax.lookahead(optax.lbfgs(), 5, 0.5), "must suit the optimiser inside it"),
        (optax.scale(-np.ones((3, 1))), "its move has shape \\(3, 2\\)"),
    ],
)
def test_an_optimiser_that_cannot_work_is_refused(optimizer, message):
    with pytest.raises(ValueError, match=message):
        calibrated(optimizer)


@pytest.mark.parametrize("make", [optax.polyak_sgd, contrib.momo, contrib.momo_adam])
def test_a_loss_that_starts_below_the_assumed_bound_is_refused(make):
    with pytest.raises(ValueError, match="`f_min` .* `lower_bound`"):
        calibrated(make(), lambda model: bowl(model) - 5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The parameters .* cannot be told apart")
@pytest.mark.parametrize("make", [optax.polyak_sgd, contrib.momo, contrib.momo_adam])
def test_a_fit_that_falls_to_the_assumed_bound_says_so(record, make):
    with pytest.warns(UserWarning, match="`f_min` or `lower_bound` lower"):
        assert not fitted(record, make(), Decay(sigma=2.0)).converged
