"""Ready-made models. Every constant is a `parameter` and a keyword argument."""

from ._advection import Advection
from ._dyad import Dyad
from ._enso import ENSO
from ._linear import Linear
from ._lorenz96 import Lorenz96
from ._predator_prey import PredatorPrey
from ._var import VAR

__all__ = ["ENSO", "VAR", "Advection", "Dyad", "Linear", "Lorenz96", "PredatorPrey"]
