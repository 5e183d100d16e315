"""What `discover` returns."""

import collections
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._answers.diagnosis.diagnose import Diagnosis
from .._base.names import lagged
from .._base.printing import prints_anywhere
from .._inputs.model import Model
from .._inputs.sampled import averaged_of, errors_of, is_discrete, is_sampled, lags_of, plain
from ..models._polynomial import AbstractPolynomial, Term

if TYPE_CHECKING:
    import pandas as pd


class Finding(NamedTuple):
    """One of the model's links."""

    link: tuple[str, str]
    delay: int
    doubt: str  # empty for one that passes


class Discovery(eqx.Module):
    """A model learned from a record. Printed, it shows the equations with standard errors.

    - `model`: in the record's own units and time; a `Sampled` one unless the record is fine,
      exact and whole. For `fit`, its parameters are "coefficients", "sigma" and "mixing".
    - `links`: (cause, effect) → p-value, the most certain first. A cause may be an input, or a
      hidden driver such as "driver_1".
    - `doubtful`: (cause, effect) → why not, for the model's other links.
    - `delays`: (cause, effect) → the lag in rows, for both kinds. It is 0 in continuous time.
    - `terms`: a table, with a row for each of the model's `coefficients`.
    - `diagnosis`: that of `diagnose`.
    - `reason`: which family won and by how much, and how it was searched.
    """

    model: Model
    links: dict[tuple[str, str], float]
    diagnosis: Diagnosis
    reason: str = eqx.field(static=True)
    _findings: tuple[Finding, ...] = eqx.field(static=True)
    _columns: dict[str, Float[np.ndarray, " terms"]]
    _shared: tuple[tuple[int, int], ...] = eqx.field(static=True)
    _advice: tuple[str, ...] = eqx.field(static=True)

    @property
    def doubtful(self) -> dict[tuple[str, str], str]:
        return {x.link: x.doubt for x in self._findings if x.doubt}

    @property
    def delays(self) -> dict[tuple[str, str], int]:
        return {x.link: x.delay for x in self._findings}

    @property
    def _polynomial(self) -> AbstractPolynomial:
        assert isinstance(model := plain(self.model), AbstractPolynomial)
        return model

    @property
    def terms(self) -> "pd.DataFrame":
        """Each term's `effect`, name, `coefficient`, standard `error`, `causation_entropy` in
        nats for each sample, and `p_value`."""
        import pandas as pd

        model = self._polynomial
        names = {
            "effect": [model.variables[i] for i, _ in model.terms],
            "term": [term_name(model, term) or "1" for _, term in model.terms],
            "coefficient": np.asarray(model.coefficients, float),
        }
        order = "error", "causation_entropy", "p_value"
        return pd.DataFrame(names | {key: self._columns[key] for key in order})

    def _equations(self, units: float = 1.0) -> dict[str, list[str]]:
        """Each left-hand side, and the pieces of its right. Rates are for a unit of time of which
        so many make the model's own."""
        model = self._polynomial
        units = 1.0 if is_discrete(model) else units
        equations = [[] for _ in model.series + model.drivers]
        rows = zip(model.terms, np.asarray(model.coefficients), self._columns["error"], strict=True)
        for (i, term), value, error in rows:
            sign = "-" if value < 0 else "+"
            piece = (
                f"{sign} ({with_error(abs(value) / units, error / units)}) {term_name(model, term)}"
            )
            equations[i].append(piece.strip())
        for pieces, level in zip(equations, np.asarray(model.noise_levels), strict=False):
            pieces.append(f"+ {level / units**0.5:.3g} noise")
            pieces[0] = pieces[0].removeprefix("+ ")
        if is_discrete(model):
            return {f"next {_factor(model, i)}": pieces for i, pieces in enumerate(equations)}
        return dict(zip(map(_rate, model.variables), equations, strict=False))

    def _remarks(self, unit: str | None = None) -> list[str]:
        """`unit` is that of the equations' rates, if it is not the model's own."""
        model = self._polynomial
        lines = []
        if is_discrete(model) and lags_of(model) > 1:
            lines.append(f"{lagged(model.series[0], 1)} is {model.series[0]} one row earlier.")
        if model.time_unit and not is_discrete(model):
            own = "year" if model.frame.counts_years else model.time_unit
            lines.append(f"Rates are per {unit or own}.")
            if unit:
                lines.append(
                    f"In the model itself and in its table of terms, the unit is the {own}."
                )
        if logarithms := model.frame.logarithms:
            lines.append(f"These are of the natural logarithms of {', '.join(logarithms)}.")
        removed = ["its cycles"] if model.amplitudes is not None else []
        removed += ["its record's own level"] if model.unrecorded.levels else []
        if removed:
            lines.append(f"Each series is taken less {' and '.join(removed)}.")
        for driver in model.drivers:
            driven = [name for name in model.series if (driver, name) in self.delays]
            lines.append(f"{driver} is not in the record. It drives {', '.join(driven)}.")
        if self._shared:
            rows, names = np.asarray(model.shares), model.variables
            pairs = sorted(self._shared, key=lambda x: -abs(rows[x[0]] @ rows[x[1]]))
            words = [f"{names[i]} and {names[j]} {rows[i] @ rows[j]:+.2f}" for i, j in pairs]
            lines.append(f"Noises correlate, which is no link: {_some(words, 8)}.")
        if noise := errors_of(self.model):
            errors = (f"{name} {float(x):.2g}" for name, x in noise.items())
            lines.append(f"Measurement errors: {', '.join(errors)}.")
        if is_sampled(self.model) and not (averaged_of(self.model) or is_discrete(model)):
            lines.append("Each value is taken at its instant. Name any means in `averaged`.")
        return lines

    @prints_anywhere
    def __repr__(self) -> str:
        lines = [f"Discovery: {self.reason}"]
        for name, pieces in self._equations().items():
            lines.append(head := f"  {name} =")
            for piece in pieces:
                if len(lines[-1]) + len(piece) > 99:
                    lines.append(" " * len(head))
                lines[-1] += f" {piece}"
        lines += [f"  {remark}" for remark in self._remarks()]
        firm, doubtful = [], []
        for (cause, effect), delay, doubt in self._findings:
            if doubt:
                doubtful.append(f"{cause} → {effect} ({doubt})")
            else:
                firm.append(f"{cause} → {effect}" + (f" (lag {delay})" if delay else ""))
        lines.append(f"Links: {_some(firm, 30) or 'none'}")
        if doubtful:
            lines.append(f"Doubtful: {_some(doubtful, 12)}")
        return "\n".join([*lines, f"Diagnosis: {self.diagnosis._headline()}", *self._advice])


def _factor(model: AbstractPolynomial, i: int, back: int = 0) -> str:
    """With the origin that it is measured from."""
    name = lagged(model.factors[i], back)
    origin = float(model.origin[i]) if i < len(model.origin) else 0
    return f"({name} {'-' if origin > 0 else '+'} {abs(origin):.7g})" if origin else name


def term_name(model: AbstractPolynomial, term: Term) -> str:
    words = []
    for i, power in collections.Counter(term.factors).items():
        name = _factor(model, i, term.back)
        words.append(f"{name}^{power}" if power > 1 else name)
    if term.wave:
        years = "t" if model.frame.counts_years else f"t/{model.frame.year or 1:g}"
        function = "cos" if term.wave % 2 else "sin"
        words.append(f"{function}({(term.wave + 1) // 2 * 2}π{years})")
    return " ".join(words)


def _some(words: list[str], most: int) -> str:
    more = f", and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + more


def _rate(name: str) -> str:
    """Brackets keep the rate of rain from reading "drain"."""
    word = not name.isidentifier() or (len(name) > 1 and name[:2].isalpha() and name[:2].islower())
    return f"d({name})/dt" if word else f"d{name}/dt"


def with_error(value: float, error: float) -> str:
    """To two digits of the error, as in "1.234 ± 0.056"."""
    if not (0 < error < np.inf and np.isfinite(value)):
        return f"{value:.4g} ± {error:.2g}"
    places = 1 - int(np.floor(np.log10(error)))
    if 0 <= places <= 6:
        return f"{value:.{places}f} ± {error:.{places}f}"
    digits = int(np.clip(np.floor(np.log10(abs(value) or error)) + places, 0, 8))
    return f"{value:.{digits}e} ± {error:.1e}"
