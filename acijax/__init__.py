"""Assimilative causal inference in JAX."""

import importlib as _importlib
import types as _types

from . import datasets, models
from ._answers.aci import aci
from ._answers.backward import backward_cir
from ._answers.cir import cir
from ._answers.coupling.coupling import coupling
from ._answers.coupling.result import Coupling
from ._answers.diagnosis.diagnose import Diagnosis, diagnose
from ._answers.lags import lag_divergence, lagged_smoother
from ._answers.likelihood import log_likelihood
from ._answers.maps.aci_map import aci_map
from ._answers.maps.result import ACIMap
from ._answers.network import Network, network
from ._answers.paths import sample_paths
from ._answers.results import ACIResult, BackwardCIRResult, CIRResult
from ._answers.stream.stream import Stream
from ._discovery.discover import discover
from ._discovery.result import Discovery
from ._divergences.base import AbstractDivergence
from ._divergences.hellinger import Hellinger
from ._divergences.relative_entropy import RelativeEntropy
from ._fitting.band import uncertainty_band
from ._fitting.calibrate import CalibrationResult, calibrate
from ._fitting.fit import fit
from ._fitting.result import FitResult
from ._fitting.sensitivity import sensitivity
from ._inputs.field import Field
from ._inputs.gaussian import Gaussian
from ._inputs.model import DiscreteModel, Model, parameter
from ._inputs.record import Record
from ._inputs.sampled import Sampled
from ._inputs.sensors import Poisson
from ._inputs.simulate import simulate
from ._methods.base import AbstractMethod
from ._methods.ensemble.localization import gaspari_cohn
from ._methods.ensemble.method import Ensemble
from ._methods.grid.method import Grid
from ._methods.kalman.method import Kalman
from ._methods.kalman_bucy import KalmanBucy
from ._methods.matrix_free.method import MatrixFree
from ._methods.particles.method import Particles
from ._posteriors.base import AbstractPosterior
from ._precursors.precursor_map import precursor_map
from ._reading.read import read_record, read_records
from ._sweep.sweep import sweep
from ._writing.loading import load_result
from ._writing.models import load_model, save_model

__all__ = [
    "ACIMap",
    "ACIResult",
    "AbstractDivergence",
    "AbstractMethod",
    "AbstractPosterior",
    "BackwardCIRResult",
    "CIRResult",
    "CalibrationResult",
    "Coupling",
    "Diagnosis",
    "Discovery",
    "DiscreteModel",
    "Ensemble",
    "Field",
    "FitResult",
    "Gaussian",
    "Grid",
    "Hellinger",
    "Kalman",
    "KalmanBucy",
    "MatrixFree",
    "Model",
    "Network",
    "Particles",
    "Poisson",
    "Record",
    "RelativeEntropy",
    "Sampled",
    "Stream",
    "aci",
    "aci_map",
    "backward_cir",
    "calibrate",
    "cir",
    "coupling",
    "datasets",
    "diagnose",
    "discover",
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
    "precursor_map",
    "read_record",
    "read_records",
    "sample_paths",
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
