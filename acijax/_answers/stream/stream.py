"""ACI on data that keep arriving."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._base.arrays import (
    as_count,
    as_float,
    as_float64,
    is_traced,
    non_negative,
    numbers_of,
    replaced,
)
from ..._base.checks import warn
from ..._base.names import Aliases, Names, listing
from ..._execution.execute import execute
from ..._inputs.frame import Frame
from ..._inputs.gaussian import Gaussian
from ..._inputs.model import Model, stated_prior_of
from ..._inputs.record import Record, unchecked
from ..._inputs.sampled import is_sampled
from ..._inputs.times import exact_times, locator
from ..._methods.closed_form import AbstractClosedForm
from ..._methods.kalman.method import Kalman
from ..._problems.path.equations import USE_SAMPLED
from ..._problems.question import Question
from ..._problems.roles import Roles
from ..._problems.start import FAR
from ..._storage.archive import read_archive, write_archive
from ..._storage.atomic import PathLike
from ..job import Job, prepare
from .fixed_lag import Lagged, Steps
from .upgrade import upgraded
from .window import advance, empty_window, prior_from_first_sample, step_warnings, unresolved

# Samples go through compiled code this many at a time, whatever the chunk's length.
_BLOCK = 256


class StreamOutput(eqx.Module):
    """The `filter` at the new times `t`, and the results that they complete, `lagged`."""

    t: Float[np.ndarray, " time"]
    filter: Gaussian
    lagged: Lagged


class _State(eqx.Module):
    steps: Steps  # the last lag + 1
    t: Float[np.ndarray, " lag+1"]  # the times at their ends
    latest: Float[np.ndarray, " observed"]
    count: Int[np.ndarray, ""]


class Stream(eqx.Module):
    """The online smoother: constant memory, for a record of any length.

    A stream is immutable. `update` returns the next one, so a chunk that is refused
    leaves the old one as it was.

    **Arguments:**

    - `lag`: how many later samples each time waits for before its smoother, ACI and CIR
      are emitted.
    - `cause`, `effect`, `hidden`, `prior`: as for `aci`.
    - `method`: `Kalman()` or `KalmanBucy()`.
    - `floor`: as for `cir`.
    """

    _model: Model
    _method: AbstractClosedForm
    _floor: Float[Array, ""]
    _state: _State
    _roles: Roles = eqx.field(static=True)
    _frame: Frame = eqx.field(static=True)
    _default_prior: bool = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        *,
        cause: Names,
        effect: Names,
        lag: int,
        hidden: Names = (),
        prior: Gaussian | None = None,
        method: AbstractClosedForm = Kalman(),
        floor: float = 1e-5,
    ):
        if not isinstance(method, AbstractClosedForm):
            raise ValueError(f"A stream needs `Kalman()` or `KalmanBucy()`, not {method!r}.")
        if is_sampled(model):
            raise ValueError(
                "A stream takes fine, exact samples, and so no `Sampled` model. Call `aci` on the "
                "record so far, and `lagged_smoother` for a fixed lag."
            )
        self._model, self._method, self._frame = model, method, Frame.of(model)
        self._roles = roles = Roles.causal(model, cause, effect, hidden)
        self._floor, held = non_negative(floor, "floor"), as_count(lag, "lag") + 1
        self._default_prior = prior is None and stated_prior_of(model) is None
        blank = Record([0, 1], {name: [0, 0] for name in roles.observed})
        prior = Question(model, blank, roles, prior).problem().prior
        steps = empty_window(method, prior, held)
        self._state = _State(steps, np.zeros(held), np.zeros(len(roles.observed)), np.array(0))

    def update(
        self, t: Record | Any, values: Mapping[str, Any] | None = None
    ) -> tuple["Stream", StreamOutput]:
        """Take more samples: a `Record`, or a time or times with a mapping of values."""
        stream, times, rows = self._checked(t, values)
        job, outputs = self._job(), []
        if self._default_prior and len(times) and not self._state.count:
            stream = stream._started(job, times[0], rows[0])
        for start in range(0, max(len(times), 1), _BLOCK):
            part = slice(start, start + _BLOCK)
            stream, output = stream._take(job, times[part], rows[part])
            outputs.append(output)
        return stream, jax.tree.map(lambda *parts: np.concatenate(parts), *outputs)

    def flush(self) -> Lagged:
        """The results still waiting for their lag, given the record as it stands."""
        state, stream, outputs = self._state, self, []
        lag, job = len(state.t) - 1, self._job()
        for start in range(0, max(lag, 1), _BLOCK):  # steps of zero length push them out
            size = min(_BLOCK, lag - start) if state.count else 0
            stream, output = stream._take(
                job, np.full(size, state.t[-1]), np.tile(state.latest, (size, 1))
            )
            outputs.append(output.lagged)
        return jax.tree.map(lambda *parts: np.concatenate(parts), *outputs)

    def _job(self) -> Job:
        """For a block of samples, which `_take` fills in."""
        blank = np.zeros(_BLOCK + 1)
        record = unchecked(blank, dict.fromkeys(self._roles.observed, blank))
        return prepare(Question(self._model, record, self._roles), self._method, call="traced")

    def _started(self, job: Job, t: float, row: Float[np.ndarray, " observed"]) -> "Stream":
        """With its prior taken from the first sample, if that contradicts the default."""
        if np.abs(row).max() <= FAR:
            return self
        prior, warning = execute(prior_from_first_sample, None, job.problem, np.array(t), row)
        warn([warning], Aliases(self._roles.variables))
        steps = empty_window(self._method, prior, len(self._state.t))
        return replaced(self, _state=replaced(self._state, steps=steps))

    def _take(
        self, job: Job, t: Float[np.ndarray, " new"], rows: Float[np.ndarray, "new observed"]
    ) -> tuple["Stream", StreamOutput]:
        """At most one block of samples."""
        state, new = self._state, len(t)
        seen, lag = int(state.count), len(state.t) - 1
        # The very first sample follows a copy of itself, by a step of zero length.
        before = (state.t[-1:], state.latest[None]) if seen or not new else (t[:1], rows[:1])
        idle = _BLOCK - new
        fill = np.maximum(np.arange(_BLOCK + 1) - idle, 0)
        block_t, block = (np.concatenate(x)[fill] for x in zip(before, (t, rows), strict=True))
        record = unchecked(block_t, dict(zip(job.problem.record.variables, block.T, strict=True)))
        prior = jax.tree.map(lambda x: np.asarray(x)[-1], state.steps.filter)
        job = job._replace(problem=replaced(job.problem, record=record, stated_prior=prior))
        aliases = Aliases(self._roles.variables)
        with aliases.restoring():
            (steps, filter, lagged), report = job.run(
                advance, state.steps, np.array(new), np.array(seen == 0), self._floor
            )
        if new:
            where = locator(block_t[idle:], self._frame, first=seen - 1)
            report.verdict.enforce(None, lambda sample: where(max(sample - idle, 0)), aliases)
        # Steps are judged when they are the first, or longer than those before.
        if np.diff(block_t).max() > 1.5 * np.asarray(state.steps.dt).max():
            warn(execute(step_warnings, None, *job), aliases)
        # The data and the filter wander, but judging their precision in every block would add
        # half to the time. So it is done at 32, 64, … samples, and then at every 2,048.
        period = min(2 ** max(seen.bit_length(), 5), 2048)
        due = (seen + new) // period > seen // period and block_t[-1] > block_t[0]
        if due and jnp.result_type(float) == jnp.float32:
            warn(unresolved(job.problem, filter, new), aliases)

        times = np.concatenate([state.t, t])
        ready = slice(max(0, lag - seen), new)
        lagged = jax.tree.map(lambda x: np.asarray(x)[ready], lagged)
        lagged = replaced(lagged, t=times[1 : 1 + new][ready])
        filter = jax.tree.map(lambda x: np.asarray(x)[:new], filter)
        state = _State(steps, times[new:], block[-1], np.array(seen + new))
        return replaced(self, _state=state), StreamOutput(t, filter, lagged)

    def _checked(
        self, t: Record | Any, values: Mapping[str, Any] | None
    ) -> tuple["Stream", Float[np.ndarray, " new"], Float[np.ndarray, "new observed"]]:
        """The chunk's times and observed values, in the stream's units."""
        if is_traced((self, t, values)):
            raise ValueError("A stream compiles itself: call `update` outside `jit`.")
        stream, seen = self, int(self._state.count)
        if isinstance(t, Record):
            record = t.to_model_units(self._model)
            stream = self if seen else replaced(self, _frame=record._frame)
            t, values = exact_times(record.t, record._residual), record.values
            if record._frame.origin is not None and record._frame != stream._frame:
                if stream._frame.origin is None:
                    raise ValueError(
                        "This chunk has dates, but the stream began without. Pass times as before."
                    )
                t = stream._frame.times(record._frame.dates(t))
        if values is None or not hasattr(values, "keys"):
            raise ValueError("Call `update(record)`, or `update(t, {'x': x})`.")
        times, columns = np.atleast_1d(as_float64(t, "The times")), []
        for name in self._roles.observed:
            if name not in values.keys():
                raise ValueError(
                    f"The chunk has no series {name!r}. It needs {listing(self._roles.observed)}."
                )
            columns.append(np.atleast_1d(as_float64(values[name], f"The series {name!r}")))
            if columns[-1].shape != times.shape or times.ndim != 1:
                raise ValueError(
                    f"The series {name!r} has shape {columns[-1].shape} and the times "
                    f"{times.shape}. Give one value for each time."
                )
            for j in np.flatnonzero(~np.isfinite(columns[-1]))[:1]:
                raise ValueError(
                    f"The series {name!r} is not finite at sample {seen + j} (t = "
                    f"{times[j]:.10g}). A stream cannot bridge a gap. {USE_SAMPLED} with `aci`, "
                    "or start a new stream after it."
                )
        previous = np.concatenate([self._state.t[-1:] if seen else [-np.inf], times])[:-1]
        for j in np.flatnonzero(~((times > previous) & np.isfinite(times)))[:1]:
            raise ValueError(
                f"Times must be finite and strictly increasing, but sample {seen + j} has "
                f"t = {times[j]:.10g} after {previous[j]:.10g}. Send only newer samples."
            )
        return stream, times, np.stack(columns, 1)

    def _header(self) -> dict[str, Any]:
        roles = {name: list(getattr(self._roles, name)) for name in ("cause", "effect", "hidden")}
        return {
            "question": roles | {"lag": len(self._state.t) - 1},
            "model": [type(self._model).__name__, list(self._roles.variables)],
            "method": type(self._method).__name__,
        }

    def _numbers(self) -> dict[str, np.ndarray]:
        return numbers_of({"model": self._model, "method": self._method, "floor": self._floor})

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the stream's state to a file, atomically."""
        header = self._header() | {"frame": dataclasses.asdict(self._frame)}
        arrays = self._numbers() | numbers_of({"state": self._state})
        write_archive(path, "stream", header, arrays, overwrite=overwrite)

    def load(self, path: PathLike) -> "Stream":
        """The saved stream. Call it on a stream built with the same arguments."""
        header, arrays = read_archive(path, "stream")
        differ = [key for key, mine in self._header().items() if header[key] != mine]
        differ += [
            key
            for key, mine in self._numbers().items()
            if key not in arrays or not np.array_equal(arrays[key].astype(mine.dtype), mine)
        ]
        if differ:
            raise ValueError(
                f"The stream in {path} differs from this one in {listing(differ)}. Build "
                f"it as before, for {header['model'][0]} with {header['question']}."
            )
        arrays = upgraded(arrays) if header["version"] == 1 else arrays
        leaves = [arrays[key] for key in numbers_of({"state": self._state})]
        state = jax.tree.unflatten(jax.tree.structure(self._state), leaves)
        state = replaced(state, steps=jax.tree.map(as_float, state.steps))
        return replaced(self, _state=state, _frame=Frame.from_json(header["frame"]))
