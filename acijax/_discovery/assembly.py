"""An estimate, put back into the record's units, time and order of series."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from .._base.arrays import as_float
from .._inputs.gaussian import Gaussian
from .._inputs.model import Model
from .._inputs.sampled import Sampled
from ..models._polynomial import Polynomial, PolynomialMap, Term, Unrecorded
from .cycles import length_of
from .estimate import Estimate


class Assembly:
    def __init__(self, estimate: Estimate, variables: tuple[str, ...], averaged: tuple[str, ...]):
        self.estimate, self.table, self.candidates = estimate, estimate.table, estimate.candidates
        table, candidates = self.table, self.candidates
        self.averaged = () if estimate.discrete else averaged
        self.series = tuple(name for name in variables if name in table.names)
        self.inputs = tuple(name for name in variables if name in table.inputs)
        self.drivers = self._unused([f"driver_{i + 1}" for i in range(candidates.drivers)])
        # The place in the table of each of the model's columns, and of each of its series.
        self.columns = [table.columns.index(name) for name in self.series + self.inputs]
        self.order = self.columns[: candidates.n]

        # A driver's sign is free, so its largest loading is made positive.
        loadings = estimate.terms.coefficients[: candidates.n, candidates.of_drivers]
        signs = np.sign(loadings[np.abs(loadings).argmax(0), np.arange(candidates.drivers)])
        sizes = np.prod(np.append(table.spread, signs) ** candidates.powers, 1)
        self.row = 1.0 if estimate.discrete else table.step
        self.units = np.append(table.spread[: candidates.n], signs)[:, None] / sizes / self.row

    def _unused(self, names: list[str]) -> tuple[str, ...]:
        """Unlike any of the record's."""
        while {*names} & {*self.table.columns}:
            names = [f"{name}_" for name in names]
        return tuple(names)

    def _terms(self, kept: Bool[np.ndarray, "n terms"]) -> tuple[tuple, tuple[np.ndarray, ...]]:
        """As the model lists them, and their rows and columns in the estimate."""
        candidates, rows = self.candidates, []
        place = [*np.argsort(self.columns).tolist(), *range(candidates.columns, candidates.factors)]
        for i, k in zip(*np.nonzero(kept), strict=True):
            factors, wave, back = candidates.terms[k]
            equation = place[i] if i < candidates.n else int(i)
            rows.append(
                (equation, back, wave, len(factors), sorted(place[x] for x in factors), i, k)
            )
        rows.sort()
        terms = tuple((i, Term(tuple(x), wave, back)) for i, back, wave, _, x, *_ in rows)
        return terms, tuple(np.array([row[-2:] for row in rows]).T)

    def model(self, *, sampled: bool, padded: bool = False) -> Model:
        """A `padded` one is the same, with zeros for the linear terms that it lacks, so that one
        compiled program serves many."""
        table, estimate, candidates, order = self.table, self.estimate, self.candidates, self.order
        padding = padded & candidates.linear & candidates.possible
        terms, places = self._terms(estimate.terms.kept | padding)
        levels = np.sqrt(np.diag(estimate.noise))
        correlation = (estimate.noise / np.outer(levels, levels))[np.ix_(order, order)]
        root = np.linalg.cholesky(correlation + 1e-8 * np.eye(len(order)))
        mixing = (root / np.diag(root)[:, None])[np.tril_indices(len(order), -1)]
        unrecorded, names = self._unrecorded(terms)
        kind, extras = Polynomial, self._cycles()
        if estimate.discrete:
            kind = PolynomialMap
            extras |= {"spacing": table.step, "even": table.has_even_rows(table.step)}
        model = kind(
            variables=self.series + names,
            inputs=self.inputs,
            unrecorded=unrecorded,
            terms=terms,
            frame=dataclasses.replace(table.frame, origin=self._epoch()),
            prior=self._prior(unrecorded),
            coefficients=as_float((estimate.terms.coefficients * self.units)[places]),
            sigma=as_float(levels[order] * table.spread[order] / np.sqrt(self.row)),
            mixing=as_float(mixing if padded or mixing.any() else mixing[:0]),
            origin=as_float(table.origin[self.columns]),
            **extras,
        )
        errors = {table.names[i]: x * table.spread[i] for i, x in estimate.measurement.items()}
        return Sampled(model, noise=errors, averaged=self.averaged) if sampled else model

    def _epoch(self) -> int | None:
        """Time must start in a fixed year only for a cycle whose phase differs from one new year to
        the next, as a week's does and a day's does not."""
        frame, frequencies = self.table.frame, self.table.frequencies
        if frame.origin is None:
            return None
        turns = np.outer(frequencies, [length_of(word, frame) for word in ("day", "year")])
        is_harmonic = np.abs(turns - np.maximum(np.rint(turns), 1)) < 1e-6
        return None if is_harmonic.any(1).all() else frame.origin

    def _unrecorded(
        self, terms: tuple[tuple[int, Term], ...]
    ) -> tuple[Unrecorded, tuple[str, ...]]:
        n = len(self.series)
        remembers = any(term.back and max(term.factors) >= n for _, term in terms)
        memories = self._unused([f"earlier_{name}" for name in self.inputs if remembers])
        levels = self._unused([f"level_{name}" for name in self.series if self.table.has_levels])
        counts = Unrecorded(len(self.drivers), len(memories), len(levels))
        return counts, self.drivers + memories + levels

    def _prior(self, unrecorded: Unrecorded) -> Gaussian:
        """As wide as the records, with levels that vary as theirs do."""
        table, n = self.table, len(self.series)
        variances = (table.spread**2 + (np.abs(table.amplitudes) ** 2).sum(0) / 2)[self.columns]
        others = [*[1.0] * unrecorded.drivers, *variances[n:][: unrecorded.memories]]
        cov = np.diag([*variances[:n], *others, *[0.0] * unrecorded.levels])
        if unrecorded.levels:
            between = table.levels.var(0, ddof=1)[self.order] + 0.01 * variances[:n]
            both = np.eye(n, len(cov)) + np.eye(n, len(cov), len(cov) - n)
            cov = cov + both.T * between @ both
            cov[-n:, -n:] += np.diag(self._offsets_by_inputs().var(0, ddof=1)[self.order])
        return Gaussian(np.pad(table.mean[self.order], (0, len(cov) - n)), cov)

    def _offsets_by_inputs(self) -> Float[np.ndarray, "records n"]:
        """The model's inputs have no levels, so the series' levels make up for what theirs would
        do."""
        table, n = self.table, len(self.series)
        slopes = self.estimate.drift.jacobians(*table.states).mean(0).sum(0)
        damping = slopes[:, :n] - self.estimate.discrete * np.eye(n)
        responses = -np.linalg.lstsq(damping, slopes[:, n:])[0]
        return (table.levels / table.spread)[:, n:] @ responses.T * table.spread[:n]

    def _cycles(self) -> dict[str, Any]:
        """Those of the path, where the table's are those of its means."""
        table = self.table
        if not table.frequencies.size:
            return {}
        # A mean is half a step later than its stamp. Averaging shrinks a series' wave, and holding
        # an input's samples over their steps shrinks the wave that is in them.
        turns = table.frequencies[:, None] * table.step
        shrinking = np.sinc(turns) ** np.where(np.isin(table.columns, table.inputs), 1, -1)
        to_path = shrinking * np.exp(-1j * np.pi * turns)
        amplitudes = table.amplitudes * np.where(np.isin(table.columns, self.averaged), to_path, 1)
        amplitudes = amplitudes[:, self.columns]
        return {
            "frequencies": as_float(table.frequencies),
            "amplitudes": as_float(np.stack([np.real(amplitudes), -np.imag(amplitudes)])),
        }

    def term_columns(self) -> dict[str, Float[np.ndarray, " terms"]]:
        """Of the table of terms."""
        terms, tests = self.estimate.terms, self.estimate.tests
        columns = {
            "error": terms.errors * np.abs(self.units),
            "causation_entropy": terms.statistics / (2 * tests.samples[:, None]),
            "p_value": tests.p_values(terms.statistics),
        }
        places = self._terms(terms.kept)[1]
        return {key: x[places] for key, x in columns.items()}

    def shared(self) -> tuple[tuple[int, int], ...]:
        """The pairs of the model's series whose noises correlate significantly."""
        pairs = np.argwhere(np.triu(self.estimate.shared[np.ix_(self.order, self.order)]))
        return tuple((i, j) for i, j in pairs.tolist())

    def links(self) -> dict[tuple[str, str], tuple[int, int]]:
        """Each link's row and column in the estimate."""
        causes = self.table.columns + self.drivers
        places = np.argwhere(self.estimate.links).tolist()
        return {(causes[j], self.table.names[i]): (i, j) for i, j in places}

    def delays(self) -> dict[tuple[str, str], int]:
        """In rows: that of each link's strongest term, or zero in continuous time."""
        lags = 1 + self.candidates.backs[self.estimate.best_terms()]
        return {
            link: int(lags[x]) if self.estimate.discrete else 0 for link, x in self.links().items()
        }
