import jax.numpy as jnp
from jaxtyping import Array, Float

from .._inputs.gaussian import Gaussian
from .._inputs.model import Model, parameter


class Dyad(Model):
    """Two variables that trade energy, with bursts in x while y > d_x / gamma.

        dx = (-d_x x + gamma x y + f_x) dt + sigma_x dW
        dy = (-d_y y - gamma x² + f_y) dt + sigma_y dW

    y → x is conditionally Gaussian; x → y is not.
    """

    variables = ("x", "y")
    step = 1e-3

    d_x: Float[Array, ""] = parameter(0.5, lower=0.0)
    d_y: Float[Array, ""] = parameter(0.5, lower=0.0)
    gamma: Float[Array, ""] = parameter(2.0, lower=0.0)
    f_x: Float[Array, ""] = parameter(0.5)
    f_y: Float[Array, ""] = parameter(1.0)
    sigma_x: Float[Array, ""] = parameter(0.5, lower=0.0)
    sigma_y: Float[Array, ""] = parameter(1.0, lower=0.0)

    @property
    def prior(self) -> Gaussian:
        return Gaussian([1.0, 2.0], 0.1)

    def drift(self, t: Float[Array, ""], z: Float[Array, "2"]) -> Float[Array, "2"]:
        x, y = z
        return jnp.array(
            [
                -self.d_x * x + self.gamma * x * y + self.f_x,
                -self.d_y * y - self.gamma * x**2 + self.f_y,
            ]
        )

    def diffusion(self, t: Float[Array, ""], z: Float[Array, "2"]) -> Float[Array, "2"]:
        return jnp.array([self.sigma_x, self.sigma_y])
