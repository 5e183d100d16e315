"""An estimate, put back into the record's units, time and order of series."""

import numpy as np
from jaxtyping import Bool

from .._answers.diagnosis.diagnose import Diagnosis
from .._base.arrays import as_float
from .._inputs.gaussian import Gaussian
from .._inputs.model import Model
from .._inputs.sampled import Sampled
from ..models._polynomial import Polynomial, Term
from .estimate import Estimate
from .result import Discovery
from .table import Table


class Assembly:
    def __init__(self, table: Table, estimate: Estimate, variables: tuple[str, ...]):
        self.table = table
        self.estimate = estimate
        self.variables = variables
        self.candidates = estimate.drift.candidates
        self.order = [table.names.index(name) for name in variables]
        sizes = np.prod(table.spread**self.candidates.powers, 1)
        self.units = table.spread[:, None] / sizes / table.step

    def _terms(self, kept: Bool[np.ndarray, "n terms"]) -> tuple[tuple, tuple[np.ndarray, ...]]:
        """As the model lists them, and their rows and columns in the estimate."""
        place = np.argsort(self.order).tolist()
        rows = []
        for i, k in zip(*np.nonzero(kept), strict=True):
            factors, wave = self.candidates.terms[k]
            rows.append((place[i], wave, len(factors), sorted(place[x] for x in factors), i, k))
        rows.sort()
        terms = tuple((i, Term(tuple(factors), wave)) for i, wave, _, factors, *_ in rows)
        return terms, tuple(np.array([row[-2:] for row in rows]).T)

    def model(self, averaged: tuple[str, ...] | None, *, padded: bool = False) -> Model:
        """A plain one if `averaged` is `None`. A `padded` one is the same, with zeros for the
        linear terms that it lacks, so that one compiled program serves many."""
        table, estimate, order = self.table, self.estimate, self.order
        terms, places = self._terms(estimate.kept | (padded & self.candidates.linear))
        spread = table.spread[order]
        levels = np.sqrt(np.diag(estimate.noise))
        correlation = (estimate.noise / np.outer(levels, levels))[np.ix_(order, order)]
        root = np.linalg.cholesky(correlation + 1e-8 * np.eye(len(order)))
        mixing = (root / np.diag(root)[:, None])[np.tril_indices(len(order), -1)]
        model = Polynomial(
            self.variables,
            terms,
            table.frame,
            Gaussian(table.mean[order], np.diag(spread**2)),
            coefficients=as_float((estimate.coefficients * self.units)[places]),
            sigma=as_float(levels[order] * spread / np.sqrt(table.step)),
            mixing=as_float(mixing if padded or mixing.any() else mixing[:0]),
            origin=as_float(table.origin[order]),
        )
        errors = {table.names[i]: x * table.spread[i] for i, x in estimate.measurement.items()}
        return model if averaged is None else Sampled(model, noise=errors, averaged=averaged)

    def links(self) -> dict[tuple[str, str], float]:
        """A link's p-value is its best term's, times the number that could have made it."""
        estimate = self.estimate
        names = self.table.names
        rows = []
        for i, j in np.argwhere(estimate.kept @ (self.candidates.powers > 0)):
            best = estimate.firm[:, self.candidates.powers[:, j] > 0].max(1, keepdims=True)
            p = min(1.0, self.candidates.per_link * float(estimate.tests.p_values(best)[i, 0]))
            if i != j:
                rows.append((p, -best[i, 0], names[j], names[i]))
        return {(cause, effect): p for p, _, cause, effect in sorted(rows)}

    def result(self, model: Model, diagnosis: Diagnosis, reason: str) -> Discovery:
        estimate = self.estimate
        places = self._terms(self.estimate.kept)[1]
        columns = {
            "error": estimate.errors * self.units,
            "causation_entropy": estimate.statistics / (2 * estimate.tests.samples[:, None]),
            "p_value": estimate.tests.p_values(estimate.statistics),
        }
        shared = np.argwhere(np.triu(estimate.shared[np.ix_(self.order, self.order)])).tolist()
        return Discovery(
            model,
            self.links(),
            diagnosis,
            reason,
            {key: x[places] for key, x in columns.items()},
            tuple((i, j) for i, j in shared),
        )
