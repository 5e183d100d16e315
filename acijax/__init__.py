"""Assimilative causal inference in JAX."""

import importlib as _importlib
import types as _types

from . import datasets, models
from ._aci import aci
from ._backward import backward_cir
from ._cir import cir
from ._fitting.calibrate import CalibrationResult, calibrate
from ._fitting.fit import FitResult, fit
from ._fitting.sensitivity import sensitivity, uncertainty_band
from ._gaussian import Gaussian
from ._lags import lag_divergence, lagged_smoother
from ._likelihood import log_likelihood
from ._methods.ensemble import Ensemble
from ._methods.grid import Grid
from ._methods.kalman import Kalman
from ._methods.kalman_bucy import KalmanBucy
from ._methods.localization import gaspari_cohn
from ._model import Model, parameter
from ._network import Network, network
from ._record import Record
from ._results import ACIResult, BackwardCIRResult, CIRResult
from ._simulate import simulate
from ._stream import Stream
from ._sweep import sweep
from .io._models import load_model, save_model
from .io._read import read_record
from .io._results import load_result

__all__ = [
    "ACIResult",
    "BackwardCIRResult",
    "CIRResult",
    "CalibrationResult",
    "Ensemble",
    "FitResult",
    "Gaussian",
    "Grid",
    "Kalman",
    "KalmanBucy",
    "Model",
    "Network",
    "Record",
    "Stream",
    "aci",
    "backward_cir",
    "calibrate",
    "cir",
    "datasets",
    "fit",
    "gaspari_cohn",
    "lag_divergence",
    "lagged_smoother",
    "load_model",
    "load_result",
    "log_likelihood",
    "models",
    "network",
    "parameter",
    "read_record",
    "save_model",
    "sensitivity",
    "simulate",
    "sweep",
    "uncertainty_band",
]


def __getattr__(name: str) -> _types.ModuleType:
    # Matplotlib is loaded only when a figure is asked for.
    if name == "plot":
        return _importlib.import_module(".plot", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
