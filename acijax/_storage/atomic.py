"""Writes that leave either the old files or the whole new ones."""

import contextlib
import os
import uuid
from collections.abc import Callable, Iterator, Mapping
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
    with _temporary_beside(path) as draft:
        with _naming(path):
            yield draft
            _flush(draft)
        if not overwrite:
            refuse_to_overwrite(path)
        with _naming(path):
            draft.replace(path)


def write_together(writers: Mapping[Path, Callable[[Path], object]], *, overwrite: bool) -> None:
    """Each writer is given a temporary path. No file is replaced unless all of them are."""
    with contextlib.ExitStack() as temporaries, contextlib.ExitStack() as undo:
        drafts = {path: temporaries.enter_context(_temporary_beside(path)) for path in writers}
        for path, write in writers.items():
            with _naming(path):
                write(drafts[path])
                _flush(drafts[path])
        for path, draft in drafts.items():
            if not overwrite:
                refuse_to_overwrite(path)
            old = temporaries.enter_context(_temporary_beside(path))
            with _naming(path):
                if path.is_file():
                    path.replace(old)
                    undo.callback(old.replace, path)
                draft.replace(path)
                undo.callback(path.unlink)
        undo.pop_all()


def check_writable(path: Path) -> None:
    """Try what a write to this path would do, and leave nothing behind."""
    with _naming(path):
        if path.is_dir():
            raise OSError("it is a folder")
        missing = [folder for folder in path.parents if not os.path.lexists(folder)]
    try:
        with _temporary_beside(path) as draft, _naming(path):
            draft.touch()
    finally:
        for folder in missing:
            with contextlib.suppress(OSError):
                folder.rmdir()


@contextlib.contextmanager
def _temporary_beside(path: Path) -> Iterator[Path]:
    with _naming(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        yield temporary
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    """The system's own error names the temporary file, or none."""
    try:
        yield
    except OSError as error:
        reason = os.strerror(error.errno).lower() if error.errno else error
        named = (type(error) if error.errno else OSError)(
            f"Could not write {path}: {reason}. Nothing was changed. Make room or get permission "
            "there, or choose another place."
        )
        named.errno = error.errno
        raise named from error


def _flush(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())
