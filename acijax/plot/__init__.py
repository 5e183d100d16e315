"""Figures, in physical units and calendar time.

Each function draws on the Matplotlib axes `ax`, or on new ones, and returns them.
Stretches where the CIR is censored are hatched.
"""

from ._couplings import coupling, realised
from ._curves import aci, cir, overview, posterior, series
from ._diagnosis import diagnosis
from ._enso import enso_events, hovmoller
from ._fields import aci_map
from ._fits import fit
from ._maps import divergence, subjective
from ._networks import network

__all__ = [
    "aci",
    "aci_map",
    "cir",
    "coupling",
    "diagnosis",
    "divergence",
    "enso_events",
    "fit",
    "hovmoller",
    "network",
    "overview",
    "posterior",
    "realised",
    "series",
    "subjective",
]
