"""Ready-made models. Every constant is a `parameter` and a keyword argument."""

from ._dyad import Dyad
from ._enso import ENSO
from ._linear import Linear
from ._lorenz96 import Lorenz96
from ._predator_prey import PredatorPrey

__all__ = ["ENSO", "Dyad", "Linear", "Lorenz96", "PredatorPrey"]
