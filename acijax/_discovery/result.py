"""What `discover` returns."""

import collections
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._answers.diagnosis.diagnose import Diagnosis
from .._base.printing import prints_anywhere
from .._inputs.model import Model
from .._inputs.sampled import averaged_of, errors_of, is_sampled, plain
from ..models._polynomial import Polynomial, Term

if TYPE_CHECKING:
    import pandas as pd


class Discovery(eqx.Module):
    """A model learned from a record. Printed, it shows the equations with standard errors.

    - `model`: in the record's own units and time; a `Sampled` one unless the record is fine,
      exact and whole. For `fit`, its parameters are "coefficients", "sigma" and "mixing".
    - `links`: (cause, effect) → p-value, the most certain first.
    - `terms`: a table, with a row for each of the model's `coefficients`.
    - `diagnosis`: that of `diagnose`. Links are only as good as the model's fit.
    - `reason`: which search was used, and why.
    """

    model: Model
    links: dict[tuple[str, str], float]
    diagnosis: Diagnosis
    reason: str = eqx.field(static=True)
    _columns: dict[str, Float[np.ndarray, " terms"]]
    _shared: tuple[tuple[int, int], ...] = eqx.field(static=True)

    @property
    def _polynomial(self) -> Polynomial:
        assert isinstance(model := plain(self.model), Polynomial)
        return model

    @property
    def terms(self) -> "pd.DataFrame":
        """Each term's `effect`, name, `coefficient`, standard `error`, `causation_entropy` in
        nats for each sample, and `p_value`."""
        import pandas as pd

        model = self._polynomial
        names = {
            "effect": [model.variables[i] for i, _ in model.terms],
            "term": [self._name(term) or "1" for _, term in model.terms],
            "coefficient": np.asarray(model.coefficients, float),
        }
        order = "error", "causation_entropy", "p_value"
        return pd.DataFrame(names | {key: self._columns[key] for key in order})

    def _name(self, term: Term) -> str:
        model = self._polynomial
        words = []
        for i, power in collections.Counter(term.factors).items():
            name = model.variables[i]
            origin = float(model.origin[i])
            if origin:
                sign = "-" if origin > 0 else "+"
                name = f"({name} {sign} {abs(origin):.7g})"
            words.append(f"{name}^{power}" if power > 1 else name)
        if term.wave:
            years = "t" if abs((year := model.frame.year or 1) - 1) < 1e-9 else f"t/{year:g}"
            function = "cos" if term.wave % 2 else "sin"
            words.append(f"{function}({(term.wave + 1) // 2 * 2}π{years})")
        return " ".join(words)

    @property
    def _equations(self) -> dict[str, list[str]]:
        """Each left-hand side, and the pieces of its right."""
        model = self._polynomial
        equations = {name: [] for name in self.model.variables}
        rows = zip(model.terms, np.asarray(model.coefficients), self._columns["error"], strict=True)
        for (i, term), value, error in rows:
            sign = "-" if value < 0 else "+"
            piece = f"{sign} ({with_error(abs(value), error)}) {self._name(term)}"
            equations[model.variables[i]].append(piece.strip())
        for name, level in zip(model.variables, np.asarray(model.sigma), strict=True):
            equations[name].append(f"+ {level:.3g} noise")
            equations[name][0] = equations[name][0].removeprefix("+ ")
        return {_rate(name): pieces for name, pieces in equations.items()}

    @property
    def _advice(self) -> list[str]:
        """What a search can do about a misfit."""
        has_years = self._polynomial.frame.year is not None
        cycles = ", or `seasonal` for a yearly cycle" if has_years else ""
        advice = f"The model may lack terms: try a higher `degree`{cycles}."
        return [] if self.diagnosis.passed else [advice]

    @property
    def _remarks(self) -> list[str]:
        model = self._polynomial
        lines = []
        if model.time_unit:
            unit = "year" if abs((model.frame.year or 0) - 1) < 1e-9 else model.time_unit
            lines.append(f"Rates are per {unit}.")
        if self._shared:
            rows = np.asarray(model.diffusion(model.sigma[0], model.sigma) / model.sigma[:, None])
            pairs = sorted(self._shared, key=lambda x: -abs(rows[x[0]] @ rows[x[1]]))
            names = model.variables
            words = [f"{names[i]} and {names[j]} {rows[i] @ rows[j]:+.2f}" for i, j in pairs[:8]]
            more = f", and {len(pairs) - 8} more" if len(pairs) > 8 else ""
            lines.append(f"Noises correlate, which is no link: {', '.join(words)}{more}.")
        if noise := errors_of(self.model):
            errors = (f"{name} {float(x):.2g}" for name, x in noise.items())
            lines.append(f"Measurement errors: {', '.join(errors)}.")
        if is_sampled(self.model) and not averaged_of(self.model):
            lines.append("Each value is taken at its instant. Name any means in `averaged`.")
        return lines

    @prints_anywhere
    def __repr__(self) -> str:
        lines = [f"Discovery: {self.reason}"]
        for name, pieces in self._equations.items():
            lines.append(head := f"  {name} =")
            for piece in pieces:
                if len(lines[-1]) + len(piece) > 99:
                    lines.append(" " * len(head))
                lines[-1] += f" {piece}"
        links = [f"{cause} → {effect}" for cause, effect in self.links]
        more = f", and {len(links) - 30} more" if len(links) > 30 else ""
        lines += [f"  {remark}" for remark in self._remarks]
        lines.append(f"Links: {', '.join(links[:30]) or 'none'}{more}")
        return "\n".join([*lines, f"Diagnosis: {self.diagnosis._headline()}", *self._advice])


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
