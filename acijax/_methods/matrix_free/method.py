"""The method itself."""

from typing import NoReturn

import equinox as eqx
import equinox.internal as eqxi
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..._base.arrays import as_count, as_key, replaced
from ..._base.checks import Check, Checks, WarningCheck
from ..._execution.devices import require_memory
from ..._posteriors.marginals import Mapped, MapRequest
from ..._problems.base import AbstractProblem
from ..._problems.large import LargeProblem
from ..base import AbstractLargeMethod
from ..requirements import blown_up, far_start, impossible_sample
from .smoothing import Innovations, Smoother

_FORGOTTEN = 1e-6  # the share of a variance that a default window may miss
_LONGEST = 128  # samples, in a default window


class MatrixFree(AbstractLargeMethod):
    """The Kalman filter and smoother for `aci_map`, with very many variables and a few effects.

    It uses the model's tangent and adjoint, and never forms a covariance, so its memory and time
    are linear in the state. For a linear model its means are exact, but for the window and the
    inner steps. Any other model is linearised along the filter's mean. Only the smoother's
    variances are sampled, so the error is a factor near 1, and a cell with no influence stays at
    zero.

    **Arguments:**

    - `size`: the number of members for those variances. The error is at most √(2 / `size`).
    - `key`: the random key for their noise.
    - `max_lag`: the window, in samples, over which the model is taken to remember. By default it
      follows from the model, up to 128. There is a warning if it is too short.
    """

    size: int = eqx.field(static=True)
    key: PRNGKeyArray
    max_lag: int | None = eqx.field(static=True)

    def __init__(self, size: int, key: PRNGKeyArray, *, max_lag: int | None = None):
        self.size, self.key = as_count(size, "size", least=10), as_key(key)
        self.max_lag = None if max_lag is None else as_count(max_lag, "max_lag", least=1)

    def _check_problem(self, problem: AbstractProblem) -> NoReturn:
        raise ValueError(
            "`MatrixFree` keeps no covariances, so it answers only `aci_map`, which has the ACI "
            "of every variable. Call that, or use `Kalman()`."
        )

    def posterior(self, problem: AbstractProblem) -> NoReturn:
        self._check_problem(problem)

    def _for_large(self, problem: LargeProblem) -> "MatrixFree":
        window = min(self.max_lag or problem.memory(_FORGOTTEN, _LONGEST), problem.samples - 1)
        k, nodes = len(problem.effect), problem.inner_steps + 1
        each = k * (window * (window + nodes) + 2 * problem.samples) + 6 * problem.samples
        require_memory(
            (each + 6 * self.size) * problem.size,
            f"`MatrixFree`, with {k:,} effects and a window of {window} samples,",
            "Give it a shorter `max_lag`. For many effects, use `Ensemble`.",
            problem.plan.platform,
        )
        return replaced(self, max_lag=window)

    def _large_map(self, problem: LargeProblem, request: MapRequest) -> tuple[Mapped, Checks]:
        assert self.max_lag is not None
        mapped, innovations = Smoother(problem, self.size, self.max_lag, self.key, request).run()
        mapped = eqxi.nondifferentiable_backward(
            mapped, msg="`MatrixFree` has only forward-mode derivatives: use `jax.jacfwd`."
        )
        return mapped, [
            blown_up(~jnp.isfinite(innovations.own).all(1)),
            impossible_sample(innovations.impossible),
            Check(
                ~jnp.isfinite(mapped.value).all(),
                "The members' errors overflowed, as they do if the effect cannot track an "
                "unstable or chaotic model. Use `Ensemble`, or add more series to `effect`.",
            ),
            far_start(innovations.own, problem.seen),
            WarningCheck(
                _missed(problem, innovations, self.max_lag),
                0.02,
                f"The window of {self.max_lag} samples is too short for the model's memory, so the "
                f"map is off, and may be far too low. Give `MatrixFree` a `max_lag` of "
                f"{2 * self.max_lag} or more. If the samples are very close, keep fewer of them.",
            ),
        ]


def _missed(problem: LargeProblem, innovations: Innovations, window: int) -> Float[Array, ""]:
    """A share of variance that is too old for the window. On a fine record a slow cause has little
    part in any one forecast, so if the filter has not forgotten, the model's own memory counts."""
    full = innovations.old_share > 0
    old_share, lingering = (
        x.mean(where=full) for x in (innovations.old_share, innovations.lingering)
    )
    return jnp.fmax(old_share, jnp.where(lingering > 0.1, problem.remembered(window)[0], 0))
