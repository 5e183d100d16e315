"""Tables that stack several things in one column: subjects, or the variables of a long table."""

import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._base.names import listing
from .clocks import SUBJECT, NoTime, holds_elapsed
from .extras import OF_THE_TIME, why_no_series
from .labels import note_lookalikes, rows_by_label, unmerged
from .series import Column, Options, Series, Times, find
from .times import times_of

_VARIABLE = re.compile(
    r"(?i)(param(eter)?|variable|indicator|element|analyte)s?([ _]?(name|code))?"
)
_NAME = re.compile(r"(?i)name|series|measure|item|key|sensor|channel|metric|var")
_SITTING = re.compile(r"(?i)trial|run|session")  # of which one subject may have several in a row
_VALUE = re.compile(r"(?i)(obs_?|data_?)?val(ue)?s?|result|wert|valeur|valor")

# The columns that tell the time, or `None` if the caller has another place to look.
FindClock = Callable[[Sequence[Column]], list[int] | None]


def key_places(names: Sequence[str], options: Options) -> list[int]:
    """Of the columns that `by=` names, and then of that which `long=` does."""
    by = [find(name, names, "by") for name in options.by]
    return by if options.long is None else [*by, find(options.long, names, "long")]


class Stack:
    """A table's columns, with the time of each row, and what it is of.

    `clock` is the columns that tell the time, or `None` if there are none. `used` adds those that
    label the rows.
    """

    def __init__(self, columns: Sequence[Column], find_clock: FindClock, options: Options):
        keys = key_places([x.name for x in columns], options)
        columns = [unmerged(x, options) if i in keys else x for i, x in enumerate(columns)]
        self.columns, self.options = columns, options
        self._by, self._long = keys[: len(options.by)], None if options.long is None else keys[-1]
        # Numbers under "indicator" are more likely a series, unless the times turn out to repeat.
        place = _plainly_long(columns, keys, _VARIABLE)
        if self._long is None and place is not None and not columns[place].numeric:
            self._long = place
        self.clock = self._find(find_clock)
        if self.clock is not None:
            self.times = self._times(self.clock)
            self._require_one_record(self.clock)
            self._note_joined()

    @property
    def _keys(self) -> list[int]:
        return self._by if self._long is None else [*self._by, self._long]

    @property
    def is_long(self) -> bool:
        return self._long is not None

    @property
    def used(self) -> list[int]:
        return [*(self.clock or ()), *self._keys]

    def _codes(self, places: Sequence[int]) -> np.ndarray:
        """A number for each row, which is alike where these columns are."""
        codes = np.zeros(len(self.columns[0].values), np.int64)
        for i in places:
            own, distinct = pd.factorize(self.columns[i].values, use_na_sentinel=False)
            codes = pd.factorize(codes * len(distinct) + own)[0]
        return codes

    def _find(self, find_clock: FindClock) -> list[int] | None:
        """From the rows of the largest group, since times start again in each."""
        columns = list(self.columns)
        if self._keys:
            codes = self._codes(self._keys)
            columns = [x.rows(codes == np.bincount(codes).argmax()) for x in columns]
            for i in self._keys:
                columns[i] = Column(
                    "", "", np.full(len(columns[i].lines), np.nan), columns[i].lines
                )
        try:
            return find_clock(columns)
        except NoTime:
            self._refuse_restarts()
            raise

    def _times(self, clock: list[int]) -> Times:
        if not clock:
            self._refuse_restarts()
            codes = pd.Series(self._codes(self._keys))
            return Times(codes.groupby(codes).cumcount().to_numpy(float), False)
        first = self.columns[clock[0]]
        if len(clock) > 1 and SUBJECT.fullmatch(name := first.name.strip()):
            raise ValueError(f"{name!r} is no part of a time. {_one_for_each([name])}.")
        if not first.name and first.numeric and (np.diff(first.values) == 1).all():
            self._refuse_restarts()  # since these only count the rows, as pandas and R write them
        clocks = self._own_clocks() if holds_elapsed(first) else None
        return times_of([self.columns[i] for i in clock], self.options, clocks)

    def _own_clocks(self) -> np.ndarray:
        """A number for each row, which is alike where one clock has timed them in turn."""
        places = [*self._by, *self._labels(SUBJECT)]
        if self._long is not None and _in_runs(self._codes([*places, self._long])):
            places.append(self._long)
        return self._codes(places)

    def _labels(self, heading: re.Pattern = re.compile(".*")) -> Iterator[int]:
        """The columns that could say what a row is of: they have a few values, each many times."""
        for i, column in enumerate(self.columns):
            if i in self._keys or column.values.dtype.kind in "mM":
                continue
            if not heading.fullmatch(column.name):
                continue
            if column.numeric and (column.values != np.round(column.values)).any():
                continue
            codes = self._codes([i])
            count, runs = codes.max() + 1, 1 + np.count_nonzero(np.diff(codes))
            in_turn = (codes[count:] == codes[:-count]).all()
            plain = not column.numeric or SUBJECT.fullmatch(column.name)
            if 1 < count <= len(codes) / 2 and (
                plain or (len(codes) > 8 and (runs == count or in_turn))
            ):
                yield i

    def _refuse_restarts(self) -> None:
        """If a label changes just as another column starts again, there are several records."""
        own = self._codes(self._keys)
        for i in self._labels(SUBJECT):
            name = self.columns[i].name
            changes = (np.diff(self._codes([i])) != 0) & (np.diff(own) == 0)
            if not changes.any() or changes.mean() >= 0.4:
                continue
            clocks = [x for j, x in enumerate(self.columns) if j != i and _starts_again(x, changes)]
            if not clocks or (str(self.options.time) == "rows" and _SITTING.match(name)):
                continue
            steady = [x.name for x in clocks if (np.diff(_as_numbers(x))[~changes] > 0).all()]
            time = "rows"
            if steady and clocks[0].name == steady[0] and str(self.options.time) != "rows":
                time = steady[0]
            line = self.columns[i].lines[changes.argmax() + 1]
            raise ValueError(
                f"Its rows start again on line {line}, with another {name!r}. "
                f"{_one_for_each([*self.options.by, name], time)}."
            )

    def _note_joined(self) -> None:
        """Different things may also take turns, or follow each other, and never share a time."""
        if self.options.duplicates is not None:
            return
        if self._long is None:
            place = _plainly_long(self.columns, self.used, _NAME)
            if place in [*self._labels(_NAME)] and not self.columns[place].numeric:
                if not _in_runs(self._codes([*self._by, place])):
                    self._long = place
        for i in [*self._labels(SUBJECT), *self._labels(_NAME)]:
            if (
                i not in self.used
                and self._codes([*self._keys, i]).max() > self._codes(self._keys).max()
            ):
                remedy = _one_for_each([*self.options.by, name := self.columns[i].name])
                self.options.note(
                    f"joined the rows of every {name!r} ({remedy[0].lower()}{remedy[1:]})"
                )

    def _require_one_record(self, clock: list[int]) -> None:
        """Times that repeat or go back where a label changes are those of different things."""
        t = self.times.t
        steps = np.diff(t)
        if not clock or (steps > 0).all() or (steps < 0).all():
            return
        table = pd.DataFrame({"key": self._codes(self._keys), "t": t})
        repeats = table.duplicated().sum()
        if repeats and self._long is None:
            for place in (_plainly_long(self.columns, self.used, x) for x in (_VARIABLE, _NAME)):
                if (
                    place is not None
                    and not table.assign(x=self._codes([place])).duplicated().any()
                ):
                    self._long = place
                    return
        if self.options.duplicates is not None:
            return
        labels = [i for i in self._labels() if i not in clock]
        for places in (*itertools.combinations(labels, 1), *itertools.combinations(labels[:6], 2)):
            codes = self._codes(places)
            if repeats > 1:
                tells_apart = table.assign(label=codes).duplicated().sum() <= repeats / 20
            else:
                back = (steps < 0) & (np.diff(table["key"]) == 0)
                tells_apart = back.any() and (np.diff(codes) != 0)[back].all() and _in_runs(codes)
            if tells_apart:
                self._refuse_stacked([self.columns[i].name for i in places])

    def _refuse_stacked(self, names: list[str]) -> None:
        if not all(names):
            raise ValueError(
                "Its times start again where a column without a heading changes. Give every "
                "column's name in `names=`, and pass that one to `read_records` as `by=`."
            )
        parts = [x for x in names if OF_THE_TIME.fullmatch(x) or x.lower() in ("q", "period")]
        if parts == names:
            raise ValueError(
                f"Its times repeat, and only {listing(parts)} tells those rows apart. Give a full "
                "time on each row, or if the rows are evenly spaced, pass `time='rows'`."
            )
        if parts:
            others = [*self.options.by, *(x for x in names if x not in parts)]
            raise ValueError(f"Its times repeat. {_one_for_each(others, 'rows')}.")
        remedy = _one_for_each([*self.options.by, *names])
        if len(names) == 1 and self._long is None:
            remedy += f", or to have them side by side in one record, pass `long={names[0]!r}`"
        raise ValueError(f"Its times start again for each {listing(names)}. {remedy}.")

    def series(self, columns: Sequence[tuple[int, Column]]) -> list[Series]:
        """From these of its columns, which hold numbers."""
        kept = []
        for i, column in columns:
            why = why_no_series(i, self.columns[i], self.clock or [], self.times)
            if why and not self.options.asks_for(column.name):
                self.options.leave_out([column.name], f"{why} (to keep it, name it in `columns=`)")
            else:
                kept.append(Series(*column[:3], *self.times, lines=column.lines))
        if not self._keys:
            return kept
        groups = rows_by_label([self.columns[i] for i in self._by]) if self._by else {None: ...}
        if self._by:
            note_lookalikes(groups, self.options)
        return [
            series._replace(group=label)
            for label, rows in groups.items()
            for series in self._side_by_side([x.rows(rows) for x in kept], rows)
        ]

    def _side_by_side(self, all_series: list[Series], rows: Any) -> list[Series]:
        if self._long is None:
            return all_series
        if values := [x for x in all_series if _VALUE.fullmatch(x.name)][:1]:
            self.options.leave_out(
                (x.name for x in all_series if x is not values[0]), "not a value"
            )
            all_series = values
        column = self.columns[self._long]
        names, own = rows_by_label([column]), rows_by_label([column.rows(rows)])
        note_lookalikes(names, self.options)
        return [
            x.rows(own.get(name, []))._replace(name=f"{name} {x.name}" if all_series[1:] else name)
            for name in names
            for x in all_series
        ]


def _plainly_long(columns: Sequence[Column], used: list[int], kind: re.Pattern) -> int | None:
    """The column that names the variable whose value is in another."""
    if not any(_VALUE.fullmatch(x.name) for x in columns):
        return None
    named = (i for i, x in enumerate(columns) if kind.fullmatch(x.name) and i not in used)
    return next((i for i in named if len(pd.unique(columns[i].values)) > 1), None)


def _one_for_each(names: list[str], time: str | None = None) -> str:
    by = repr(names[0] if len(names) == 1 else names)
    timed = "" if time is None else f" and `time={time!r}`"
    return f"For a record of each, call `read_records` with `by={by}`{timed}"


def _as_numbers(column: Column) -> np.ndarray:
    """Text is numbered in the order in which it first comes."""
    return column.values if column.numeric else pd.factorize(column.values)[0]


def _starts_again(column: Column, changes: np.ndarray) -> bool:
    steps = np.diff(_as_numbers(column).astype(float))
    return bool((steps[changes] < 0).all() and np.mean(steps[~changes] >= 0) > 0.7)


def _in_runs(codes: np.ndarray) -> bool:
    return np.count_nonzero(np.diff(codes)) == codes.max()
