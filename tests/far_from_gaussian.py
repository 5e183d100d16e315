"""The models behind the exact answers in observed/. The benchmarks use them too."""

import jax.numpy as jnp
import numpy as np

import acijax as aj


class Well(aj.Model):
    variables = ("x", "y")

    @property
    def prior(self):
        return aj.Gaussian(np.zeros(2), 0.25)

    def drift(self, t, z):
        x, y = z
        return jnp.stack([y - x, y - y**3])

    def diffusion(self, t, z):
        return jnp.array([0.4, 0.6])


class Square(Well):
    def drift(self, t, z):
        x, y = z
        return jnp.stack([y**2 - x, 0.1 - 0.5 * y])

    def diffusion(self, t, z):
        return jnp.array([0.4, 0.8])


class Counted(Well):
    def drift(self, t, z):
        x, y = z
        return jnp.stack([y - x, -0.5 * y])

    def diffusion(self, t, z):
        return jnp.array([0.4, 0.7])


NAMES = "well", "square", "counts", "dyad_every_0.1", "dyad_every_0.25", "dyad_noisy_gappy"
WELL = aj.Sampled(Well(), noise={"x": 0.3})


def case(folder, name):
    """The model, the record, the effect's name and the exact answers."""
    file = np.load(folder / f"observed/{name}.npz")
    if name.startswith("dyad"):
        model = aj.Sampled(aj.models.Dyad(), noise={"x": file["noise"]} if file["noise"] else None)
    else:
        counts = aj.Sampled(Counted(), sensors={"n": aj.Poisson(lambda t, z: jnp.exp(1 + z[0]))})
        model = {"well": WELL, "square": aj.Sampled(Square(), noise={"x": 0.2}), "counts": counts}[
            name
        ]
    effect = "n" if name == "counts" else "x"
    return model, aj.Record(file["t"], {effect: file["x"]}), effect, file
