"""The families compete by penalised likelihood."""

from collections.abc import Callable
from typing import NamedTuple

from .candidates import Candidates, Known
from .continuous.regression import usable_share
from .continuous.route import Continuous, best_continuous, best_with_drivers, most_drivers
from .discrete.grid import Design, Grid
from .discrete.lags import design_for
from .discrete.regression import Discrete, best_discrete
from .estimate import Estimate
from .limits import TooLarge
from .request import Request
from .table import Table

# In twice the log-likelihood. Discrete time must win by this much, and a link that a family within
# it can do without is doubted.
CLOSE = 4.0
_CONTINUOUS = "a model in continuous time"


class Entry(NamedTuple):
    name: str
    score: float  # twice the log-likelihood less the penalties, from those of the plain equation
    found: Continuous | Discrete


class Competition(NamedTuple):
    entries: list[Entry]  # the winner first
    left_out: list[str]  # sentences on the families that were not tried
    design: Design | None  # for the screen
    request: Request

    @classmethod
    def unopposed(cls, found: Continuous, request: Request) -> "Competition":
        return cls([Entry(_CONTINUOUS, 0, found)], [], None, request)

    @property
    def winner(self) -> Continuous | Discrete:
        return self.entries[0].found

    @property
    def estimate(self) -> Estimate:
        return self.winner.estimate

    @property
    def discrete(self) -> Discrete | None:
        """The best model with lags, if that family competed."""
        return next((x.found for x in self.entries if isinstance(x.found, Discrete)), None)

    @property
    def is_noise_free(self) -> bool:
        return isinstance(self.winner, Continuous) and self.winner.is_noise_free

    @property
    def regressed(self) -> bool:
        """Whether the record was taken as a fine path."""
        return any(isinstance(x.found, Continuous) and x.found.regressed for x in self.entries)

    @property
    def needs_samples(self) -> bool:
        """Whether the model is to be `Sampled`, as all are but those of a fine and whole record."""
        fine = isinstance(self.winner, Continuous) and self.winner.regressed
        return not (fine and usable_share(self.estimate.table) == 1)

    @property
    def reason(self) -> str:
        (name, score, found), *others = self.entries
        how = found.how if isinstance(found, Continuous) else "by regression on the rows before"
        sentences = [f"{name.capitalize()}, found {how}."]
        leads = [(other.name, (score - other.score) / 2) for other in others]
        if beaten := [f"{name} by {lead:,.1f}" for name, lead in leads if lead > 0]:
            sentences.append(
                f"It won: in penalised log-likelihood it beat {', and '.join(beaten)}."
            )
        sentences += [
            f"It won as the simpler, since {name} is ahead by only {-lead:.1f} in penalised "
            "log-likelihood."
            for name, lead in leads
            if lead <= 0
        ]
        return " ".join(sentences + self.left_out)


def compete(
    table: Table, candidates: Candidates, request: Request, tick: Callable[[], object]
) -> Competition:
    grid, obstacle = _grid(table, request)
    continuous, refusal = None, None
    try:
        continuous = best_continuous(table, candidates, request, tick)
    except TooLarge as error:
        refusal = error

    design, discrete = None, None
    if grid is not None:
        may_fill = continuous is None or not continuous.regressed
        design = design_for(table, grid, candidates, request.lags or None, may_fill=may_fill)
        if design is None:
            obstacle = obstacle or "the search is too large for it, or the whole rows too few"
        elif request.lags != 0 and obstacle is None:
            discrete = best_discrete(table, grid, design, Known.of(table, request), request.alpha)

    if continuous is None:
        assert refusal is not None
        if discrete is None:
            raise ValueError(str(refusal))
        if request.lags is None:
            raise ValueError(
                f"{refusal} Or pass `lags={discrete.most_lags}`, to search in discrete time alone."
            )
        left_out = ["Continuous time was not tried, as the search is too large for it."]
        return Competition([_entry(discrete, 0)], left_out, design, request)

    entries, left_out = [Entry(_CONTINUOUS, 0, continuous)], []
    if discrete is None:
        if request.lags != 0:
            left_out.append(f"Discrete time was not tried, as {obstacle}.")
    elif continuous.regressed and discrete.lags == 1:
        left_out.append("Lags add nothing.")
    else:
        assert continuous.densities is not None
        gain = discrete.twice_log_likelihood - continuous.densities[discrete.rows].sum()
        entries.append(_entry(discrete, gain - discrete.price + continuous.estimate.price))

    if driven := best_with_drivers(continuous, max(map(_handicapped, entries))):
        count = driven[0].estimate.candidates.drivers
        drivers = "a hidden driver" if count == 1 else f"{count} hidden drivers"
        entries.append(Entry(f"{_CONTINUOUS} with {drivers}", driven[1], driven[0]))
    elif request.drivers != 0 and candidates.n > 1:
        left_out.append(_why_no_driver(continuous, most_drivers(table, candidates, request)))
    entries.sort(key=_handicapped, reverse=True)
    return Competition(entries, left_out, design, request)


def _why_no_driver(continuous: Continuous, most: int) -> str:
    if not most:
        return "Hidden drivers were not tried, as the record is too short or the search too large."
    if continuous.start is None:
        return "Hidden drivers were not tried, as the regression shows no sign of one."
    return "No hidden driver was found."


def _handicapped(entry: Entry) -> float:
    return entry.score - (CLOSE if isinstance(entry.found, Discrete) else 0)


def _entry(discrete: Discrete, score: float) -> Entry:
    lags = "1 lag" if discrete.lags == 1 else f"{discrete.lags} lags"
    return Entry(f"a model in discrete time with {lags}", score, discrete)


def _grid(table: Table, request: Request) -> tuple[Grid | None, str | None]:
    """The rows for a regression on lags, and any reason why that cannot be the model itself."""
    if 0 < len({*request.averaged} & {*table.names}) < len(table.names):
        # A mean overlaps the next row of a series that is not one, and so would seem to lead it.
        return None, "only some of the series are means"
    grid = Grid.of(table)
    if grid is None or not (table.has_even_rows(table.step) or table.has_even_rows(None)):
        return grid, "the rows are not evenly spaced"
    return grid, None
