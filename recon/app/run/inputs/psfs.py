"""The PSFs that a config names."""

import os
from pathlib import Path
from typing import Any

import numpy as np

import recon
from recon.io.mat import split_choice
from recon.io.read import read_psfs
from recon.tasks.options.files import AUTO


def load_psfs(given: Any, ndim: int, zoom: tuple[int, ...]) -> list[np.ndarray]:
    """The PSFs of a spec, a file, a folder (in name order), a table of numbers, or a list of these. None for auto."""
    if given == AUTO:
        return []
    if isinstance(given, list) and not _is_table(given):
        return [psf for item in given for psf in load_psfs(item, ndim, zoom)]
    if isinstance(given, list):
        psf = np.array(given, dtype=float)
    elif not isinstance(given, str):
        raise ValueError(f"task.psf must be a spec such as gaussian:1.6, a file, a folder or a list, not {given!r}")
    elif os.path.isdir(given):
        files = sorted(str(path) for path in Path(given).iterdir() if path.is_file() and path.name[0] != ".")
        if not files:
            raise ValueError(f"there are no PSFs in {given}")
        return load_psfs(files, ndim, zoom)
    elif os.path.exists(file := split_choice(given)[0]):
        return read_psfs(given)
    elif (":" in file or file.lower() == "bicubic") and "/" not in given and "\\" not in given:
        psf = np.asarray(recon.psf.parse(given, ndim, {"zoom": zoom}), dtype=float)
    else:
        raise FileNotFoundError(f"task.psf: {given} is neither a file, a folder, nor a spec such as gaussian:1.6")
    if not abs(psf.sum()) > 1e-12 * np.abs(psf).sum():
        raise ValueError(f"the PSF {given} sums to zero, or is not finite")
    return [psf]


def _is_table(value: list[Any]) -> bool:
    return bool(value) and all(
        _is_table(item) if isinstance(item, list) else isinstance(item, int | float) for item in value
    )
