import jax.numpy as jnp
from jaxtyping import Array, Float

from .._inputs.gaussian import Gaussian
from .._inputs.model import Model, parameter


class PredatorPrey(Model):
    """Noisy Lotka–Volterra cycles of a predator x and its prey y.

        dx = (beta x y - alpha x) dt + sigma_x dW
        dy = (gamma y - delta x y) dt + sigma_y dW

    Both directions are conditionally Gaussian. For some keys the noise takes a
    population below zero and the path then diverges, which `simulate` reports.
    """

    variables = ("x", "y")
    step = 5e-3

    alpha: Float[Array, ""] = parameter(0.4, lower=0.0)
    beta: Float[Array, ""] = parameter(0.1, lower=0.0)
    gamma: Float[Array, ""] = parameter(1.1, lower=0.0)
    delta: Float[Array, ""] = parameter(0.4, lower=0.0)
    sigma_x: Float[Array, ""] = parameter(0.3, lower=0.0)
    sigma_y: Float[Array, ""] = parameter(0.3, lower=0.0)

    @property
    def prior(self) -> Gaussian:
        return Gaussian([4.0, 4.0], 0.1)

    def drift(self, t: Float[Array, ""], z: Float[Array, "2"]) -> Float[Array, "2"]:
        x, y = z
        return jnp.array([self.beta * x * y - self.alpha * x, self.gamma * y - self.delta * x * y])

    def diffusion(self, t: Float[Array, ""], z: Float[Array, "2"]) -> Float[Array, "2"]:
        return jnp.array([self.sigma_x, self.sigma_y])
