"""A file that is packed in another."""

import bz2
import contextlib
import gzip
import lzma
import re
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Any

from .._base.names import listing
from .series import Options, admit, find

_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_BESIDE_THE_DATA = re.compile(r"(?i)readme|metadata|(licen[cs]e|citation)(\.|$)")
_PIECE = 2**24  # bytes


@contextlib.contextmanager
def unpacked(path: Path, options: Options) -> Iterator[Path]:
    """A copy of the packed file, under its own name; or the file itself, if it is not packed."""
    with contextlib.ExitStack() as stack:
        if (packed := _open(path, options, stack)) is None:
            yield path
            return
        copy = Path(stack.enter_context(tempfile.TemporaryDirectory()), packed[0])
        with copy.open("wb") as file:
            # What an archive declares may be false, so the size is counted as it comes.
            while piece := packed[1].read(_PIECE):
                admit(file.tell() + len(piece), at_least=True)
                file.write(piece)
        yield copy


def _open(
    path: Path, options: Options, stack: contextlib.ExitStack
) -> tuple[str, IO[bytes]] | None:
    with path.open("rb") as file:
        head = file.read(6)
    for signature, opener in _OPENERS.items():
        if head.startswith(signature):
            return path.stem, stack.enter_context(opener(path))
    if not head.startswith(b"PK\x03\x04"):
        return None
    archive = stack.enter_context(zipfile.ZipFile(path))
    members = [x for x in archive.infolist() if not x.is_dir()]
    names = [x.filename for x in members]
    # A workbook and an .npz are archives too, which their own readers open.
    if {"[Content_Types].xml", "mimetype"} & {*names} or all(x.endswith(".npy") for x in names):
        return None
    member = archive.getinfo(_chosen(members, options))
    admit(member.file_size)
    if member.flag_bits & 1:
        raise ValueError("It is encrypted. Unpack it first.")
    name = PurePosixPath(member.filename.replace("\\", "/")).name.strip(".") or "data"
    return name, stack.enter_context(archive.open(member))


def _chosen(members: list[zipfile.ZipInfo], options: Options) -> str:
    names = [x.filename for x in sorted(members, key=lambda x: -x.file_size)]
    if options.member is not None:
        return names[find(options.member, names, "member")]
    names = [x for x in names if not PurePosixPath(x).name.startswith(".")] or names
    data = [x for x in names if not _BESIDE_THE_DATA.match(PurePosixPath(x).name)] or names
    if len(data) > 1:
        raise ValueError(f"It holds {listing(data)}. Choose one, as with `member={data[0]!r}`.")
    options.leave_out((x for x in names if x != data[0]), "which is not data")
    return data[0]
