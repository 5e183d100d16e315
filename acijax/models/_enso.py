import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._inputs.gaussian import Gaussian
from .._inputs.model import Model, parameter

_S = 0.65  # the factor by which the model's authors scale its rates
_ROOT_S = math.sqrt(_S)


class ENSO(Model):
    """The El Niño diversity model of Chen, Fang and Yu (2022).

    The variables are the central Pacific current u, the western thermocline depth h_W,
    the central and eastern sea surface temperatures T_C and T_E, the wind bursts tau
    and the decadal Walker circulation I. One time unit is two months.

    u, h_W, tau and T_E can be unobserved exactly. T_C has a cubic damping, so it needs
    `Kalman(linearize_at=0.0)` or `Grid`.

    Coefficients that vary with the season or the state have their amplitude as the
    parameter: `c_1`, `c_2`, `sigma` (the advection), `sigma_tau` and the four `beta`s.

    | Parameters | Meaning |
    |---|---|
    | `r`, `d_tau` | The damping of u and h_W, and that of the wind |
    | `delta_u`, `delta_h` | The temperatures' feedback on u and on h_W |
    | `gamma_C`, `gamma_E` | The thermocline's feedback on each temperature |
    | `r_C`, `r_E`, `c_1`, `c_2` | Each temperature's own growth, and its damping |
    | `zeta_C`, `zeta_E` | The pull of each temperature on the other |
    | `sigma`, `C_u` | The advection of T_C by u, and a constant forcing of T_C |
    | `beta_u`, `beta_h`, `beta_C`, `beta_E` | The wind's push on each variable |
    | `lambda_`, `m` | The rate at which I relaxes, and its mean |
    | `sigma_u`, `sigma_h`, `sigma_C`, `sigma_E`, `sigma_tau` | The sizes of the noises |
    """

    variables = ("u", "h_W", "T_C", "T_E", "tau", "I")
    units = {"u": "m/s", "h_W": "m", "T_C": "°C", "T_E": "°C", "tau": "m/s"}
    scales = {"u": 1.5, "h_W": 150.0, "T_C": 7.5, "T_E": 7.5, "tau": 5.0}
    time_unit = "2 months"
    step = 5e-3

    r: Float[Array, ""] = parameter(0.25 * _S, lower=0.0)
    delta_u: Float[Array, ""] = parameter(0.078125 * _S**2)
    delta_h: Float[Array, ""] = parameter(0.15625 * _S)
    gamma_C: Float[Array, ""] = parameter(0.75 * _S)
    gamma_E: Float[Array, ""] = parameter(0.75 * _S)
    r_C: Float[Array, ""] = parameter(0.46875 * _S)
    r_E: Float[Array, ""] = parameter(1.40625 * _S)
    zeta_C: Float[Array, ""] = parameter(0.46875 * _S)
    zeta_E: Float[Array, ""] = parameter(0.46875 * _S)
    C_u: Float[Array, ""] = parameter(0.03 * _S)
    c_1: Float[Array, ""] = parameter(_S, lower=0.0)
    c_2: Float[Array, ""] = parameter(1.4 * _S, lower=0.0)
    sigma: Float[Array, ""] = parameter(_S / 5)
    beta_u: Float[Array, ""] = parameter(-0.2 * 0.15 * _ROOT_S)
    beta_h: Float[Array, ""] = parameter(-0.4 * 0.15 * _ROOT_S)
    beta_C: Float[Array, ""] = parameter(0.8 * 0.15 * _ROOT_S)
    beta_E: Float[Array, ""] = parameter(0.15 * _ROOT_S)
    d_tau: Float[Array, ""] = parameter(2.0, lower=0.0)
    lambda_: Float[Array, ""] = parameter(1 / 30, lower=0.0)
    m: Float[Array, ""] = parameter(2.0, lower=0.0, upper=4.0)
    sigma_u: Float[Array, ""] = parameter(0.04 * _ROOT_S, lower=0.0)
    sigma_h: Float[Array, ""] = parameter(0.02 * _ROOT_S, lower=0.0)
    sigma_C: Float[Array, ""] = parameter(0.04 * _ROOT_S, lower=0.0)
    sigma_E: Float[Array, ""] = parameter(0.01 * math.sqrt(5) * _ROOT_S, lower=0.0)
    sigma_tau: Float[Array, ""] = parameter(0.9, lower=0.0)

    @property
    def prior(self) -> Gaussian:
        return Gaussian([6.9136e-4, -0.0028, 0.0039, 0.0051, -0.0256, 1.5841], 0.1)

    def drift(self, t: Float[Array, ""], z: Float[Array, "6"]) -> Float[Array, "6"]:
        u, h_W, T_C, T_E, tau, I = z
        year = _season(t)
        season_C = 1 + 0.3 * _sine(year, -math.pi / 6)
        half_year = year[0] ** 2 - year[1] ** 2, 2 * year[0] * year[1]
        season_E = 1 + 0.3 * _sine(year, math.pi / 3) + 0.25 * _sine(half_year, math.pi / 3)
        damping_C = self.c_1 * (25 * (T_C + 0.1) ** 2 + 0.9) * season_C
        wind = (2 - I / 5) * tau
        warmth = (T_C + T_E) / 2
        return jnp.array(
            [
                -self.r * u - self.delta_u * warmth + self.beta_u * wind,
                -self.r * h_W - self.delta_h * warmth + self.beta_h * wind,
                (self.r_C - damping_C) * T_C
                + self.zeta_C * T_E
                + self.gamma_C * h_W
                + self.sigma * I * u
                + self.C_u
                + self.beta_C * wind,
                (self.r_E - self.c_2 * season_E) * T_E
                - self.zeta_E * T_C
                + self.gamma_E * h_W
                + self.beta_E * wind,
                -self.d_tau * tau,
                -self.lambda_ * (I - self.m),
            ]
        )

    def diffusion(self, t: Float[Array, ""], z: Float[Array, "6"]) -> Float[Array, "6"]:
        T_C, I = z[2], z[5]
        season = 1 + 0.3 * _sine(_season(t), math.pi / 3 + math.pi / 2)
        bursts = self.sigma_tau * (jnp.tanh(7.5 * T_C) + 1) * season
        # The inner `where` keeps the root's infinite slope at 0 out of gradients.
        variance = self.lambda_ * I * (4 - I)
        inside = variance > 0
        walker = jnp.where(inside, jnp.sqrt(jnp.where(inside, variance, 1.0)), 0.0)
        return jnp.array([self.sigma_u, self.sigma_h, self.sigma_C, self.sigma_E, bursts, walker])


Angle = tuple[Float[Array, ""], Float[Array, ""]]


def _season(t: Float[Array, ""]) -> Angle:
    """The cosine and sine of the year's phase, 2πt/6, from one tangent.

    XLA would evaluate a sine afresh in every kernel that uses it, but not a quotient.
    Whole years come off first, which float32 needs.
    """
    half = jnp.tan((t - 6 * jnp.round(t / 6)) * (math.pi / 6))
    return (1 - half**2) / (1 + half**2), 2 * half / (1 + half**2)


def _sine(angle: Angle, shift: float) -> Float[Array, ""]:
    """sin(angle + shift)."""
    return angle[1] * math.cos(shift) + angle[0] * math.sin(shift)
