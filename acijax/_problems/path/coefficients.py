"""The conditional Gaussian form of a question, by automatic differentiation.

    dx = (Λx y + fx) dt + Σx dW        dy = (Λy y + fy) dt + Σy dW

x is the effect and y the unobserved variables. Non-targets have no rows here, which is
the limit in which their noise is infinite.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._base.checks import Check
from ..._execution.compiler import summed_apart
from ..._numerics.linalg import Matrix, Vector, factor, identity, mm, mv, sum_last
from ..._numerics.slopes import value_and_slopes
from ..question import Increments, Observed, Question


class Coefficients(NamedTuple):
    """Λ, f and Σ at the start of each step. Independent noises stay vectors."""

    lambda_x: Float[Array, "time k l"]
    lambda_y: Float[Array, "time l l"]
    f_x: Float[Array, "time k"]
    f_y: Float[Array, "time l"]
    sigma_x: Float[Array, "time k *d"]
    sigma_y: Float[Array, "time l *d"]


def coefficients(question: Question, data: Increments, about: Float[Array, " l"]) -> Coefficients:
    """Expand the model to first order in y about a point."""

    def expand(t: Float[Array, ""], observed: Observed) -> Coefficients:
        (at_x, at_y), (lambda_x, lambda_y) = value_and_slopes(
            lambda y: question.drift(t, observed, y), about
        )
        f_x, f_y = at_x - mv(lambda_x, about), at_y - mv(lambda_y, about)
        noise = question.diffusion(t, observed, about)
        return Coefficients(lambda_x, lambda_y, f_x, f_y, *noise)

    # Only for speed, where a coefficient is one number a step. A NaN step keeps its derivative.
    found, valid = jax.vmap(expand)(data.t, data.observed), ~(data.dt < 0)
    return Coefficients(*(summed_apart(x, valid) if x.size == len(x) else x for x in found))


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
    def of(cls, sigma_x: Array, sigma_y: Array, *, independent: bool) -> "Noise":
        if independent:
            unit = jnp.eye(sigma_y.shape[-1], dtype=sigma_y.dtype)
            return cls(None, sigma_x**2, None, unit * sigma_y[..., None] ** 2)
        s_xx = factor(mm(sigma_x, sigma_x.mT))
        coupling = s_xx.solve(mm(sigma_x, sigma_y.mT)).mT
        rest = sigma_y - mm(coupling, sigma_x)
        return cls(s_xx.lower_inverse, s_xx.pivots, coupling, mm(rest, rest.mT))

    def whiten(self, x: Matrix) -> Matrix:
        return x if self.whitening is None else mm(self.whitening, x)


def noise_checks(
    question: Question, sigma_x: Float[Array, "time k *d"], variances: Float[Array, "time k"]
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
        for i, name in enumerate(question.roles.effect)
    ]


class FilterElement(NamedTuple):
    """What a step, or a run of steps, says about y at its start and at its end.

    The data have likelihood exp(eta·y - y·J y / 2) in the first y. Given them, the
    last is A y + b plus noise of covariance Q.
    """

    A: Matrix
    b: Vector
    Q: Matrix
    eta: Vector
    J: Matrix

    @classmethod
    def idle(cls, like: Float[Array, "l l"]) -> "FilterElement":
        """A step of zero length."""
        zero = jnp.zeros_like(like)
        return cls(identity(like), zero[0], zero, zero[0], zero)


class LinearStep(NamedTuple):
    """The Euler–Maruyama system. Once whitened, the effect's increment less its known
    part is `observation` = H y dt plus independent noises of `variances` dt."""

    steps: FilterElement
    H: Float[Array, "*time k l"]
    observation: Float[Array, "*time k"]
    variances: Float[Array, "*time k"]
    dt: Float[Array, "*time"]


def discretise(c: Coefficients, data: Increments) -> LinearStep:
    """Take Euler–Maruyama steps, with the noise that x and y share moved into b."""
    noise = Noise.of(c.sigma_x, c.sigma_y, independent=c.sigma_x.ndim == 2)
    dt = data.dt[:, None]
    residual = data.dx - c.f_x * dt
    rate, b = c.lambda_y, c.f_y * dt
    if noise.coupling is not None:
        rate = rate - mm(noise.coupling, c.lambda_x)
        b = b + mv(noise.coupling, residual)
    H, observation = noise.whiten(c.lambda_x), noise.whiten(residual[..., None])[..., 0]
    weighted = H.mT * (1 / noise.variances)[:, None, :]
    dt = dt[:, None]
    steps = FilterElement(
        A=identity(rate) + rate * dt,
        b=b,
        Q=noise.private * dt,
        eta=mv(weighted, observation),
        J=mm(weighted, H) * dt,
    )
    return LinearStep(steps, H, observation, noise.variances, data.dt)
