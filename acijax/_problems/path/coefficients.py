"""The conditional Gaussian form of a question, by automatic differentiation.

    dx = (Λx y + fx) dt + Σx dW        dy = (Λy y + fy) dt + Σy dW

x is the effect and y the unobserved variables. Non-targets have no rows here, which is
the limit in which their noise is infinite.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._base.checks import Check
from ..._numerics.filter_step import FilterElement, LinearStep
from ..._numerics.linalg import Matrix, Vector, factor, identity, mm, mv, sum_last
from ..._numerics.slopes import value_and_slopes
from .equations import Equations, Increments, Observed


class Coefficients(NamedTuple):
    """Λ, f and Σ at the start of each step. Independent noises stay vectors."""

    lambda_x: Float[Array, "time k l"]
    lambda_y: Float[Array, "time l l"]
    f_x: Float[Array, "time k"]
    f_y: Float[Array, "time l"]
    sigma_x: Float[Array, "time k *d"]
    sigma_y: Float[Array, "time l *d"]


def coefficients(equations: Equations, data: Increments, about: Float[Array, " l"]) -> Coefficients:
    """Expand the model to first order in y about a point."""

    def expand(t: Float[Array, ""], observed: Observed) -> Coefficients:
        (at_x, at_y), (lambda_x, lambda_y) = value_and_slopes(
            lambda y: equations.drift(t, observed, y), about
        )
        f_x, f_y = at_x - mv(lambda_x, about), at_y - mv(lambda_y, about)
        noise = equations.diffusion(t, observed, about)
        return Coefficients(lambda_x, lambda_y, f_x, f_y, *noise)

    return jax.vmap(expand)(data.t, data.observed)


class Noise(NamedTuple):
    """The noise, split into what the effect reveals and what it does not.

    With Sxx, Syx and Syy the blocks of ΣΣᵀ: Sxx = W⁻¹ diag(variances) W⁻ᵀ,
    coupling = Syx Sxx⁻¹ and private = Syy - coupling Sxy. `None` is the identity for W
    and zero for the coupling.
    """

    whitening: Matrix | None
    variances: Vector
    coupling: Matrix | None
    private: Matrix

    @classmethod
    def of(cls, sigma_x: Array, sigma_y: Array) -> "Noise":
        if sigma_x.ndim == 2:  # each variable has a noise of its own
            unit = jnp.eye(sigma_y.shape[-1], dtype=sigma_y.dtype)
            return cls(None, sigma_x**2, None, unit * sigma_y[..., None] ** 2)
        s_xx = factor(mm(sigma_x, sigma_x.mT))
        coupling = s_xx.solve(mm(sigma_x, sigma_y.mT)).mT
        rest = sigma_y - mm(coupling, sigma_x)
        return cls(s_xx.lower_inverse, s_xx.pivots, coupling, mm(rest, rest.mT))

    def whiten(self, x: Matrix) -> Matrix:
        return x if self.whitening is None else mm(self.whitening, x)

    def log_density(self, residual: Vector, dt: Float[Array, ""]) -> Float[Array, "*batch"]:
        """Of an increment of the effect, less its drift. It is zero for an empty step."""
        residual = self.whiten(residual[..., None])[..., 0]
        variances = self.variances * jnp.where(dt > 0, dt, 1.0)
        terms = residual**2 / variances + jnp.log(2 * math.pi * variances)
        return jnp.where(dt > 0, -sum_last(terms) / 2, 0)


def noise_checks(
    equations: Equations, sigma_x: Float[Array, "time k *d"], variances: Float[Array, "time k"]
) -> list[Check]:
    """Whether each effect has noise of its own, given the variances of `Noise`."""
    whole = variances if sigma_x.ndim == 2 else sum_last(sigma_x**2)
    regular = variances > 16 * jnp.finfo(whole.dtype).eps * whole
    return [
        Check(
            ~regular[:, i],
            f"The noise on the effect {name!r} is singular {{where}}: it is zero, or "
            "only repeats that of other effects. Give it noise of its own, or leave it "
            "out of the assimilated variables.",
        )
        for i, name in enumerate(equations.roles.effect)
    ]


def discretise(c: Coefficients, data: Increments) -> LinearStep:
    """Take Euler–Maruyama steps, with the noise that x and y share moved into b."""
    noise = Noise.of(c.sigma_x, c.sigma_y)
    dt = data.dt[:, None]
    residual = data.dx - c.f_x * dt
    rate, b = c.lambda_y, c.f_y * dt
    if noise.coupling is not None:
        rate = rate - mm(noise.coupling, c.lambda_x)
        b = b + mv(noise.coupling, residual)
    H, observation = noise.whiten(c.lambda_x), noise.whiten(residual[..., None])[..., 0]
    weighted = H.mT * (1 / noise.variances)[:, None, :]
    dt = dt[:, None]
    element = FilterElement(
        A=identity(rate) + rate * dt,
        b=b,
        Q=noise.private * dt,
        eta=mv(weighted, observation),
        J=mm(weighted, H) * dt,
    )
    return LinearStep(element, H, observation, noise.variances, data.dt)
