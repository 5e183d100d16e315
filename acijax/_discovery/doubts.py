"""Reasons not to trust the links that a search found."""

import numpy as np
from jaxtyping import Float

from .._answers.diagnosis.smoothness import smoothness_doubts
from .._base.names import listing
from .._inputs.record import Record
from .competition import Competition
from .continuous.route import Continuous
from .cycles import Cycle, cycle_in_one_record
from .estimate import Estimate
from .table import Table

_MEMORYLESS = 2.5  # a step, in time scales, after which a series keeps 8% of its past
_NEIGHBOURS = 12

_NO_NOISE = (
    "The record has no noise: these equations reproduce it. Their links stand, but ACI measures "
    "what noise reveals, so it has no meaning for this record."
)


def doubts(competition: Competition, records: list[Record], left_out: list[Cycle]) -> list[str]:
    """`left_out` are the cycles that show in the records, though the user's list lacks them."""
    if competition.is_noise_free:
        return [_NO_NOISE]
    winner, estimate = competition.winner, competition.estimate
    table, level = estimate.table, competition.request.alpha / estimate.candidates.n
    messages = list(winner.doubts) if isinstance(winner, Continuous) else []
    messages += smoothness_doubts(records, sorted(table.names), sampled=True)
    even = table.at_one_rate()
    if any(trending := [_trend_p_value(even.elapsed, x) < level for x in even.z.T]):
        messages.append(
            f"A trend is left in {_named(table, trending)}. Series that drift together look "
            "linked: remove the trend first."
        )
    for cycle in left_out:
        messages.append(
            f"A cycle with a period of {cycle.words(table.frame)} is left in the record. Series "
            "that share one look linked: add it to `cycles`, or leave `cycles` out."
        )
    if cycle := cycle_in_one_record(table, competition.request):
        messages.append(
            f"A cycle with a period of {cycle.words(table.frame)} is left in some records, where "
            "it differs in phase or size from the rest. Series that share one look linked. Give "
            "the records their dates, or times from the same phase, or subtract each one's cycle "
            "first."
        )
    if _is_unstable(estimate):
        other = ", try a lower `degree`" if estimate.candidates.degree > 1 else ""
        messages.append(
            "The model is unstable: left to run, it strays far beyond the record, so its "
            f"simulations and its ranges are not to be trusted. Remove any trend{other}, or supply "
            "a longer record."
        )
    if what := _too_coarse(estimate):
        messages.append(
            f"The sampling is too coarse to tell the direction of a link: {what} from one sample "
            "to the next. Links may be missed or reversed, so use more frequent samples."
        )
    return messages


def _named(table: Table, mask: np.ndarray | list[bool]) -> str:
    return listing(sorted(np.compress(mask, table.names).tolist()))


def _slopes(estimate: Estimate) -> Float[np.ndarray, "lags n n"]:
    """In the series at each lag, averaged over the record."""
    return estimate.drift.jacobians(*estimate.table.states).mean(0)[..., : estimate.candidates.n]


def _is_unstable(estimate: Estimate) -> bool:
    table, slopes = estimate.table, np.hstack(list(_slopes(estimate)))
    linear = not estimate.terms.kept[:, ~estimate.candidates.linear].any()
    if estimate.discrete:
        n, size = slopes.shape
        growth = np.abs(np.linalg.eigvals(np.vstack([slopes, np.eye(size - n, size)]))).max()
        return linear and (growth - 1) * table.span > -1
    return np.linalg.eigvals(slopes).real.max() * table.span > -1 if linear else _escapes(estimate)


def _too_coarse(estimate: Estimate) -> str | None:
    table = estimate.table
    if estimate.discrete:  # a link with a delay shows its direction, memory or none
        forgetful = (np.abs(table.persistences) < np.exp(-_MEMORYLESS)) & (not estimate.links.any())
        return f"{_named(table, forgetful)} forgets its past" if forgetful.any() else None
    (slopes,) = _slopes(estimate)
    if (forgetful := -np.diag(slopes) * table.spacings > _MEMORYLESS).any():
        return f"{_named(table, forgetful)} forgets its past"
    return "the model swings" if np.abs(np.linalg.eigvals(slopes).imag).max() > 2 else None


def _trend_p_value(t: Float[np.ndarray, " time"], x: Float[np.ndarray, " time"]) -> float:
    """Of the power in a straight line, beside that in the slowest waves, in which whatever memory
    the series has is much the same."""
    from scipy.special import fdtrc

    (rows,) = np.nonzero(np.isfinite(x))
    if len(rows) < 4:
        return 1.0
    rows = rows[:: 1 + len(rows) // 20_000]
    share, x = (t[rows] - t[rows].min()) / np.ptp(t[rows]), x[rows]
    slow = np.cos(np.pi * np.outer(share, 2 + np.arange(_NEIGHBOURS)))
    line, *others = (x @ np.linalg.qr(np.column_stack([share**0, share, slow]))[0][:, 1:]) ** 2
    if len(others) <= 2 or line < 0.02 * (x @ x):
        return 1.0
    return float(fdtrc(1, len(others), line / (np.mean(others) + 1e-300)))


def _escapes(estimate: Estimate) -> bool:
    """Whether runs from some of the record's states go ten times as far out as it does."""
    drift, table, n = estimate.drift, estimate.table, estimate.candidates.n
    years, z = (x[::8].copy() for x in table.states)
    rate = np.abs(np.linalg.eigvals(drift.slopes(*table.states))).max()
    h = min(0.3 / max(rate, 1e-12), table.span / 100, table.year / 24)
    eigenvalues, eigenvectors = np.linalg.eigh(estimate.noise * h)
    root = eigenvectors * np.sqrt(np.abs(eigenvalues))
    random = np.random.default_rng(0)
    half = h / 2 / table.year
    limit = 10 * np.nanmax(np.abs(table.z))
    for _ in range(min(1000, int(table.span / h))):
        middle = z.copy()
        middle[:, :n] += h / 2 * drift(years, z)
        z[:, :n] += h * drift(years + half, middle) + random.standard_normal((len(z), n)) @ root.T
        years = years + 2 * half
        if np.abs(z[:, :n]).max() > limit:
            return True
    return False
