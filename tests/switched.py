"""Pairs in which y drives x with a strength that follows a schedule. The benchmarks use them
too."""

import jax
import jax.numpy as jnp
import numpy as np

import acijax as aj

# Of the share of the record that has passed.
SCHEDULES = {
    "constant": lambda share: 1 + 0 * share,
    "off for the middle third": lambda share: 1.0 * (abs(share - 0.5) > 1 / 6),
    "off for the second half": lambda share: 1.0 * (share < 0.5),
    "drifting from 1.5 to 0.5": lambda share: 1.5 - share,
}
SAMPLES = 1000
ROWS = aj.models.VAR([[[0.5, 0.4], [0.0, 0.7]]], 1.0, ("x", "y"))
PAIR = aj.models.Linear([[-1.0, 1.2], [0.0, -0.5]], 1.0, ("x", "y"))


def rows(schedule, seed, samples=SAMPLES, noise=np.ones):
    """Of `ROWS`, and the true strengths. `noise` gives x's noise level in each of so many rows."""
    strengths = SCHEDULES[schedule](np.arange(samples) / samples)
    z = np.random.default_rng(seed).normal(size=(samples, 2))
    z[:, 0] *= noise(samples)
    for j in range(1, samples):
        z[j] += [0.5 * z[j - 1, 0] + 0.4 * strengths[j - 1] * z[j - 1, 1], 0.7 * z[j - 1, 1]]
    return aj.Record(np.arange(samples), {"x": z[:, 0], "y": z[:, 1]}), strengths


class Switched(aj.Model):
    """Any model of x and y, with y multiplied by the strength in the drift of x."""

    model: aj.Model
    schedule: str
    span: float
    variables = ("x", "y")

    def drift(self, t, z):
        strength = SCHEDULES[self.schedule](t / self.span)
        scaled = self.model.drift(t, z * jnp.stack([1.0, strength]))
        return jnp.stack([scaled[0], self.model.drift(t, z)[1]])

    def diffusion(self, t, z):
        return self.model.diffusion(t, z)


def path(model, schedule, seed, dt, samples=SAMPLES):
    """Of a plain or `Sampled` model, and the true strengths."""
    span = dt * (samples - 1)
    if isinstance(model, aj.Sampled):
        truth = aj.Sampled(
            Switched(model.model, schedule, span), noise=model.noise, averaged=model.averaged
        )
    else:
        truth = Switched(model, schedule, span)
    record = aj.simulate(truth, t1=span, dt=dt, key=jax.random.key(seed))
    return record, SCHEDULES[schedule](np.asarray(record.t) / span)


def with_gaps(record, seed, share=0.1):
    random = np.random.default_rng(seed)
    return record.replace(
        {
            name: np.where(random.random(len(x)) < share, np.nan, x)
            for name, x in record.values.items()
        }
    )
