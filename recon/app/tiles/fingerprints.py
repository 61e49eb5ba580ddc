"""Digests of what the user asked of a tile job, one for each version of its state. None of them may ever change.

The device and the number of workers are left out, since they may differ between runs.
"""

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np

from recon.app.tiles.job import TileJob


def version_2(job: TileJob, side: int | None, halo: int | None) -> str:
    """Only the flags that were typed count, so neither a new release nor a new option or default changes it."""
    flags = {name: _content(value) for name, value in job.restoration.flags.items() if name != "device"}
    return _digest(
        [_stamps(job.source), job.restoration.task, sorted(flags.items()), job.layout, job.as_float, side, halo]
    )


def version_1(job: TileJob, side: int | None, halo: int | None) -> str | None:
    """As release 0.1.0 took it, which had two commands."""
    restoration = job.restoration
    if restoration.task not in ("denoise", "deblur"):
        return None
    options = {name: value for name, value in restoration.flags.items() if name not in ("device", "psf", "spacing")}
    options |= {name: value for name, value in restoration.options.items() if name == "spacing"}
    psf = np.asarray(restoration.arguments["psf"]).tolist() if restoration.task == "deblur" else None
    return _digest(["0.1.0", _stamps(job.source), sorted(options.items()), psf, job.layout, job.as_float, side, halo])


def _content(value: Any) -> Any:
    if not isinstance(value, Path):
        return value
    if value.is_dir():
        return _stamps(value)
    with value.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _stamps(path: Path) -> list[tuple[str, int, int]]:
    files = sorted(path.rglob("*")) if path.is_dir() else [path]
    return [(file.name, (status := file.stat()).st_size, status.st_mtime_ns) for file in files]


def _digest(facts: list[Any]) -> str:
    return hashlib.sha256(json.dumps(facts, default=str).encode()).hexdigest()[:32]
