"""What a process needs in order to work on a tiled image."""

import threading
import uuid
import warnings
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import product
from pathlib import Path

import numpy as np

from recon.app.restoration import Model
from recon.io.image import Image, Region, Source, region_shape, split
from recon.io.read import open_image

_reading = threading.Lock()  # the threads of a worker share one open file


@dataclass(frozen=True)
class TileJob:
    """Small enough to send with every task: workers open the files themselves."""

    source: Path
    target: Path
    model: Model
    layout: str | None
    as_float: bool
    run: str = field(default_factory=lambda: uuid.uuid4().hex)  # a lasting worker must not reuse another run's pixels

    @property
    def header(self) -> Image:
        with _reading:
            return _open(self.source, self.layout, self.run).header

    def read(self, region: Region) -> Image:
        """A region of the input. Where it runs past an edge, it continues from the opposite one."""
        with _reading:
            source = _open(self.source, self.layout, self.run)
            runs = [_wrapped(part, size) for part, size in zip(region, source.header.extent, strict=True)]
            samples = None
            for pieces in product(*runs):
                inside, outside = zip(*pieces, strict=True)
                piece = source.samples(outside)
                if samples is None:
                    samples = np.empty((*region_shape(region), piece.shape[-1]), source.header.pixels.dtype)
                samples[inside] = piece
        assert samples is not None
        return split(source.header, samples)


def close_input() -> None:
    _open.cache_clear()


@lru_cache(maxsize=1)
def _open(path: Path, layout: str | None, run: str) -> Source:
    if not path.exists():
        raise FileNotFoundError(f"a worker cannot see {path}; every worker needs the files under the same paths")
    with warnings.catch_warnings(action="ignore"):  # the coordinator has checked the header and given its notices
        return open_image(path, layout, max_pixels=2**63)


def _wrapped(part: slice, size: int) -> list[tuple[slice, slice]]:
    """``part`` as runs that lie within an axis of ``size``, each with its place in ``part``."""
    runs = []
    for origin in range(part.start // size * size, part.stop, size):
        start, stop = max(part.start, origin), min(part.stop, origin + size)
        runs.append((slice(start - part.start, stop - part.start), slice(start - origin, stop - origin)))
    return runs
