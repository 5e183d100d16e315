"""Numeric arrays from MATLAB files of either generation."""

from pathlib import Path
from typing import Any

import numpy as np

from .series import admit


def admit_hdf5(path: Path) -> list[str]:
    """The names of an HDF5 file's arrays, once what they declare is seen to be within the limit."""
    import h5py

    sizes: dict[str, int] = {}
    with h5py.File(path) as file:
        file.visititems(lambda k, x: sizes.update({k: x.nbytes} if hasattr(x, "nbytes") else {}))
    admit(sum(sizes.values()))
    return list(sizes)


def read_mat(path: Path) -> dict[str, np.ndarray]:
    """Every numeric variable, in MATLAB's own shape. A struct's fields count as such."""
    import h5py
    import scipy.io

    found: dict[str, Any] = {}
    if h5py.is_hdf5(path):  # v7.3
        with h5py.File(path) as file:
            for name in admit_hdf5(path):
                about = (x := file[name]).attrs
                if name[0] != "#" and about.get("MATLAB_class") != b"char":
                    found |= {} if "MATLAB_empty" in about else {name: np.asarray(x).T}
        return _shortened(found)
    for _, shape, _ in scipy.io.whosmat(path):
        admit(8.0 * np.prod(shape, dtype=float))
    for name, value in scipy.io.loadmat(path).items():
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            found |= {f"{name}/{field}": value[field].item() for field in value.dtype.names}
        elif isinstance(value, np.ndarray):
            found[name] = value
    return _shortened(found)


def _shortened(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The numeric ones. A field goes by its own name, unless two would clash: a.t is then a_t."""
    arrays = {name: x for name, x in arrays.items() if x.dtype.kind in "fiu"}
    short = {name.rpartition("/")[2]: x for name, x in arrays.items()}
    return short if len(short) == len(arrays) else {k.replace("/", "_"): arrays[k] for k in arrays}
