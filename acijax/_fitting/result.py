"""What `fit` returns."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from .._base.arrays import as_count, as_float, as_key, is_traced
from .._base.printing import prints_anywhere
from .._inputs.model import Model
from .._inputs.sampled import name_of_model
from .._numerics.linalg import cholesky, mm
from .parameters import Parameters


class FitResult(eqx.Module):
    """A maximum-likelihood fit.

    - `model`: the best model found.
    - `losses`: the negative log-likelihood at each step.
    - `converged`, `reason`: whether that model is a maximum, and why the fit stopped.
    - `standard_errors`: by name; infinite for parameters that the record cannot tell apart.
    - `covariance`: the inverse Hessian, over the parameters in the order named, flattened.
    """

    model: Model
    losses: Float[Array, " steps"]
    covariance: Float[Array, "p p"]
    converged: bool = eqx.field(static=True)
    reason: str = eqx.field(static=True)
    _names: tuple[str, ...] = eqx.field(static=True)

    @property
    def _parameters(self) -> Parameters:
        return Parameters(self.model, self._names)

    def _require_one(self) -> None:
        """A batch of fits, or a sweep's failed member, has no one estimate to use."""
        if self.covariance.ndim > 2:
            raise ValueError(
                "This is a batch of fits. Take one member first, as with "
                "`jax.tree.map(lambda x: x[0], fits)`."
            )
        if not is_traced(self.losses) and np.isnan(self.losses).all():
            raise ValueError("This fit failed. Call `fit` on its record alone, to see why.")

    @property
    def standard_errors(self) -> dict[str, PyTree]:
        return self._parameters.by_name(jnp.sqrt(jnp.diag(self.covariance)))

    def sample(self, key: PRNGKeyArray, draws: int) -> Model:
        """A batch of models for `sweep`, drawn from the estimate's Gaussian.

        A draw that passes a bound is reflected in it.
        """
        self._require_one()
        draws, chosen = as_count(draws, "draws", least=1), self._parameters
        if not is_traced(self.covariance) and not np.isfinite(self.covariance).all():
            raise ValueError(
                "Some standard errors are infinite, so there is no distribution to draw "
                "from. Fit again without those parameters."
            )
        (lower, upper), root = map(as_float, chosen.bounds), cholesky(self.covariance).root
        x = chosen.values + mm(jax.random.normal(as_key(key), (draws, len(root))), root.T)
        x = jnp.where(x < lower, 2 * lower - x, jnp.where(x > upper, 2 * upper - x, x))
        return eqx.filter_vmap(chosen.at)(jnp.clip(x, lower, upper))

    @prints_anywhere
    def __repr__(self) -> str:
        if is_traced(self):
            return f"FitResult({name_of_model(self.model)})"
        chosen, errors = self._parameters, np.sqrt(np.diag(self.covariance))
        rows = zip(chosen.labels, np.asarray(chosen.values), errors, strict=True)
        lines = [f"  {name} = {value:.5g} ± {error:.2g}" for name, value, error in rows]
        if len(lines) > 20:
            lines = [*lines[:20], "  ..."]
        return "\n".join([f"FitResult({name_of_model(self.model)}, {self._outcome})", *lines])

    @property
    def _outcome(self) -> str:
        return f"{len(self.losses)} steps: {self.reason}"


class TracedFit(FitResult):
    """The same from inside `jit`, `vmap` or `sweep`, where `converged` is an array, and `losses`
    has only the first and the last."""

    converged: Bool[Array, "*batch"] = eqx.field()

    @property
    def standard_errors(self) -> dict[str, PyTree]:
        if self.covariance.ndim > 2:
            return eqx.filter_vmap(lambda one: one.standard_errors)(self)
        return super().standard_errors

    @property
    def _outcome(self) -> str:
        return "converged" if self.converged else "not converged"

    @prints_anywhere
    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.converged) == 0:
            return super().__repr__()
        converged = np.asarray(self.converged)
        count = f"{converged.sum()} of {converged.size} converged"
        return f"FitResult({name_of_model(self.model)}, {count})"
