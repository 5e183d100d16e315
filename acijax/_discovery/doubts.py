"""Reasons not to trust the links that a search found."""

import numpy as np
from jaxtyping import Float

from .._answers.diagnosis.diagnose import Diagnosis
from .._base.names import listing
from .estimate import Estimate
from .table import Table

_MEMORYLESS = 2.5  # a step, in time scales, after which a series keeps 8% of its past
_NEIGHBOURS = 12


def doubts(table: Table, estimate: Estimate, diagnosis: Diagnosis, alpha: float) -> list[str]:
    level = alpha / len(table.names)
    slopes = estimate.drift.slopes(*table.states).mean(0)
    rates = np.linalg.eigvals(slopes)
    span = np.ptp(table.t)
    linear = not estimate.kept[:, ~estimate.drift.candidates.linear].any()
    seasonal = estimate.drift.candidates.seasonal
    messages = []

    def named(mask: np.ndarray | list[bool]) -> str:
        return listing(sorted(np.compress(mask, table.names).tolist()))

    if any(trending := [_trend_p_value(table.t, x) < level for x in table.z.T]):
        messages.append(
            f"A trend is left in {named(trending)}. Series that drift together look linked: "
            "remove the trend first."
        )
    # Seasonal terms make higher harmonics of their own, so there it is what the model misses.
    left = [diagnosis.innovations[name] for name in table.names] if seasonal else table.z.T
    for harmonic in (seasonal + 1, seasonal + 2):
        if any(cycling := [_cycle_p_value(table.years, x, harmonic) < level for x in left]):
            messages.append(
                f"A seasonal cycle is left in {named(cycling)}. Series that share one look "
                f"linked: pass `seasonal={harmonic}`, or subtract each month's mean first."
            )
            break
    unstable = rates.real.max() * span > -1 if linear else _escapes(table, estimate)
    if unstable:
        messages.append(
            "The model is unstable: left to run, it strays far beyond the record, so its "
            "simulations and its ranges are not to be trusted. Remove any trend, try another "
            "`degree`, or supply a longer record."
        )
    forgetful = -np.diag(slopes) * table.spacings > _MEMORYLESS
    if forgetful.any() or np.abs(rates.imag).max() > 2:
        what = f"{named(forgetful)} forgets its past" if forgetful.any() else "the model swings"
        messages.append(
            f"The sampling is too coarse to tell the direction of a link: {what} from one sample "
            "to the next. Links may be missed or reversed, so use more frequent samples."
        )
    return messages


def _excess_power_p_value(
    x: Float[np.ndarray, " time"], waves: Float[np.ndarray, "time k"], own: int
) -> float:
    """The p-value of the power in the first `own` waves, beside that in the others. Those are
    near in frequency, so whatever memory the series has cancels."""
    from scipy.special import fdtrc

    basis = np.linalg.qr(np.column_stack([np.ones(len(x)), waves]))[0][:, 1:]
    power = (x @ basis) ** 2
    if len(power) <= own + 2 or power[:own].sum() < 0.02 * (x @ x):
        return 1.0
    return float(fdtrc(own, len(power) - own, power[:own].mean() / (power[own:].mean() + 1e-300)))


def _samples(
    t: Float[np.ndarray, " time"], x: Float[np.ndarray, " time"]
) -> tuple[np.ndarray, ...]:
    (rows,) = np.nonzero(np.isfinite(x))
    rows = rows[:: 1 + len(rows) // 20_000]
    return t[rows], x[rows]


def _trend_p_value(t: Float[np.ndarray, " time"], x: Float[np.ndarray, " time"]) -> float:
    t, x = _samples(t, x)
    share = (t - t[0]) / np.ptp(t)
    slow = np.cos(np.pi * np.outer(share, 2 + np.arange(_NEIGHBOURS)))
    return _excess_power_p_value(x, np.column_stack([share, slow]), 1)


def _cycle_p_value(
    years: Float[np.ndarray, " time"], x: Float[np.ndarray, " time"], harmonic: int
) -> float:
    years, x = _samples(years, x)
    if np.ptp(years) < 2 or 2.5 * harmonic * np.median(np.diff(years)) > 1:
        return 1.0
    apart = np.array([0, *(side * k for k in range(1, _NEIGHBOURS // 2) for side in (1, -1))])
    frequencies = harmonic + apart / np.ptp(years)
    angles = 2 * np.pi * np.outer(years, frequencies[np.abs(frequencies - harmonic) < 0.7])
    return _excess_power_p_value(
        x, np.stack([np.cos(angles), np.sin(angles)], 2).reshape(len(x), -1), 2
    )


def _escapes(table: Table, estimate: Estimate) -> bool:
    """Whether runs from some of the record's states go ten times as far out as it does."""
    drift = estimate.drift
    years, z = (x[::8] for x in table.states)
    rate = np.abs(np.linalg.eigvals(drift.slopes(*table.states))).max()
    h = min(0.3 / max(rate, 1e-12), np.ptp(table.t) / 100, table.year / 24)
    eigenvalues, eigenvectors = np.linalg.eigh(estimate.noise * h)
    root = eigenvectors * np.sqrt(np.abs(eigenvalues))
    random = np.random.default_rng(0)
    half = h / 2 / table.year
    limit = 10 * np.nanmax(np.abs(table.z))
    for _ in range(min(1000, int(np.ptp(table.t) / h))):
        middle = z + h / 2 * drift(years, z)
        z = z + h * drift(years + half, middle) + random.standard_normal(z.shape) @ root.T
        years = years + 2 * half
        if np.abs(z).max() > limit:
            return True
    return False
