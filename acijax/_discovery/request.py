"""The arguments of `discover`, checked against its records."""

import dataclasses
import datetime
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .._answers.trials import Records, listed, naming
from .._base.arrays import as_chance, as_count, is_traced
from .._base.names import Names, as_names, listing, match_name, suggest
from .._inputs.frame import Frame
from .._inputs.record import Record, check_record

Link = tuple[str, str]
Period = float | str | datetime.timedelta | np.timedelta64


@dataclasses.dataclass(frozen=True)
class Request:
    """Names are spelled as the records have them, and `cycles` is in the first record's time."""

    degree: int = 1
    seasonal: int = 0
    lags: int | None = None
    drivers: int | None = None
    cycles: tuple[float, ...] | None = None
    log: tuple[str, ...] = ()
    inputs: tuple[str, ...] = ()
    noise: tuple[str, ...] = ()
    averaged: tuple[str, ...] = ()
    forbid: frozenset[Link] = frozenset()
    require: frozenset[Link] = frozenset()
    alpha: float = 0.01

    @classmethod
    def of(cls, record: Record, **given: Any) -> "Request":
        names = record.variables
        inputs = _series(given["inputs"], names, "inputs")
        log = given["log"]
        if isinstance(log, bool | np.bool_):
            log = [name for name in names if log and name not in inputs]
        most = {key: given[key] for key in ("lags", "drivers") if given[key] is not None}
        return cls(
            degree=as_count(given["degree"], "degree", least=1),
            seasonal=as_count(given["seasonal"], "seasonal"),
            cycles=_periods(given["cycles"], record._frame),
            log=_series(log, names, "log"),
            inputs=inputs,
            noise=_series(given["noise"], names, "noise"),
            averaged=_series(given["averaged"], names, "averaged"),
            forbid=_links(given["forbid"], names, "forbid"),
            require=_links(given["require"], names, "require"),
            alpha=as_chance(given["alpha"], "alpha", 0.01),
            **{key: as_count(count, key) for key, count in most.items()},
        )._consistent(names)

    def _consistent(self, names: tuple[str, ...]) -> "Request":
        if self.inputs == names:
            raise ValueError(
                "`inputs` names every series. Leave out those that are to be explained."
            )
        if both := [name for name in self.noise if name in self.inputs]:
            raise ValueError(
                f"`noise` names the input {both[0]!r}, but an input is taken as exact. Take it out "
                "of `noise`, or out of `inputs`."
            )
        for cause, effect in sorted(self.require):
            if (cause, effect) in self.forbid:
                raise ValueError(
                    f"The link {cause} → {effect} is in both `require` and `forbid`. Take it out "
                    "of one."
                )
            if effect in self.inputs:
                raise ValueError(
                    f"`require` has the link {cause} → {effect}, but nothing drives an input. Take "
                    f"the link out, or take {effect!r} out of `inputs`."
                )
        return self


def as_records(records: Records) -> list[Record]:
    """One or several, with the same series and the same kind of time."""
    each = listed(records)
    for i, record in enumerate(each):
        with naming(i, len(each)):
            check_record(record)
            if is_traced(record) or record.t.ndim != 1:
                raise ValueError(
                    "`discover` takes one record or a list of them, and not a batch. It runs "
                    "outside `jit`, `vmap` and `sweep`."
                )
            if odd := sorted({*record.variables} ^ {*each[0].variables}):
                raise ValueError(
                    f"It differs from record 0 in whether it has {listing(odd)}. Give every record "
                    "the same series, with NaN where one was not measured."
                )
            if _convention(record._frame) != _convention(each[0]._frame):
                raise ValueError(
                    "It differs from record 0 in whether it has dates, or in its scales. Build "
                    "every record in the same way."
                )
    return each


def _convention(frame: Frame) -> tuple[Any, ...]:
    return frame.origin is None, frame.scales, frame.logarithms


def _known(name: str, known: Sequence[str], role: str) -> str:
    if (match := match_name(name, known)) is None:
        raise ValueError(
            f"`{role}` names {name!r}, which is not in the record. {suggest(name, known)}"
        )
    return match


def _series(names: Names, known: tuple[str, ...], role: str) -> tuple[str, ...]:
    if hasattr(names, "keys"):
        raise ValueError(f"`{role}` takes just the names of series here, as in {list(names)}.")
    matches = [_known(name, known, role) for name in as_names(names, role)]
    return tuple(name for name in known if name in matches)


def _is_pair(x: Any) -> bool:
    return isinstance(x, tuple | list) and len(x) == 2 and all(isinstance(y, str) for y in x)


def _links(pairs: Any, known: tuple[str, ...], role: str) -> frozenset[Link]:
    several = isinstance(pairs, Iterable) and not isinstance(pairs, str) and not _is_pair(pairs)
    links = set()
    for pair in pairs if several else [pairs]:
        if not _is_pair(pair):
            raise ValueError(
                f"`{role}` takes pairs of a cause and an effect, as in "
                f"{[(known[0], known[-1])]}, and not {pair!r}."
            )
        cause, effect = (_known(name, known, role) for name in pair)
        if cause == effect:
            raise ValueError(
                f"`{role}` pairs {cause!r} with itself, but a link joins two series. Leave it out."
            )
        links.add((cause, effect))
    return frozenset(links)


def _periods(cycles: Any, frame: Frame) -> tuple[float, ...] | None:
    if cycles is None:
        return None
    if cycles is False:
        return ()
    several = isinstance(cycles, Iterable) and not isinstance(cycles, str)
    return tuple(_period(x, frame) for x in (cycles if several else [cycles]))


def _period(period: Any, frame: Frame) -> float:
    if isinstance(period, datetime.timedelta | np.timedelta64):
        period = f"{np.timedelta64(period, 'us') / np.timedelta64(1, 's'):f} seconds"
    if isinstance(period, str):
        try:
            in_a_year = Frame(time_unit=period).year
        except ValueError as error:
            raise ValueError(f"`cycles` has a period that is not one. {error}") from None
        if frame.year is None or in_a_year is None:
            raise ValueError(
                f"`cycles` has the period {period!r}, but the record has plain times. Give the "
                "period as a number, in the units of those times."
            )
        return frame.year / in_a_year
    is_number = np.ndim(period) == 0 and np.asarray(period).dtype.kind in "iuf"
    if not (is_number and 0 < period < np.inf):
        raise ValueError(
            "`cycles` takes periods: positive numbers in the record's time, or for dates, words "
            f"such as 'day' and '12.42 hours'. It has {period!r}. Leave it out to have them found."
        )
    return float(period)
