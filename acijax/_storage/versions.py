"""The name and version that every stored format carries."""

from collections.abc import Mapping
from typing import Any

from .atomic import PathLike

# Raise a number only together with a reader, and a test, for the versions before it.
VERSIONS = {"coupling": 1, "map": 1, "model": 5, "network": 1, "result": 5, "stream": 2, "sweep": 3}


def stamp(kind: str) -> dict[str, Any]:
    return {"format": f"acijax-{kind}", "version": VERSIONS[kind]}


def check_stamp(header: Mapping[str, Any], kind: str, path: PathLike) -> None:
    if header.get("format") != f"acijax-{kind}":
        found = f" It holds an {header['format']}." if "format" in header else ""
        raise ValueError(f"{path} is not a saved acijax {kind}.{found}")
    if header.get("version") not in range(1, VERSIONS[kind] + 1):
        raise ValueError(
            f"{path} has format version {header.get('version')}, but this acijax reads "
            f"up to version {VERSIONS[kind]}. Upgrade acijax."
        )
