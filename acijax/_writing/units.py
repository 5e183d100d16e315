"""Units as the CF conventions, and so UDUNITS, spell them."""

import re
from collections.abc import Iterable


def spelled(label: str) -> str:
    """A model's label for a unit, in ASCII."""
    label = re.sub(r"°\s*([CFK])\b", r"deg\1", label)
    for sign, text in {
        "°": "degree",
        "⁻¹": "^-1",
        "⁻²": "^-2",
        "⁻³": "^-3",
        "²": "^2",
        "³": "^3",
        "µ": "u",
        "μ": "u",
    }.items():
        label = label.replace(sign, text)
    return label


def product(factors: Iterable[tuple[str, int]]) -> str:
    """Units, each to a power, as one: "(m/s)^2", or "1" if nothing is left."""
    powers: dict[str, int] = {}
    for label, power in factors:
        powers[label] = powers.get(label, 0) + power
    left = {label: power for label, power in powers.items() if power and label not in ("", "1")}
    if list(left.values()) == [1]:
        return next(iter(left))
    terms = []
    for label, power in left.items():
        base = label if label.isalpha() else f"({label})"
        terms.append(base if power == 1 else f"{base}^{power}")
    return " ".join(terms) or "1"
