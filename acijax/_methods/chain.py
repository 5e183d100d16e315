"""The chain: what every Gaussian method yields, and all that ACI, lags and CIR need."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._divergences.relative_entropy import marginal_entropy, relative_entropy
from .._inputs.gaussian import Gaussian
from .._numerics.linalg import SMALL, Matrix, Vector, diagonal, identity, mm, mv, sandwich, total
from .._numerics.schedules import Recursion, Schedule

# Smoother minus filter, in mean and in covariance.
Gap = tuple[Vector, Matrix]


class Link(NamedTuple):
    """How step j → j+1 informs y_j: the new sample moves its mean by `a` and its
    covariance by `B`, and `E` is the gain from y_{j+1} back to it."""

    E: Matrix
    a: Vector
    B: Matrix

    def idle(self) -> "Link":
        """The link of one empty step."""
        return Link(identity(self.E), jnp.zeros_like(self.a[0]), jnp.zeros_like(self.B[0]))

    def only(self, active: Bool[Array, " time"]) -> "Link":
        """With the other steps made empty."""
        return jax.tree.map(
            lambda x, idle: jnp.where(active.reshape(-1, *[1] * idle.ndim), x, idle),
            self,
            self.idle(),
        )


def _step_back(later: Gap, link: Link) -> tuple[Gap, Gap]:
    gap = link.a + mv(link.E, later[0]), link.B + sandwich(link.E, later[1])
    return gap, gap


def _join(later: Link, earlier: Link) -> Link:
    return Link(mm(earlier.E, later.E), *_step_back((later.a, later.B), earlier)[0])


def _backward(step: Callable[..., Array], end: Array, *inputs: Array) -> Array:
    def body(later: Array, now: tuple[Array, ...]) -> tuple[Array, Array]:
        return (earlier := step(later, *now)), earlier

    return lax.scan(body, end, inputs, reverse=True)[1]


def gaps(links: Link, active: Bool[Array, " time"], end: Gap, parallel: bool | None) -> Gap:
    """Run the active links backward from the gap after the last of them."""
    schedule = Schedule.choose(len(active), links.a.shape[-1], parallel)
    links, active = schedule.arrange(links, active)
    if schedule.size > SMALL and schedule.lanes == 1:
        # Apart, each loop is a plain chain of operations, which XLA keeps on one thread.
        E, a, B = links.only(active)
        g = _backward(lambda g, E, a: a + mv(E, g), end[0], E, a)
        return g, _backward(lambda G, E, B: B + sandwich(E, G), end[1], E, B)
    recursion = Recursion(_step_back, _join, links.idle())
    _, found = schedule.run(recursion, end, links.only(active), reverse=True)
    return schedule.restore(found)


def smoother_cov(
    filter_cov: Float[Array, "time l l"],
    G: Float[Array, "time l l"],
    directly: Callable[[], Float[Array, "time l l"]],
) -> Float[Array, "time l l"]:
    """R + G, except where a vague filter makes that cancel and it is found `directly`.

    The sum is cheaper, and keeps a missing link at exactly zero.
    """
    cov = filter_cov + G
    safe = diagonal(cov) > jnp.finfo(cov.dtype).eps ** 0.19 * diagonal(filter_cov)
    return lax.cond(
        eqxi.unvmap_all(safe.all()),
        lambda: cov,
        lambda: jnp.where(safe[:, :, None] & safe[:, None, :], cov, directly()),
    )


class Chain(eqx.Module):
    """The filter, the smoother and the backward gains, at every sample.

    With the gaps g and G, smoother minus filter, and D = E_j ⋯ E_{n-1}, y_j given the
    record up to n has the smoother's mean less D g_n, and its covariance less D G_n Dᵀ.
    """

    filter: Gaussian
    smoother: Gaussian
    E: Float[Array, "time l l"]
    symmetric: bool = eqx.field(static=True, default=True)

    @classmethod
    def of(cls, filter: Gaussian, links: Link, *, symmetric: bool = True) -> "Chain":
        """From a link for each sample, of which the last is ignored."""
        samples, size = filter.mean.shape
        active = jnp.arange(samples) < samples - 1
        g, G = gaps(links, active, links.idle()[1:], None)
        smoother = Gaussian(filter.mean + g, filter.cov + G)
        return cls(filter, smoother, links.only(active).E, symmetric or size == 1)

    @property
    def g(self) -> Float[Array, "time l"]:
        return self.smoother.mean - self.filter.mean

    @property
    def G(self) -> Float[Array, "time l l"]:
        return self.smoother.cov - self.filter.cov

    def aci(self, causes: int) -> Float[Array, " time"]:
        """δ(j, j) on the first `causes` variables."""
        return total(marginal_entropy(self.smoother, self.filter, causes, symmetric=self.symmetric))

    def divergence(
        self, D: Float[Array, "*pairs c l"], cov: Matrix, g: Vector, G: Matrix
    ) -> Float[Array, "*pairs"]:
        """δ(j, n), from the cause's rows of D, its smoother covariance at j, and the
        gaps at n."""
        lagged = cov - sandwich(D, G)
        return total(relative_entropy(mv(D, g), cov, lagged, symmetric=self.symmetric))
