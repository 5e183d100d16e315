"""The execution plan: the choices that are made for speed, from sizes and the device.

A plan changes no number beyond rounding, or for CIR and a held gain, beyond a stated tolerance.
To see the plan of each call, turn on the logger "acijax" at the level DEBUG. docs/xla.md gives the
reason for each choice, and what it gains.
"""

import dataclasses
import math
from typing import ClassVar, Literal, NamedTuple

from jaxtyping import PyTree

from .._base.arrays import is_eager
from .._numerics.linalg import SMALL
from .compiler import (
    OWN_PRODUCTS,
    QUICK_EMITTERS,
    can_fuse_loops,
    joins_any_tiny_loop,
    known_options,
)
from .devices import platform_of
from .schedules import Schedule

_LONG = 1024  # samples. A shorter record is done before a parallel schedule would have compiled.
_LONG_OFF_CPU = 64  # the same where each turn of a loop launches its kernels anew
_LONG_IF_SAMPLED = 50_000  # the same on a CPU, for a `Sampled` or a discrete model
_OWN_PRODUCT_ROWS = 28  # up to which XLA's own matrix product is faster than a library's
_CHEAP_PADDING = 2**14  # numbers in an array that take about a millisecond to work through
_MOST_TO_PAD = 2**21  # and so many that a padded copy would cost time and memory that matter
_SETTLING = 96  # steps, in which the gain of most filters settles to six digits
_CACHED = 2**15  # numbers, which stay in a CPU's cache
_SIDE_BY_SIDE = 2**24  # numbers, a dozen arrays of which any GPU has room for
_MOST_IN_BATCH = 128  # samples, among which a decision costs nothing that matters

Call = Literal["eager", "traced", "fit", "batch"]


class Target(NamedTuple):
    """Where a call will run, and how it is made.

    An "eager" call is compiled alone and is never differentiated. A "traced" one becomes part of
    the caller's program. A "fit" is compiled alone with its gradient, and a "batch" alone under
    `vmap`.
    """

    platform: str
    call: Call

    @classmethod
    def of(cls, arguments: PyTree, call: Call | None = None) -> "Target":
        return cls(platform_of(arguments), call or ("eager" if is_eager() else "traced"))

    @property
    def on_cpu(self) -> bool:
        return self.platform == "cpu"

    def allowed(self, *options: str) -> tuple[str, ...]:
        """Only a program that is compiled alone can be given options for the compiler."""
        known = () if self.call == "traced" else known_options(self.platform)
        return tuple(option for option in options if option in known)


class Sizes(NamedTuple):
    """All that the plan knows of a problem."""

    samples: int
    state: int  # the components that the filter carries
    unobserved: int
    causes: int
    observations: int  # in each step
    largest_parameter: int  # the entries in the model's largest array
    integrated: int = 0  # all the variables of a `Sampled` or a discrete model, or else none


class Tuning(NamedTuple):
    """What a method lets the plan do. A method that says nothing gets none of it."""

    # It uses the tuned kernels, and a step of zero length changes nothing, so it may be padded.
    closed_form: bool = False
    particles: bool = False  # whether each small matrix is one of very many
    parallel: bool | None = None  # a user's choice of the associative scan


@dataclasses.dataclass(frozen=True)
class Plan:
    """How to run a filter and a smoother.

    - `padded`: whether the record is lengthened to `length` samples, which lets records of many
      lengths share a program.
    - `chunk`: the samples that are taken at a time, or `None` for all.
    - `schedule`: the order of the steps. See `Schedule`.
    - `kernel`: the form of the filter's step.
    - `one_loop`: whether the scalar kernel's filter and smoother share a loop, which suits neither
      batches nor derivatives.
    - `fused_derivative`: whether the scalar kernel's loops are fused when they are differentiated.
    - `defer_fallback`: whether the smoother's branch for a vague filter is compiled only once a
      run has shown that it is needed.
    - `compact`: whether small matrix operations stay whole, rather than written out by entry.
    - `settles_after`: the steps after which the filter's gain is held, if every step is alike. The
      caller sees that it had settled by then, and otherwise runs again without.
    - `shares_flows`: whether intervals of equal length share one matrix exponential.
    - `stores_guide`: whether what guides each particle's noise is written to memory before it is
      used. XLA would otherwise find it again inside the weight's kernel, which it cannot vectorise.
    - `branches`: whether a loop over the samples may skip idle work by a branch. On a GPU the host
      must wait to read each one, so there that work is done and thrown away.
    - `options`: for XLA's compiler.
    """

    platform: str
    length: int
    padded: bool = False
    chunk: int | None = None
    schedule: Literal["sequential", "fused", "lanes", "associative"] = "sequential"
    kernel: Literal["scalar", "general", "large"] = "general"
    one_loop: bool = False
    fused_derivative: bool = False
    defer_fallback: bool = False
    compact: bool = False
    settles_after: int | None = None
    shares_flows: bool = False
    stores_guide: bool = False
    branches: bool = True
    options: tuple[str, ...] = ()

    @classmethod
    def for_forecasts(cls, platform: str, length: int, *, all_alike: bool) -> "Plan":
        """For the search for a model, which wants only the forecasts and their derivatives."""
        settles = all_alike and length > 2 * _SETTLING
        settling = _SETTLING if settles else None
        return cls(
            platform, length, compact=True, settles_after=settling, branches=platform == "cpu"
        )

    @classmethod
    def for_large(cls, target: Target, length: int) -> "Plan":
        """For a state that is too large for a covariance, which has no kernels to choose among."""
        return cls(target.platform, length, branches=target.on_cpu)

    @classmethod
    def choose(cls, sizes: Sizes, target: Target, tuning: Tuning) -> "Plan":
        eager = target.call == "eager" and tuning.closed_form
        length = sizes.samples
        if eager:
            length = padded_length(sizes.samples, max(1, sizes.state, sizes.integrated))
        schedule = _schedule(sizes, target, tuning, length, eager)
        kernel = _kernel(sizes.state, schedule, target)
        can_differentiate = can_fuse_loops(target.platform, with_derivatives=True)
        return cls(
            platform=target.platform,
            length=length,
            padded=eager,
            chunk=_chunk(sizes.state, target) if sizes.state > 1 else None,
            schedule=schedule,
            kernel=kernel,
            one_loop=eager and kernel == "scalar" and joins_any_tiny_loop(target.platform),
            fused_derivative=kernel == "scalar" and not eager and can_differentiate,
            defer_fallback=eager and kernel != "scalar",
            compact=sizes.integrated > 0 and not tuning.particles,
            shares_flows=target.on_cpu,
            stores_guide=tuning.particles and target.on_cpu,
            branches=target.on_cpu,
            options=target.allowed(*_options(sizes, target, tuning)),
        )

    def members_at_once(self, state: int, draws: int) -> int:
        """Of an ensemble, each of which takes so many random `draws` through a step."""
        if self.platform == "cpu":
            return max(1, _CACHED // state)
        return max(1, _SIDE_BY_SIDE // max(state, draws))

    def batch_of_samples(self, numbers: int) -> int:
        """For work that adapts to each sample, and whose largest array has so many `numbers`.
        Without `branches`, many samples share each decision. The batches are as even as can be."""
        most = 1 if self.branches else min(max(1, _SIDE_BY_SIDE // numbers), _MOST_IN_BATCH)
        return math.ceil(self.length / math.ceil(self.length / most))

    def schedule_for(self, steps: int) -> Schedule:
        """For the whole record, or for one chunk of it."""
        if self.schedule == "associative":
            return Schedule(steps, lanes=min(max(steps // 8, 2), 1024), associative=True)
        if self.schedule == "lanes":
            return Schedule(steps, lanes=64)
        fused = self.schedule == "fused"
        return Schedule(steps, fused=fused, fused_derivative=self.fused_derivative)


def padded_length(samples: int, state: int) -> int:
    """One of a few lengths: at most a quarter more, or as much as is cheap."""
    if samples * max(8, state**2) > _MOST_TO_PAD:
        return samples
    whole = max(64, 1 << (samples - 1).bit_length())
    unit = max(whole // 8, min(whole, _CHEAP_PADDING >> (state**2 - 1).bit_length()))
    return math.ceil(samples / unit) * unit


def trial_lengths(samples: list[int], *, reused: bool) -> list[int]:
    """The length to pad each of several records to. They share the longest, unless most of the work
    would then be padding. With `reused`, it is one that other records may have too."""
    lengths, rest = {}, sorted(samples, reverse=True)
    while rest:
        count = len(rest)
        while count * rest[0] > max(4 * sum(rest[:count]), _CHEAP_PADDING):
            count -= 1
        longest = padded_length(rest[0], 16) if reused else rest[0]
        lengths = dict.fromkeys(rest[:count], longest) | lengths
        rest = [x for x in rest if x not in lengths]
    return [lengths[x] for x in samples]


def _chunk(state: int, target: Target) -> int | None:
    """Small matrices need enough samples to fill their lanes, and large ones few enough to stay in
    cache. Only a CPU pays for fresh memory, which is what chunks save."""
    if not target.on_cpu:
        return None
    return 8192 if state <= SMALL else max(8, 6400 // state)


def _schedule(
    sizes: Sizes, target: Target, tuning: Tuning, length: int, eager: bool
) -> Literal["sequential", "fused", "lanes", "associative"]:
    if tuning.parallel is not None:
        return "associative" if tuning.parallel else "sequential"
    if sizes.state == 0:
        return "sequential"
    if not target.on_cpu:
        return "associative" if length > _LONG_OFF_CPU else "sequential"
    # A scalar loop is one kernel as it is, and large matrices hide the cost of each operation.
    if not 1 < sizes.state <= SMALL:
        return "sequential"
    if tuning.closed_form and can_fuse_loops(target.platform, with_derivatives=not eager):
        return "fused"
    return "lanes" if length > (_LONG_IF_SAMPLED if sizes.integrated else _LONG) else "sequential"


def _kernel(state: int, schedule: str, target: Target) -> Literal["scalar", "general", "large"]:
    if schedule == "sequential" and state == 1:
        return "scalar"
    if schedule == "sequential" and state > SMALL and target.on_cpu:  # its loop has a branch
        return "large"
    return "general"


def _options(sizes: Sizes, target: Target, tuning: Tuning) -> tuple[str, ...]:
    if not (tuning.closed_form or tuning.particles):
        return ()
    # A large parameter, such as a network's weights, is better left to a library.
    small_model = sizes.largest_parameter <= (2 * _OWN_PRODUCT_ROWS) ** 2
    if tuning.closed_form and 0 < sizes.integrated <= SMALL and small_model:
        return QUICK_EMITTERS, OWN_PRODUCTS  # a library would be given every compact product
    if sizes.unobserved <= SMALL or tuning.particles:
        return (QUICK_EMITTERS,)
    if target.call != "eager" or sizes.integrated:
        return ()
    options = []
    # The quick emitters are slow to run a large elimination, which many causes or effects need.
    if max(sizes.causes, sizes.observations) <= SMALL:
        options.append(QUICK_EMITTERS)
    if max(sizes.state, sizes.observations) <= _OWN_PRODUCT_ROWS and small_model:
        options.append(OWN_PRODUCTS)
    return tuple(options)


class ChainSizes(NamedTuple):
    """All that the plan knows of a chain."""

    samples: int
    state: int
    causes: int
    given: int  # the components that δ is conditional on
    entropy: bool  # whether δ is the relative entropy
    low_rank: bool


@dataclasses.dataclass(frozen=True)
class ChainPlan:
    """How to pass over a chain, and how to walk the pairs (j, n) of its CIR.

    - `length`, `chunk`, `options`: as for `Plan`. The options are for the pass alone.
    - `max_lag`, `every`: as `cir` was given them, within the padded length.
    - `cells`: the kernel that finds δ.
    - `block`: the samples in a block. `width`: the blocks of rows that are walked side by side.
    """

    platform: str
    length: int
    chunk: int | None
    max_lag: int | None
    every: int
    cells: Literal["general", "invariant", "low-rank"]
    block: int
    width: int
    options: tuple[str, ...] = ()
    compact: ClassVar[bool] = False

    @classmethod
    def choose(
        cls, sizes: ChainSizes, target: Target, max_lag: int | None = None, every: int = 1
    ) -> "ChainPlan":
        length = sizes.samples
        if target.call == "eager":
            length = padded_length(sizes.samples, sizes.state)
        numbers = (sizes.given + sizes.causes) * sizes.state  # in one row's factor
        block = 32 if numbers == 1 else 64
        if max_lag is not None:
            max_lag = min(max_lag, length - 1)
            block = min(block, max(1, max_lag))
        return cls(
            platform=target.platform,
            length=length,
            chunk=_chunk(sizes.state, target),
            max_lag=max_lag,
            every=every,
            cells=_cells(sizes),
            block=block,
            width=_width(length, block, every, numbers, target),
            options=target.allowed(QUICK_EMITTERS) if sizes.state <= SMALL else (),
        )


def _cells(sizes: ChainSizes) -> Literal["general", "invariant", "low-rank"]:
    if sizes.low_rank:
        return "low-rank"
    small = sizes.state <= 3 or (sizes.causes == 1 and sizes.state <= SMALL)
    return "invariant" if small and sizes.entropy and not sizes.given else "general"


def _width(length: int, block: int, every: int, numbers: int, target: Target) -> int:
    """The rows of a group stop together, so where a group begins must not depend on the record's
    length, which padding changes."""
    if numbers > 48 and target.on_cpu:  # one block is work enough, and needs no reordering
        return 1
    # Rows enough to outweigh dispatch, and on a CPU few enough to stay in cache.
    rows = 992 if target.on_cpu else 65536
    rows = min(rows, 16 * rows // numbers)
    # Each block brings its own columns, and blocks far apart differ in the depth that they need.
    rows_in_block = math.ceil(block / every)
    width = min(rows // max(rows_in_block, 8), math.ceil(length / max(block, every)))
    # An odd width keeps a tile's columns from landing in the same cache sets.
    return width | 1
