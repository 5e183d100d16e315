"""Measurement errors for a model in discrete time, whose regression takes the samples as exact."""

import warnings

import numpy as np

from .._fitting.fit import fit
from .._inputs.record import Record
from .._inputs.sampled import Sampled
from ..models._polynomial import AbstractPolynomial


def with_errors(
    model: AbstractPolynomial, records: list[Record], noise: tuple[str, ...]
) -> tuple[Sampled, np.ndarray]:
    """The same terms, fitted again beside these series' errors; and their standard errors."""
    start = {name: model.sigma[model.series.index(name)] / 3 for name in noise}
    names = ["coefficients", "sigma", *(f"noise.{name}" for name in noise)]
    if model.mixing.size:
        names.append("mixing")
    with warnings.catch_warnings(action="ignore"):  # the diagnosis speaks for the result
        fitted = fit(
            Sampled(model, noise=start), records, hidden=(), parameters=names, progress=False
        )
    assert isinstance(fitted.model, Sampled)
    return fitted.model, np.asarray(fitted.standard_errors["coefficients"], float)
