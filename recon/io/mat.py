"""The kernels in a MATLAB file: plain arrays, or those of a cell array, as ``Levin09.mat`` has them."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

_HDF5 = b"MATLAB 7.3"
_MOST_VALUES = 1 << 26


def is_mat(path: Path) -> bool:
    return path.suffix.lower() == ".mat"


def split_choice(text: str) -> tuple[str, str]:
    """The file and the choice of ``kernels.mat:2`` or ``scene.mat:f``. Any other text has no choice."""
    found = re.fullmatch(r"(.*\.mat):(\w+)", text, re.IGNORECASE | re.DOTALL)
    return (found[1], found[2]) if found else (text, "")


def read_kernels(path: Path, choice: str) -> list[np.ndarray]:
    """Those of the file's one variable. ``choice`` may name a variable, or count a kernel from 1."""
    with path.open("rb") as file:
        variables = _from_hdf5(path) if file.read(len(_HDF5)) == _HDF5 else _from_level_5(path)
    if choice and not choice.isdecimal():
        if choice not in variables:
            raise ValueError(f"there is no array {choice!r} in it, only {', '.join(variables) or 'other things'}")
        return variables[choice]
    if not variables:
        raise ValueError("it holds no real array of 2 or 3 axes, and no cell array of them")
    if len(variables) > 1:
        raise ValueError(f"it holds {', '.join(variables)}: name the PSF, as in {path.name}:{next(iter(variables))}")
    (kernels,) = variables.values()
    if choice and not 1 <= int(choice) <= len(kernels):
        raise ValueError(f"its kernels are numbered from 1 to {len(kernels)}, so there is no kernel {choice}")
    return [kernels[int(choice) - 1]] if choice else kernels


def _from_level_5(path: Path) -> dict[str, list[np.ndarray]]:
    from scipy.io import loadmat

    found = {name: value for name, value in loadmat(path).items() if isinstance(value, np.ndarray)}
    return _usable({name: list(x.ravel("F")) if x.dtype == object else [x] for name, x in found.items()})


def _from_hdf5(path: Path) -> dict[str, list[np.ndarray]]:
    """HDF5 has MATLAB's axes in reverse. Data that lie in other files are passed over."""
    import h5py

    def values(node: Any) -> Any:
        if not isinstance(node, h5py.Dataset) or node.external or node.is_virtual:
            return None
        if math.prod(node.shape) > _MOST_VALUES:
            raise ValueError(f"an array of shape {node.shape[::-1]} is too large for a PSF")
        return None if node.attrs.get("MATLAB_class") == b"char" else np.asarray(node).T

    with h5py.File(path) as file:
        names = [name for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)]
        found = {name: x for name in names if (x := values(file[name])) is not None}
        cells = {name: [values(file[at]) for at in x.ravel("F")] for name, x in found.items() if x.dtype == object}
    return _usable({name: cells.get(name, [x]) for name, x in found.items()})


def _usable(variables: dict[str, list[Any]]) -> dict[str, list[np.ndarray]]:
    """Those that hold only kernels. MATLAB has the slices of a volume last, and recon first."""

    def is_kernel(x: Any) -> bool:
        return isinstance(x, np.ndarray) and x.dtype.kind in "fiu" and x.ndim in (2, 3) and x.size > 1

    return {
        name: [np.ascontiguousarray(x if x.ndim == 2 else np.moveaxis(x, 2, 0), np.float64) for x in arrays]
        for name, arrays in variables.items()
        if arrays and all(map(is_kernel, arrays))
    }
