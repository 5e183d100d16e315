"""ACI on data that keep arriving."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._base.arrays import as_count, as_float, is_traced, non_negative, numbers_of, replaced
from ..._base.checks import warn, warn_user
from ..._base.names import Names, listing
from ..._execution.execute import execute
from ..._execution.plan import Plan, Target
from ..._inputs.frame import Frame
from ..._inputs.gaussian import Gaussian
from ..._inputs.model import Model, stated_prior_of
from ..._inputs.record import Record, framed, spans_of, unchecked
from ..._inputs.sampled import (
    averaged_of,
    counts_of,
    is_discrete,
    is_path,
    is_sampled,
    lags_of,
    name_of_model,
    names_of,
    plain,
)
from ..._inputs.times import exact_times, locator
from ..._methods.closed_form import AbstractClosedForm
from ..._methods.kalman.method import Kalman
from ..._problems.question import Question
from ..._problems.roles import Roles
from ..._problems.start import FAR
from ..._storage.archive import read_archive, write_archive
from ..._storage.atomic import PathLike
from ..job import Job
from .chunks import Chunk
from .fixed_lag import Lagged, Steps
from .upgrade import upgraded
from .window import advance, empty_window, first_filter, input_warnings, step_warnings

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
    latest: Float[np.ndarray, " series"]
    count: Int[np.ndarray, ""]


class Stream(eqx.Module):
    """The online smoother: constant memory, for a record of any length.

    A stream is immutable. `update` returns the next one, so a chunk that is refused
    leaves the old one as it was. It takes any model that `aci` does.

    **Arguments:**

    - `lag`: how many later samples each time waits for before its smoother, ACI and CIR
      are emitted.
    - `cause`, `effect`, `hidden`, `adjust`, `prior`: as for `aci`.
    - `method`: `Kalman()`, or for a plain model in continuous time, `KalmanBucy()`.
    - `floor`: as for `cir`.
    """

    _model: Model
    _method: AbstractClosedForm
    _floor: Float[Array, ""]
    _state: _State
    _prior: Gaussian | None
    _unseen: Bool[np.ndarray, " series"]  # those that have had no value yet
    _roles: Roles = eqx.field(static=True)
    _frame: Frame = eqx.field(static=True)
    _adjust: bool = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        *,
        cause: Names,
        effect: Names,
        lag: int,
        hidden: Names = (),
        adjust: bool = False,
        prior: Gaussian | None = None,
        method: AbstractClosedForm = Kalman(),
        floor: float = 1e-5,
    ):
        if not isinstance(method, AbstractClosedForm):
            raise ValueError(f"A stream needs `Kalman()` or `KalmanBucy()`, not {method!r}.")
        self._model, self._method, self._prior = model, method, prior
        self._roles = Roles.causal(model, cause, effect, hidden, recorded=names_of(model))
        self._adjust = self._roles.adjusts(hidden, adjust)
        self._frame, self._floor = Frame.of(model), non_negative(floor, "floor")
        held, row = as_count(lag, "lag") + 1, np.zeros(len(self._roles.series))
        self._unseen = np.ones(len(row), bool)
        question = self._question(np.zeros(2), np.stack([row, row]))
        problem = question.problem()
        with question.aliases.restoring():
            method._check_problem(problem)
        # Only its shape matters, until the first sample comes.
        blank = Gaussian(np.zeros(len(problem.state)), 1.0)
        self._state = _State(empty_window(method, blank, held), np.zeros(held), row, np.array(0))

    def update(
        self, t: Record | Any, values: Mapping[str, Any] | None = None
    ) -> tuple["Stream", StreamOutput]:
        """Take more samples: a `Record`, or a time or times with a mapping of values. If the model
        is of logarithms, those values are as measured, and the stream takes the logarithms."""
        stream, (times, rows, seen) = self._checked(t, values)
        if len(times) and not seen:
            stream = stream._started(times[0], rows[0])
        stream._warn_of_late_starts(rows)
        stream = replaced(stream, _unseen=stream._unseen & np.isnan(rows).all(0))
        template, outputs = stream._template(), []
        for start in range(0, max(len(times), 1), _BLOCK):
            part = slice(start, start + _BLOCK)
            stream, output = stream._take(template, times[part], rows[part])
            outputs.append(output)
        return stream, jax.tree.map(lambda *parts: np.concatenate(parts), *outputs)

    def flush(self) -> Lagged:
        """The results still waiting for their lag, given the record as it stands."""
        state, stream, outputs = self._state, self, []
        lag, template = len(state.t) - 1, self._template()
        for start in range(0, max(lag, 1), _BLOCK):  # steps of zero length push them out
            size = min(_BLOCK, lag - start) if state.count else 0
            stream, output = stream._take(
                template, np.full(size, state.t[-1]), np.tile(state.latest, (size, 1))
            )
            outputs.append(output.lagged)
        return jax.tree.map(lambda *parts: np.concatenate(parts), *outputs)

    def _question(
        self, t: Float[np.ndarray, " time"], rows: Float[np.ndarray, "time series"]
    ) -> Question:
        record = framed(
            unchecked(t, dict(zip(self._roles.series, rows.T, strict=True))), self._frame
        )
        return Question(
            self._model, record, self._roles, self._prior, adjust=self._adjust, ongoing=True
        )

    def _start(
        self, t: float, row: Float[np.ndarray, " series"]
    ) -> tuple[Gaussian, Gaussian | None]:
        """The filter at a first sample, and the prior, which may have been taken from that."""
        question = self._question(np.full(2, t), np.stack([row, row]))
        return Job(question.problem(), self._method).answer(question, first_filter)

    def _started(self, t: float, row: Float[np.ndarray, " series"]) -> "Stream":
        filter, prior = self._start(t, row)
        steps = empty_window(self._method, filter, len(self._state.t))
        return replaced(self, _prior=prior, _state=replaced(self._state, steps=steps))

    def _warn_of_late_starts(self, rows: Float[np.ndarray, "new series"]) -> None:
        """Of a series that began with a gap, and so kept a default prior that it contradicts."""
        state, roles = self._state, self._roles
        if self._prior is not None or state.count > _BLOCK or not len(rows):
            return
        names = roles.recorded + roles.sensors
        for name, x, is_unseen in zip(names, rows.T, self._unseen, strict=False):
            first = x[np.isfinite(x).argmax()]
            if (
                is_unseen
                and (state.count or np.isnan(x[0]))
                and abs(first) > FAR
                and name not in counts_of(self._model)
                and stated_prior_of(plain(self._model)) is None
            ):
                warn_user(
                    f"The model states no prior, and the stream's first row had no {name!r} to "
                    f"take one from. Now that is {first:.3g}, which contradicts the default N(0, "
                    "I) and distorts the first results. Pass a `prior` over all the variables."
                )

    def _template(self) -> tuple[Question, Job]:
        """For a block of samples, which `_take` fills in."""
        question = self._question(
            np.zeros(_BLOCK + 1), np.zeros((_BLOCK + 1, len(self._roles.series)))
        )
        problem = question.problem()
        target = Target.of((problem, self._method), "traced")
        plan = Plan.choose(problem.sizes, target, self._method._tuning())
        return question, Job(problem.with_plan(plan), self._method)

    def _take(
        self,
        template: tuple[Question, Job],
        t: Float[np.ndarray, " new"],
        rows: Float[np.ndarray, "new series"],
    ) -> tuple["Stream", StreamOutput]:
        """At most one block of samples."""
        state, new = self._state, len(t)
        seen, lag = int(state.count), len(state.t) - 1
        # The very first sample follows a copy of itself, by a step of zero length.
        before = (state.t[-1:], state.latest[None]) if seen or not new else (t[:1], rows[:1])
        fill = np.minimum(np.arange(_BLOCK + 1), new)
        block_t, block = (np.concatenate(x)[fill] for x in zip(before, (t, rows), strict=True))
        now = jax.tree.map(lambda x: np.asarray(x)[-1], state.steps.filter)
        question, job = template
        columns = dict(zip(question.aliases.of_all(self._roles.series), block.T, strict=True))
        record = unchecked(block_t, {x: columns[x] for x in job.problem.record.variables})
        problem = replaced(job.problem, record=record, padded_after=np.int32(new))
        problem = problem.resumed(now, np.int32(seen - 1)).with_static_shapes(1.0, None)
        job = job._replace(problem=problem)
        with question.aliases.restoring():
            (steps, filter, lagged), report = job.run(advance, state.steps, self._floor)
        if new:
            where = locator(block_t[: new + 1], self._frame, first=seen - 1)
            report.deliver(None, where, question.aliases)
        # Steps are judged when they are the first, or longer than those before.
        if np.diff(block_t).max() > 1.5 * np.asarray(state.steps.dt).max():
            warn(execute(step_warnings, None, *job), question.aliases)
        # The data and the filter wander, but judging them in every block would add half to the
        # time. So it is done at 32, 64, … samples, and then at every 2,048.
        period = min(2 ** max(seen.bit_length(), 5), 2048)
        due = (seen + new) // period > seen // period and block_t[-1] > block_t[0]
        if due and (jnp.result_type(float) == jnp.float32 or is_sampled(self._model)):
            warn(execute(input_warnings, None, job.problem, filter), question.aliases)

        times = np.concatenate([state.t, t])
        ready = slice(max(0, lag - seen), new)
        lagged = jax.tree.map(lambda x: np.asarray(x)[ready], lagged)
        lagged = replaced(lagged, t=times[1 : 1 + new][ready])
        filter = jax.tree.map(lambda x: np.asarray(x)[:new], filter)
        state = _State(steps, times[new:], block[-1], np.array(seen + new))
        return replaced(self, _state=state), StreamOutput(t, filter, lagged)

    def _checked(self, t: Record | Any, values: Mapping[str, Any] | None) -> tuple["Stream", Chunk]:
        """The chunk, in the stream's units."""
        if is_traced((self, t, values)):
            raise ValueError("A stream compiles itself: call `update` outside `jit`.")
        stream, model, state, seen = self, self._model, self._state, int(self._state.count)
        logarithms = self._frame.logarithms
        if isinstance(t, Record):
            logarithms = ()  # which the conversion takes
            record = t.to_model_units(model)
            for name in spans_of(record, averaged_of(model)):
                raise ValueError(
                    f"A stream takes means from one row to the next, but those of {name!r} are "
                    "over several rows. Call `aci` on the whole record."
                )
            stream = self if seen else replaced(self, _frame=record._frame)
            t, values = exact_times(record.t, record._residual), record.values
            if record._frame.origin is not None and record._frame != stream._frame:
                if stream._frame.origin is None:
                    raise ValueError(
                        "This chunk has dates, but the stream began without. Pass times as before."
                    )
                t = stream._frame.times(record._frame.dates(t))
        chunk = Chunk.of(t, values, self._roles, seen, logarithms)
        chunk.check_times(state.t[-1] if seen else -np.inf)
        if is_discrete(model):
            before = [state.t[-1] - float(state.steps.dt[-1]), state.t[-1]][2 - min(seen, 2) :]
            chunk = chunk.on_even_rows(before, stream._frame, plain(model).step)
        takes_gaps = not is_path(model)
        chunk.check_values(self._roles, counts_of(model), takes_gaps=takes_gaps)
        return stream, chunk

    def _header(self) -> dict[str, Any]:
        roles = {name: list(getattr(self._roles, name)) for name in ("cause", "effect", "hidden")}
        return {
            "question": roles | {"lag": len(self._state.t) - 1},
            "model": [name_of_model(self._model), list(self._roles.variables)],
            "inputs and sensors": [*self._roles.inputs, *self._roles.sensors],
            "averaged": list(averaged_of(self._model)),
            "adjust": self._adjust,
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
        header = {"inputs and sensors": [], "averaged": [], "adjust": False} | header  # if older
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
        stream = replaced(self, _state=state, _frame=Frame.from_json(header["frame"]))
        stream = replaced(stream, _unseen=self._unseen & (state.count == 0))
        if 0 < state.count < lags_of(self._model):  # more rows are to come from the prior
            stream = replaced(stream, _prior=stream._start(state.t[-1], state.latest)[1])
        return stream
