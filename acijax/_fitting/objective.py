"""A loss, as a function of some of a model's parameters."""

import re
from collections.abc import Callable
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.arrays import as_float
from .._base.checks import WarningCheck, collecting
from .._execution.execute import execute
from .._execution.plan import Plan
from .._inputs.model import Model
from .parameters import Flat, Parameters


class Objective(eqx.Module):
    """A loss as a function of the parameters. It is NaN where a check fails, so that a
    line search can back away from a model that does not run."""

    loss: Callable[[Model], Any]
    parameters: Parameters
    # How to compile the gradient, and whether `warning_checks` is wanted. Only a fit has these.
    plan: Plan | None = eqx.field(static=True, default=None)
    keeps_warnings: bool = eqx.field(static=True, default=False)

    def __call__(self, values: Flat) -> Float[Array, ""]:
        return self._with_warnings(values)[0]

    def _with_warnings(self, values: Flat) -> tuple[Float[Array, ""], list[WarningCheck]]:
        with collecting() as (passed, warning_checks):
            value = self.loss(self.parameters.at(values))
        if not eqx.is_array_like(value) or jnp.shape(value) != () or jnp.iscomplexobj(value):
            returned = f"shape {value.shape}" if eqx.is_array(value) else type(value).__name__
            raise ValueError(
                f"The loss must return one real scalar, not {returned}. Reduce it, as with "
                "`jnp.mean`."
            )
        value = jnp.where(jnp.array([True, *passed]).all(), jnp.asarray(value, float), jnp.nan)
        return value, warning_checks if self.keeps_warnings else []

    def explain(self, values: Flat, what: str) -> NoReturn:
        """Raise the error that makes the loss or its gradient NaN at the start."""
        model = self.parameters.at(values)
        self.loss(model)
        try:  # some checks fail only once the model is traced
            jax.block_until_ready(eqx.filter_jit(lambda model: self.loss(model))(model))
        except eqx.EquinoxRuntimeError as error:
            reason = re.search(r"EquinoxRuntimeError: (.*)", str(error))
            raise ValueError(reason[1] if reason else str(error)) from None
        raise ValueError(
            f"The {what} is not finite (NaN or infinity) at the starting parameters. Start "
            "elsewhere, or look for a root, logarithm or division at zero in the model or the loss."
        )

    def evaluate(self, values: Any) -> tuple[float, Float[np.ndarray, " p"]]:
        """The loss and its gradient."""
        (value, _), gradient = execute(_value_and_grad, self.plan, self, as_float(values))
        return float(value), np.asarray(gradient, float)

    def warning_checks(self, values: Flat) -> list[WarningCheck]:
        """What the loss would warn of outside a trace. The gradient's program finds that too,
        which saves compiling another."""
        (value, warning_checks), _ = execute(_value_and_grad, self.plan, self, as_float(values))
        if np.isfinite(value):
            return warning_checks
        self.loss(self.parameters.at(values))  # raises the check that failed
        return []


def _value_and_grad(
    objective: Objective, values: Flat
) -> tuple[tuple[Float[Array, ""], list[WarningCheck]], Flat]:
    return jax.value_and_grad(lambda x: objective._with_warnings(x), has_aux=True)(values)
