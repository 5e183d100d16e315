"""A folder with one atomically written archive for each finished batch."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from .._base.arrays import digest
from .._base.trees import Layout
from .._storage.archive import read_archive, write_archive
from .._storage.atomic import PathLike
from .._storage.versions import VERSIONS
from .batches import Rows
from .member import Member
from .upgrade import Upgrade


class Checkpoint:
    def __init__(self, folder: PathLike, member: Member, arrays: list[np.ndarray], outputs: Layout):
        self.folder, self.outputs = Path(folder).expanduser(), outputs
        self.upgrade: Upgrade | None = None  # of the oldest format that is met
        self.identity = {"inputs": digest(arrays), "function": member.fingerprint}
        if self.folder.exists() and not self.folder.is_dir():
            raise ValueError(f"`checkpoint` must be a folder, but {folder} is a file.")

    def _path(self, start: int) -> Path:
        return self.folder / f"members-{start:09d}.npz"

    def save(self, start: int, rows: Rows) -> None:
        arrays = {str(i): column for i, column in enumerate(rows)}
        write_archive(self._path(start), "sweep", self.identity, arrays, overwrite=True)

    def restore(self, table: Rows) -> tuple[int, bool]:
        """Fill in the finished members. Returns their count, and whether the function
        is known to be the one that made them."""
        done, same = 0, True
        while done < len(table[0]) and self._path(done).exists():
            header, arrays = read_archive(self._path(done), "sweep")
            rows = list(arrays.values())
            if header["inputs"] != self.identity["inputs"]:
                raise self._refusal("inputs")
            if header["version"] < VERSIONS["sweep"]:
                upgrade = Upgrade(self.outputs, [x.shape[1:] for x in table], header["version"])
                self.upgrade = self.upgrade or upgrade
                rows = upgrade.rows(rows) or rows
            if [(x.shape[1:], x.dtype) for x in rows] != [(x.shape[1:], x.dtype) for x in table]:
                raise self._refusal("outputs")
            same &= header["function"] == self.identity["function"]
            for column, part in zip(table, rows, strict=True):
                column[done : done + len(part)] = part
            done += len(rows[0])
        return done, same

    def confirm(self, table: Rows, done: int, run: Callable[[int], Rows]) -> None:
        """Recompute the first and last stored batches, and refuse other numbers.

        This tells a changed function from one that an upgrade merely traces otherwise.
        """
        start = 0
        for _ in range(2):
            rows = run(start)
            length = min(len(rows[0]), done - start)
            # What an earlier release refused may have an answer now.
            kept = ~table[-1][start : start + length] | (self.upgrade is None)
            for i, (column, new) in enumerate(zip(table, rows, strict=True)):
                if not self._agree(i, column[start : start + length][kept], new[:length][kept]):
                    raise self._refusal("results, so another function")
            if length == done:
                return
            start = done - length

    def _agree(self, column: int, old: np.ndarray, new: np.ndarray) -> bool:
        tolerance = np.finfo(old.dtype).eps ** 0.5 if old.dtype.kind == "f" else 0
        if not tolerance:
            return np.array_equal(new, old)
        size = np.abs(old).max(where=np.isfinite(old), initial=0)
        if self.upgrade is None:  # an entry that should be zero is all rounding
            return np.allclose(new, old, tolerance, tolerance**1.5 * size, equal_nan=True)
        # An earlier release rounds otherwise, and may stop CIR's rows elsewhere.
        alike = np.allclose(new, old, max(tolerance, 1e-5), tolerance * size, equal_nan=True)
        return alike or column in self.upgrade.not_compared

    def _refusal(self, what: str) -> ValueError:
        return ValueError(
            f"The checkpoint in {self.folder} is from a sweep with different {what}. "
            "Name another folder, or delete this one to start again."
        )
