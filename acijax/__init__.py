"""Assimilative causal inference in JAX."""

from . import models
from ._gaussian import Gaussian
from ._model import Model, parameter
from ._record import Record

__all__ = [
    "Gaussian",
    "Model",
    "Record",
    "models",
    "parameter",
]
