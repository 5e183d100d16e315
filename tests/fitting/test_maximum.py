"""The rounds of a fit, on a loss whose minimum is known and depends on its method."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

import acijax as aj
from acijax._fitting.maximum import maximise
from acijax._fitting.objective import Objective
from acijax._fitting.parameters import Parameters

CHOSEN = Parameters(aj.models.Dyad(f_x=-1.2, f_y=1.0), ["f_x", "f_y"])


class Valley(eqx.Module):
    """Rosenbrock's, which is least, at m = |`settings`|, where f_x = m and f_y = m²."""

    settings: jnp.ndarray

    def __call__(self, model):
        x, y, best = model.f_x, model.f_y, jnp.abs(self.settings)
        return best + (x - best) ** 2 + 100 * (y - x**2) ** 2

    threads = 1


def search(method_at, max_steps=500):
    def near(model):
        return Objective(Valley(jnp.asarray(method_at(model.f_x), float)), CHOSEN)

    return maximise(CHOSEN, near, None, max_steps, False)


def test_an_outgrown_method_is_left_early_and_the_new_maximum_found_in_full():
    objective, values, losses, _, reason = search(lambda x: 1 if x < 0.98 else 1.02)
    assert reason is None and objective.loss.settings == 1.02 and len(losses) < 100
    # The first minimum is within 0.01 of this one, and so would pass for converged.
    np.testing.assert_allclose(values, [1.02, 1.02**2], atol=1e-5)
    assert np.abs(np.array(losses) - 1).min() > 1e-5


def test_another_method_with_the_same_loss_changes_no_step():
    assert search(lambda x: 1 if x < 0.5 else -1)[2] == search(lambda x: 1)[2]


def test_two_settings_that_call_for_each_other_still_converge():
    _, values, losses, _, reason = search(lambda x: 1.02 if x < 1.01 else 1)
    assert reason is None and len(losses) < 100
    assert 0.9999 < values[0] < 1.0201


def test_a_cut_never_uses_up_the_last_step():
    def method_at(x):
        return 1 if x < 0.5 else 1.02

    losses = search(method_at)[2]
    cut = int(np.argmax(np.diff(losses) > 0)) + 1
    for most in (cut, cut + 1):
        _, _, losses, _, reason = search(method_at, most)
        assert len(losses) == most
        assert reason in (None, f"it reached max_steps={most}")
