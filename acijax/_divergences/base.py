"""What a measure of the distance between two posteriors provides."""

import equinox as eqx
from jaxtyping import Array, Float


class AbstractDivergence(eqx.Module):
    """How far the smoother p is from a posterior q that has seen less of the record.

    A subclass defines `gaussian` for `Kalman`, `KalmanBucy` and `Ensemble`, `discrete`
    for `Grid`, or both. It must be zero for equal distributions, and unchanged by a
    change of variables, as every f-divergence is.
    """

    def gaussian(self, shift: Float[Array, " c"], excess: Float[Array, "c c"]) -> Float[Array, ""]:
        """For p = N(0, I) and q = N(shift, I + excess).

        Any pair of Gaussians is brought to this form, singular ones too.
        """
        raise ValueError(
            f"{type(self).__name__} has no `gaussian(shift, excess)`, which this method "
            "needs. Define it, or use `Grid`."
        )

    def discrete(self, p: Float[Array, " points"], q: Float[Array, " points"]) -> Float[Array, ""]:
        """For two sets of positive masses, each of which adds up to one."""
        raise ValueError(
            f"{type(self).__name__} has no `discrete(p, q)`, which `Grid` needs. Define "
            "it, or use another method."
        )


def check_divergence(divergence: AbstractDivergence) -> None:
    if not isinstance(divergence, AbstractDivergence):
        raise ValueError(
            "`divergence` must be an object such as `RelativeEntropy()` or `Hellinger()`, or "
            f"an instance of your own subclass of `AbstractDivergence`, not {divergence!r}."
        )
