"""The screen: evidence for each link that rests on no sparse model.

Each series is regressed on the lags of all. Rows are weighted as Student's t would weight them, so
that a few large events do not decide, and the errors allow for noise that changes in size.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..candidates import Known
from ..evidence import Evidence, influences
from ..selection import Mask, inverse_of
from .grid import Design

_TAILS = 4  # Student's degrees of freedom
_REWEIGHTINGS = 5
_COARSE = 0.25  # a step, as a share of the fastest time scale, that counts as a whole sample


def screen(
    design: Design, known: Known, chosen: Bool[np.ndarray, "n some"] | None = None
) -> Evidence:
    """With the lags that Akaike's criterion asks for, and any further terms that a sparse model has
    `chosen`."""
    from scipy.special import fdtrc

    candidates = design.candidates
    terms = known.terms(candidates)[0] & (candidates.backs < _akaike_order(design))
    if chosen is not None:
        terms[:, : chosen.shape[1]] |= chosen
    plain = _Fit.of(design, terms, *[np.ones(design.targets.shape[:2])] * 2)
    robust = _Fit.of(design, terms, *_weights(design, terms))

    shape = candidates.n, candidates.columns
    p_values, gains, one_row = np.ones(shape), np.zeros(shape), np.zeros(shape, bool)
    errors = np.zeros(terms.shape)
    for i, among in enumerate(terms):
        fit, unweighted = robust.equation(i), plain.equation(i)
        spare = design.length - among.sum()
        errors[i, among] = (fit.influences**2).sum(1).mean(0) ** 0.5
        for j in np.flatnonzero(candidates.causes(terms)[i]):
            own, retained = candidates.powers[among, j] > 0, design.retained[i, j]
            p_values[i, j] = fdtrc(own.sum(), spare, fit.wald(own) * retained / own.sum())
            by_chance = own.sum() / spare / retained
            gains[i, j] = np.log1p(max(fit.explained(own) - by_chance, 0)) / 2
            one_row[i, j] = unweighted.rests_on_one_row(own)

    # A slope that is within its error of zero has no sign.
    slopes = robust.coefficients * (np.abs(robust.coefficients) > errors)
    return Evidence(
        p_values=p_values,
        gains=gains,
        slopes=slopes[:, 1 : candidates.n + 1],
        one_row=one_row,
        reversible=np.zeros(shape, bool),
        noise=np.einsum("cr,cri,crj->ij", robust.weights, robust.residuals, robust.residuals),
        paces=np.full(candidates.n, _pace(design)),
    )


class _Equation(NamedTuple):
    coefficients: Float[np.ndarray, " k"]
    inverse: Float[np.ndarray, "k k"]  # of the weighted normal matrix
    influences: Float[np.ndarray, "copies rows k"]
    unexplained: float

    def wald(self, own: Mask) -> float:
        b, pulls = self.coefficients[own], self.influences[..., own].reshape(-1, own.sum())
        return float(b @ np.linalg.pinv(pulls.T @ pulls / len(self.influences)) @ b)

    def _precision_times(self, own: Mask) -> Float[np.ndarray, " own"]:
        return np.linalg.pinv(self.inverse[np.ix_(own, own)]) @ self.coefficients[own]

    def explained(self, own: Mask) -> float:
        """By these terms, over what all leave."""
        return float(self.coefficients[own] @ self._precision_times(own)) / self.unexplained

    def rests_on_one_row(self, own: Mask) -> bool:
        squares = (self.influences[..., own] @ self._precision_times(own)).mean(0) ** 2
        return bool(squares.max() > squares.sum() / 2)


class _Fit(NamedTuple):
    """By weighted least squares. A weight that follows its residual leaves the row less `curvature`
    than that weight, which is what the standard errors depend on."""

    design: Design
    terms: Bool[np.ndarray, "n terms"]
    weights: Float[np.ndarray, "copies rows"]
    curvature: Float[np.ndarray, "copies rows"]
    gram: Float[np.ndarray, "terms terms"]
    hessian: Float[np.ndarray, "terms terms"]
    coefficients: Float[np.ndarray, "n terms"]
    residuals: Float[np.ndarray, "copies rows n"]

    @classmethod
    def of(
        cls, design: Design, terms: np.ndarray, weights: np.ndarray, curvature: np.ndarray
    ) -> "_Fit":
        sums, hessian = design.sums(weights), design.sums(curvature).gram
        coefficients = sums.solved(terms)
        residuals = design.residuals(coefficients).reshape(design.targets.shape)
        return cls(design, terms, weights, curvature, sums.gram, hessian, coefficients, residuals)

    def equation(self, i: int) -> _Equation:
        among, e, roots = self.terms[i], self.residuals[..., i], self.curvature**0.5
        rows = self.design.terms[..., among] * roots[..., None]
        moves = influences(rows, self.weights * e / roots, inverse_of(self.hessian, among))
        unexplained = (self.weights * e**2).sum(1).mean() + 1e-300
        return _Equation(
            self.coefficients[i, among], inverse_of(self.gram, among), moves, unexplained
        )


def _akaike_order(design: Design) -> int:
    n, sums, criteria = design.candidates.n, design.sums(), []
    squares = np.einsum("cri,crj->ij", design.targets, design.targets) / len(design.targets)
    for lags in range(1, design.candidates.lags + 1):
        k = (design.candidates.backs < lags).sum()
        inverse = inverse_of(sums.gram, np.arange(len(sums.gram)) < k)
        left = squares - sums.moments[:, :k] @ inverse @ sums.moments[:, :k].T
        penalty = 2 * n * k / design.retained.mean()
        criteria.append(design.length * np.linalg.slogdet(left + 1e-9 * np.eye(n))[1] + penalty)
    return 1 + int(np.argmin(criteria))


def _pace(design: Design) -> float:
    """A link adds little to each sample of a record that is much finer than its own dynamics."""
    n, sums = design.candidates.n, design.sums()
    first = np.tile(np.arange(len(sums.gram)) <= design.candidates.columns, (n, 1))
    step = sums.solved(first)[:, 1 : n + 1]
    return min(1.0, np.abs(np.linalg.eigvals(step) - 1).max() / _COARSE)


def _weights(
    design: Design, allowed: Bool[np.ndarray, "n terms"]
) -> tuple[Float[np.ndarray, "copies rows"], ...]:
    """And each row's curvature."""
    n, weights = design.candidates.n, np.ones(design.targets.shape[:2])
    distances = np.zeros(weights.size)
    for _ in range(_REWEIGHTINGS):
        e = design.residuals(design.sums(weights).solved(allowed))
        scatter = e.T * weights.ravel() @ e / len(e) + 1e-12 * np.eye(n)
        distances = (e @ np.linalg.inv(scatter) * e).sum(1)
        weights = ((_TAILS + n) / (_TAILS + distances)).reshape(weights.shape)
    share = np.maximum(1 - 2 * distances / n / (_TAILS + distances), 0.05)
    return weights, weights * share.reshape(weights.shape)
