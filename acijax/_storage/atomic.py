"""Writes that leave either the old file or the whole new one."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

PathLike = str | os.PathLike[str]


def refuse_to_overwrite(path: Path) -> None:
    if path.exists():
        raise FileExistsError(
            f"{path} already exists. Choose another name, or replace it with "
            "`overwrite=True` (`--overwrite` on the command line)."
        )


@contextlib.contextmanager
def atomic(path: PathLike, *, overwrite: bool) -> Iterator[Path]:
    """A temporary path beside `path`, which takes its place if the block succeeds."""
    path = Path(path).expanduser()
    if not overwrite:
        refuse_to_overwrite(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        if not overwrite:
            refuse_to_overwrite(path)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
