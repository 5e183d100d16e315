"""What is left of a posterior that needs code, once it has been saved and loaded."""

from typing import Any, NoReturn

from jaxtyping import Array, Float

from .._inputs.gaussian import Gaussian
from .base import AbstractPosterior


class StoredPosterior(AbstractPosterior):
    filter: Gaussian
    smoother: Gaussian
    value: Float[Array, " time"]
    expected: Float[Array, " time"] | None
    densities: Any

    def _refuse(self, what: str) -> NoReturn:
        raise ValueError(
            "This result was loaded from a file, which holds no code: neither the model that "
            "steps `Grid`'s densities, nor a divergence or a posterior of your own. So "
            f"`{what}` cannot be found from it. Run `aci` again, or save the result of `cir` too."
        )

    def _expected(self) -> Float[Array, " time"] | None:
        return self.expected

    def _densities(self) -> Any:
        return self.densities
