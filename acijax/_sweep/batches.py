"""Batches of members, spread over this host's devices and over hosts."""

import functools
import math
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from .._execution.compiler import has_fused_loop
from .._execution.devices import for_threads, local_devices, platform_of, useful_threads
from .._execution.execute import execute
from .member import Member, blank

# A member's output arrays, followed by its failure flag.
Rows = list[np.ndarray]

_LIVE = 32  # arrays as large as its largest that a member may hold at one time
_CPU_BYTES = 2**29
_CACHE_BYTES = 2**20


class Capacity(NamedTuple):
    """What a host has for each of its devices."""

    threads: int
    megabytes: int

    @classmethod
    def here(cls) -> "Capacity":
        limit = (local_devices()[0].memory_stats() or {}).get("bytes_limit", 2 * _CPU_BYTES)
        return cls(useful_threads(), limit // 2**21)

    @classmethod
    def agreed(cls) -> "Capacity":
        """The least of any host. Hosts that planned for themselves would exchange arrays
        of different shapes."""
        if jax.process_count() == 1:
            return cls.here()
        return cls(*multihost_utils.process_allgather(np.array(cls.here())).min(0).tolist())


class Batching(NamedTuple):
    """Each host takes `shares` shares of a batch, a thread for each. A share has `each`
    members for every device, of which `together` are vectorised at a time."""

    shares: int
    each: int
    together: int

    @classmethod
    def choose(
        cls, member: Member, count: int, batch_size: int | None, has: Capacity
    ) -> "Batching":
        wanted, devices = (
            min(count, batch_size or count),
            len(local_devices()) * jax.process_count(),
        )
        shares = min(has.threads, math.ceil(wanted / devices))
        room = max(1, has.megabytes * 2**20 // (_LIVE * member.largest_bytes + member.edge_bytes))
        each = math.ceil(wanted / (shares * devices))
        if batch_size is None:
            each = _even_part(each, min(room, 4096))
        if platform_of() == "cpu":
            room = min(room, max(1, _CACHE_BYTES // member.largest_bytes), 64)
            room = 1 if has_fused_loop(member.jaxpr) else room
        # A few spare members cost less than a count with no divisor, which cannot be vectorised.
        together = _even_part(each, room)
        return cls(shares, together * math.ceil(each / together), together)

    @property
    def share(self) -> int:
        return self.each * len(local_devices())

    @property
    def batch(self) -> int:
        return self.share * self.shares * jax.process_count()


def _even_part(count: int, most: int) -> int:
    """The size of the fewest equal parts that cover `count`, if none may pass `most`."""
    return math.ceil(count / math.ceil(count / most))


def run_batch(
    member: Member,
    arrays: list[np.ndarray],
    start: int,
    batching: Batching,
    pool: ThreadPoolExecutor,
) -> Rows:
    """The rows from `start` to the end of its batch or of the inputs, on every host."""
    count, per_host = len(arrays[0]), batching.share * batching.shares
    mine = start + jax.process_index() * per_host + np.arange(per_host)
    # A last partial batch repeats its last member, and so keeps the compiled shape.
    shares = np.split(np.minimum(mine, count - 1), batching.shares)
    work = for_threads(lambda members: _survivors(member, arrays, members, batching))
    parts = list(pool.map(work, shares)) if batching.shares > 1 else [work(shares[0])]
    rows = [np.concatenate(column) for column in zip(*parts, strict=True)]
    if jax.process_count() > 1:
        rows = multihost_utils.process_allgather(rows, tiled=True)
    return [np.asarray(column)[: count - start] for column in rows]


def _survivors(
    member: Member, arrays: list[np.ndarray], members: np.ndarray, batching: Batching
) -> Rows:
    """The members' rows. If a check raises, halve them until the culprits are alone."""
    mesh = Mesh(np.array(local_devices()), ("members",))
    padded = np.pad(members, (0, batching.share - len(members)), "edge")
    inputs = jax.device_put([x[padded] for x in arrays], NamedSharding(mesh, _SPLIT))
    try:
        rows = execute(_sharded, None, member, inputs, mesh, batching.together)
        return [np.asarray(column)[: len(members)] for column in rows]
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if "EquinoxRuntimeError" not in str(error):
            raise
    if members[0] == members[-1]:
        rows = [np.full((len(members), *x.shape), blank(x.dtype)) for x in member.outputs]
        return [*rows, np.ones(len(members), bool)]
    halves = [_survivors(member, arrays, x, batching) for x in np.array_split(members, 2)]
    return [np.concatenate(column) for column in zip(*halves, strict=True)]


_SPLIT = PartitionSpec("members")


def _sharded(member: Member, inputs: list[Array], mesh: Mesh, together: int) -> list[Array]:
    on_device = functools.partial(mapped, together=together)
    return jax.shard_map(
        on_device, mesh=mesh, in_specs=(PartitionSpec(), _SPLIT), out_specs=_SPLIT, check_vma=False
    )(member, inputs)


def mapped(member: Member, inputs: list[Array], *, together: int) -> list[Array]:
    def filled(arrays: list[Array]) -> tuple[list[Array], Array]:
        outputs, failed = member(arrays)
        return [x for x in outputs if x.size], failed  # `lax.map` cannot batch an empty one

    outputs, failed = lax.map(filled, inputs, batch_size=together if together > 1 else None)
    filled_outputs, count = iter(outputs), len(failed)
    each = (
        next(filled_outputs) if x.size else jnp.zeros((count, *x.shape), x.dtype)
        for x in member.outputs
    )
    return [*each, failed]
