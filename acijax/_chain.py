"""The chain: what every Gaussian method yields, and all that ACI, lags and CIR need."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ._divergence import Parts, relative_entropy
from ._gaussian import Gaussian
from ._linalg import Matrix, Vector, diagonal, mm, mv, sandwich
from ._scan import Recursion, run


class Link(NamedTuple):
    """How step j → j+1 informs y_j.

    The new sample moves y_j's mean by `a` and its covariance by `B`. `E` is the gain
    from y_{j+1} back to y_j, and `P`, if known, the covariance of y_j given y_{j+1}.
    """

    E: Matrix
    a: Vector
    B: Matrix
    P: Matrix | None = None


class Gap(NamedTuple):
    """Smoother minus filter in mean (`g`) and covariance (`G`), and the smoother's own
    covariance, which a vague filter's R + G would lose to cancellation."""

    g: Vector
    G: Matrix
    cov: Matrix | None


def _step_back(later: Gap, link: Link) -> tuple[Gap, Gap]:
    cov = None
    if link.P is not None and later.cov is not None:
        cov = link.P + sandwich(link.E, later.cov)
    gap = Gap(link.a + mv(link.E, later.g), link.B + sandwich(link.E, later.G), cov)
    return gap, gap


def _join(later: Link, earlier: Link) -> Link:
    return Link(mm(earlier.E, later.E), *_step_back(Gap(*later[1:]), earlier)[0])


class Chain(eqx.Module):
    """The filter, the backward gains and the gaps, at every sample.

    With D = E_j ⋯ E_{n-1}, y_j given the record up to n has the smoother's mean less
    D g_n, and the smoother's covariance less D G_n Dᵀ.
    """

    filter: Gaussian
    E: Float[Array, "time l l"]
    g: Float[Array, "time l"]
    G: Float[Array, "time l l"]
    cov: Float[Array, "time l l"]
    symmetric: bool = eqx.field(static=True)

    def __init__(
        self,
        filter: Gaussian,
        links: Link,
        *,
        parallel: bool | None = None,
        symmetric: bool = True,
    ):
        """Run the links backward. The last must be E = I with a, B and P zero."""
        size, last = filter.mean.shape[-1], filter.cov[-1]
        end = Gap(jnp.zeros_like(last[0]), jnp.zeros_like(last), last)
        if links.P is None:
            end = end._replace(cov=None)
        recursion = Recursion(_step_back, _join)
        gaps = run(recursion, end, links, size=size, parallel=parallel, reverse=True)
        cov = filter.cov + gaps.G
        if gaps.cov is not None:
            # The sum keeps a missing link at exactly zero, so it stays where it is safe.
            safe = diagonal(gaps.cov) > diagonal(filter.cov) / 8
            cov = jnp.where(safe[:, :, None] & safe[:, None, :], cov, gaps.cov)
        self.filter, self.E, self.g, self.G, self.cov = filter, links.E, *gaps[:2], cov
        self.symmetric = symmetric or size == 1

    @property
    def smoother(self) -> Gaussian:
        return Gaussian(self.filter.mean + self.g, self.cov)

    def aci(self, causes: int) -> Parts:
        """Signal and dispersion on the first `causes` variables."""
        c = slice(causes)
        return relative_entropy(
            self.g[:, c],
            self.cov[:, c, c],
            self.filter.cov[:, c, c],
            symmetric=self.symmetric,
        )

    def divergence(
        self, D: Float[Array, "*pairs c l"], cov: Matrix, g: Vector, G: Matrix
    ) -> Float[Array, "*pairs"]:
        """δ(j, n), from the cause's rows of D, its smoother covariance at j, and the
        gaps at n."""
        lagged = cov - sandwich(D, G)
        parts = relative_entropy(mv(D, g), cov, lagged, symmetric=self.symmetric)
        return parts[0] + parts[1]


def idle_last(links: Link) -> Link:
    """The links, with the last made exactly that of a step of zero length."""
    last = jnp.arange(len(links.a)) == len(links.a) - 1
    zero = jax.tree.map(lambda x: jnp.zeros_like(x[0]), links)
    idle = zero._replace(E=jnp.eye(links.a.shape[-1], dtype=links.E.dtype))
    return jax.tree.map(
        lambda x, y: jnp.where(last.reshape(-1, *[1] * y.ndim), y, x), links, idle
    )
