"""Assimilative causal inference in JAX."""

from . import datasets, models
from ._aci import aci
from ._cir import cir
from ._gaussian import Gaussian
from ._lags import lag_divergence, lagged_smoother
from ._methods.kalman import Kalman
from ._methods.kalman_bucy import KalmanBucy
from ._model import Model, parameter
from ._record import Record
from ._results import ACIResult, CIRResult
from ._simulate import simulate
from ._sweep import sweep

__all__ = [
    "ACIResult",
    "CIRResult",
    "Gaussian",
    "Kalman",
    "KalmanBucy",
    "Model",
    "Record",
    "aci",
    "cir",
    "datasets",
    "lag_divergence",
    "lagged_smoother",
    "models",
    "parameter",
    "simulate",
    "sweep",
]
