"""Names of variables and parameters, as users type them."""

import contextlib
import difflib
import re
from collections.abc import Iterable, Iterator, Sequence

Names = str | Sequence[str]


def as_names(names: Names, role: str) -> tuple[str, ...]:
    """One name or several, as a tuple without repeats."""
    if isinstance(names, str):
        return (str(names),)
    unordered = isinstance(names, set | frozenset)
    if unordered or not isinstance(names, Iterable):
        raise ValueError(f"`{role}` must be a name or a list of names, not {names!r}.")
    checked: dict[str, None] = {}
    for name in names:
        if not isinstance(name, str):
            raise ValueError(f"`{role}` must hold names (strings), not {name!r}.")
        if name in checked:
            raise ValueError(f"`{role}` names {name!r} twice. Give each name once.")
        checked[str(name)] = None
    return tuple(checked)


def _folded(name: str) -> str:
    return "_".join(str(name).casefold().split())


def match_name(name: str, known: Sequence[str]) -> str | None:
    """The known name that is `name`, or the only one that differs just in case or spacing."""
    alike = [x for x in known if _folded(x) == _folded(name)]
    return name if name in known else alike[0] if len(alike) == 1 else None


def suggest(name: str, known: Sequence[str]) -> str:
    """The end of a message about an unknown name: the near one, and the choices."""
    folded = {candidate.casefold(): candidate for candidate in known}
    near = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5)
    hint = f"Did you mean {folded[near[0]]!r}? " if near else ""
    return f"{hint}The choices are {listing(known)}."


def listing(names: Sequence[str], most: int = 12) -> str:
    """Names for a message, quoted, and cut short if there are many."""
    shown = ", ".join(map(repr, names[:most])) or "none"
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def lagged(name: str, lag: int) -> str:
    """A variable's value so many rows earlier, as in "x[-1]"."""
    return f"{name}[-{lag}]" if lag else name


class Aliases:
    """Stand-ins for the names of variables, which go by their places: ⟨0⟩, ⟨1⟩ and so on.

    Compiled code knows only these, so other names need no compiling. Its messages have the names
    put back before a user sees them.
    """

    def __init__(self, names: Sequence[str]):
        self.names = tuple(names)
        self._aliases = {name: f"⟨{i}⟩" for i, name in enumerate(self.names)}

    @classmethod
    def unchanged(cls, count: int) -> "Aliases":
        """For so many names that are aliases already."""
        return cls([f"⟨{i}⟩" for i in range(count)])

    def of(self, name: str) -> str:
        return self._aliases[name]

    def of_all(self, names: Sequence[str]) -> tuple[str, ...]:
        return tuple(self._aliases[name] for name in names)

    def restore(self, text: str) -> str:
        """With names in place of aliases. One that is quoted is quoted as `repr` would."""

        def name_for(match: re.Match[str]) -> str:
            if match[1] is not None:
                return repr(self.names[int(match[1])])
            return self.names[int(match[2])]

        return re.sub(r"'⟨(\d+)⟩'|⟨(\d+)⟩", name_for, text)

    @contextlib.contextmanager
    def restoring(self) -> Iterator[None]:
        """Put the names back into the message of any error that is raised inside."""
        try:
            yield
        except Exception as error:
            error.args = tuple(self.restore(x) if isinstance(x, str) else x for x in error.args)
            raise


def is_bounds(name: str) -> bool:
    """Whether a NetCDF variable is named as the bounds of a coordinate's cells."""
    return name.endswith(("bnds", "_bounds"))
