"""A model's time scales, and the parameters that would give it others.

Which parameters are rates is not declared. So the model is made linear about a typical state, and
its parameters are moved until that has the wanted eigenvalues and the same variances.
"""

import numpy as np
from jaxtyping import Array, Complex, Float

from .._base.arrays import as_float
from .._execution.execute import execute
from .._inputs.model import Inputs, diffusion_of, drift_of
from .._inputs.stepping import noise_rate
from .._numerics.slopes import value_and_slopes
from .._problems.question import Question
from .coordinates import Coordinates
from .parameters import Flat, Parameters

Eigenvalues = Complex[np.ndarray, " n"]

_REACHED = 0.05  # the misfit in the eigenvalues, as a share of the largest, that still counts


class Spectrum:
    """Of a question's model at `state`, as a function of the `chosen` parameters."""

    def __init__(self, question: Question, chosen: Parameters, state: Float[np.ndarray, " n"]):
        record, effect = question.record, question.roles.effect_variables
        self._chosen, self._effect = chosen, question.roles.indices(effect)
        self._anonymous = chosen.under(question.aliases, question.anonymous_model)
        variances = np.array([np.nanvar(record[name]) for name in effect])
        self._recorded = np.log(np.where(variances > 0, variances, np.nan))
        u = [np.mean(record[name]) for name in question.roles.inputs]
        self._at = as_float(np.asarray(record.t)[0]), as_float(state), as_float(u) if u else None

    def _linear(self, values: Flat) -> tuple[np.ndarray, np.ndarray]:
        A, D = execute(slopes_and_noise, None, self._anonymous, values, *self._at)
        return np.nan_to_num(np.asarray(A, float)), np.nan_to_num(np.asarray(D, float))

    def eigenvalues(self, values: Flat) -> Eigenvalues:
        return np.linalg.eigvals(self._linear(values)[0]).astype(complex)

    def depends_on_parameters(self, values: Flat) -> bool:
        coordinates = Coordinates.of(self._chosen)
        nudged = coordinates.constrain(coordinates.release(values) + 0.01)
        return not np.array_equal(self._linear(values)[0], self._linear(nudged)[0])

    def _log_variances(self, A: np.ndarray, D: np.ndarray) -> Float[np.ndarray, " k"]:
        """Of the effect when stationary, or NaN if there is no such state."""
        from scipy.linalg import solve_continuous_lyapunov

        rates = np.linalg.eigvals(A)
        if not rates.real.max() < -1e-9 * np.abs(rates).max():
            return np.full(len(self._effect), np.nan)
        variances = np.diag(solve_continuous_lyapunov(A, -D))[self._effect]
        return np.log(np.where(variances > 0, variances, np.nan))

    def moved(
        self, values: Flat, target: Eigenvalues, *, as_recorded: bool = False
    ) -> tuple[Flat, bool]:
        """The values nearest to these that have the `target` eigenvalues, and whether they do. The
        effect keeps its variance, or takes the one that is `as_recorded`."""
        from scipy.optimize import least_squares

        coordinates, scale = Coordinates.of(self._chosen), np.abs(target).max()
        first = np.asarray(coordinates.release(values), float)
        wanted, log_variances = (
            np.poly(target / scale).real,
            self._log_variances(*self._linear(values)),
        )
        if as_recorded:
            log_variances = self._recorded
        # The characteristic polynomial is matched on a logarithmic scale, however far off it is.
        present = np.poly(self._linear(values)[0] / scale).real
        unit = np.maximum(np.minimum(np.abs(wanted), np.abs(present)), 1e-9)

        def misfit(move: np.ndarray) -> np.ndarray:
            A, D = self._linear(coordinates.constrain(as_float(first + move)))
            spectrum = np.arcsinh(np.poly(A / scale).real / unit) - np.arcsinh(wanted / unit)
            variances = np.nan_to_num(self._log_variances(A, D) - log_variances)
            return np.concatenate([np.nan_to_num(spectrum), 0.1 * variances, 1e-3 * move])

        def slopes(move: np.ndarray) -> np.ndarray:
            """By steps that are long enough for float32."""
            here = misfit(move)
            return (
                np.stack([misfit(move + step) - here for step in 1e-3 * np.eye(len(move))], 1) * 1e3
            )

        move = least_squares(misfit, 0 * first, slopes, max_nfev=60).x  # pyright: ignore
        moved = coordinates.constrain(as_float(first + move))
        gaps = np.abs(self.eigenvalues(moved)[:, None] - target).min(0)
        return moved, bool(gaps.max() < _REACHED * scale)


def slopes_and_noise(
    chosen: Parameters, values: Flat, t: Float[Array, ""], z: Float[Array, " n"], u: Inputs
) -> tuple[Float[Array, "n n"], Float[Array, "n n"]]:
    model = chosen.at(values)
    D = noise_rate(diffusion_of(model, t, z, u))
    return value_and_slopes(lambda z: drift_of(model, t, z, u), z)[1], D
