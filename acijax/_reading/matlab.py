"""Numeric arrays from MATLAB files of either generation."""

from pathlib import Path
from typing import Any

import numpy as np

from .series import admit


def read_mat(path: Path) -> dict[str, np.ndarray]:
    """Every numeric variable, in MATLAB's own shape. A struct's fields count as such."""
    import h5py
    import scipy.io

    found: dict[str, np.ndarray] = {}

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.dtype.kind in "fiu" and name[0] != "#":
            if item.attrs.get("MATLAB_class") != b"char" and "MATLAB_empty" not in item.attrs:
                admit(item.nbytes)
                found[name] = np.asarray(item).T

    if h5py.is_hdf5(path):  # v7.3
        with h5py.File(path) as file:
            file.visititems(visit)
        return _shortened(found)
    for _, shape, _ in scipy.io.whosmat(path):
        admit(8.0 * np.prod(shape, dtype=float))
    for name, value in scipy.io.loadmat(path).items():
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            found |= {f"{name}/{field}": value[field].item() for field in value.dtype.names}
        elif isinstance(value, np.ndarray):
            found[name] = value
    return _shortened({name: x for name, x in found.items() if x.dtype.kind in "fiu"})


def _shortened(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """A field goes by its own name, unless two would then clash: a.t is then a_t."""
    short = {name.rpartition("/")[2]: x for name, x in arrays.items()}
    return (
        short if len(short) == len(arrays) else {k.replace("/", "_"): x for k, x in arrays.items()}
    )
