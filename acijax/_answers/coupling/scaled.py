"""A model in which one link is multiplied by a number."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._inputs.anonymous import Anonymous
from ..._inputs.gaussian import Gaussian
from ..._inputs.model import DiscreteModel, Inputs, Model, advance_of, diffusion_of, drift_of


class Link(NamedTuple):
    """These are data, so that one compiled program serves every link of a model. The columns are
    the variables and then the inputs."""

    causes: Bool[Array, " columns"]
    means: Float[Array, " columns"]  # of the causes, less any cycles
    equations: Bool[Array, " n"]  # those in which the causes are scaled


class Scaled(Model):
    """The link's equations are the model's own at a `strength` of 1. At 0 they have each cause at
    its mean, and they are linear in the strength."""

    model: Anonymous
    link: Link
    strength: Float[Array, ""]

    @property
    def variables(self) -> tuple[str, ...]:
        return self.model.variables

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.model.inputs

    @property
    def prior(self) -> Gaussian | None:
        return self.model.prior

    def _scaled(self, member: Callable[..., Array], t: Array, z: Array, u: Inputs) -> Array:
        n, link = len(self.variables), self.link
        usual = link.means + self.model.equations._cycles_at(t)
        # Both go in one batch, so that what does not change is rounded alike.
        held = jnp.stack([jnp.zeros_like(link.causes), link.causes])
        both = jnp.where(held[:, None, :n], usual[:, :n], z).reshape(2, *z.shape)
        inputs = None if u is None else jnp.where(held[:, n:], usual[0, n:], u)
        own, without = jax.vmap(member, (None, None, 0, 0))(self.model, t, both, inputs)
        scaled = link.equations.reshape(n, *[1] * (own.ndim - 1))
        return own + (self.strength - 1) * jnp.where(scaled, own - without, 0)

    def drift(
        self, t: Float[Array, ""], z: Float[Array, " n"], u: Inputs = None
    ) -> Float[Array, " n"]:
        return self._scaled(drift_of, t, z, u)

    def diffusion(
        self, t: Float[Array, ""], z: Float[Array, "*lags n"], u: Inputs = None
    ) -> Float[Array, "n *d"]:
        return self._scaled(diffusion_of, t, z, u)


class ScaledMap(Scaled, DiscreteModel):  # pyright: ignore[reportIncompatibleMethodOverride]
    """The same for a discrete model, at all its lags."""

    @property
    def lags(self) -> int:
        assert isinstance(self.model, DiscreteModel)
        return self.model.lags

    def advance(
        self, t: Float[Array, ""], z: Float[Array, "*lags n"], u: Inputs = None
    ) -> Float[Array, " n"]:
        return self._scaled(advance_of, t, z, u)
