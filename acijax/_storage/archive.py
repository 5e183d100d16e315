"""A stamped JSON header and named arrays in one .npz file, with nothing pickled."""

import json
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .atomic import PathLike, atomic
from .versions import check_stamp, stamp

_HEADER = "__header__"


def write_archive(
    path: PathLike,
    kind: str,
    header: Mapping[str, Any],
    arrays: Mapping[str, Any],
    *,
    overwrite: bool,
) -> None:
    text = json.dumps({**stamp(kind), **header, "arrays": list(arrays)})
    entries = [np.asarray(value) for value in arrays.values()]
    with atomic(path, overwrite=overwrite) as draft, draft.open("wb") as file:
        np.savez(file, *entries, allow_pickle=False, **{_HEADER: np.array(text)})


def read_archive(path: PathLike, kind: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with Path(path).expanduser().open("rb") as file:
        try:
            archive = np.lib.npyio.NpzFile(file, allow_pickle=False)
            header = json.loads(str(archive[_HEADER]))
            names = header.get("arrays", [])
            arrays = {name: archive[f"arr_{i}"] for i, name in enumerate(names)}
        except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError) as error:
            raise ValueError(
                f"{path} is not a saved acijax {kind}, or is damaged ({error})."
            ) from None
    check_stamp(header, kind, path)
    return header, arrays
