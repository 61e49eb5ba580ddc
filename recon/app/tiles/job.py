"""What a process needs in order to work on a tiled image."""

import threading
import uuid
import warnings
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from recon.app.restoration import Restoration
from recon.io.image import Image, Region, Source, Window, gather, split
from recon.io.read import open_image

_reading = threading.Lock()  # the threads of a worker share one open file


@dataclass(frozen=True)
class TileJob:
    """Small enough to send with every task: workers open the files themselves."""

    source: Path
    target: Path
    restoration: Restoration
    layout: str | None
    as_float: bool
    series: int = 0
    run: str = field(default_factory=lambda: uuid.uuid4().hex)  # a lasting worker must not reuse another run's pixels

    @property
    def header(self) -> Image:
        with _reading:
            return _open(self.source, self.layout, self.series, self.run).header

    def read(self, region: Region) -> Image:
        """The region in floats, with NaN where a mask says that they are missing."""
        image, values = self.read_window([[part] for part in region])
        return replace(image, pixels=values, alpha=None, bits=None)

    def read_window(self, window: Window) -> tuple[Image, np.ndarray]:
        """The window as it is stored, and its values for the task."""
        with _reading:
            source = _open(self.source, self.layout, self.series, self.run)
            image = split(source.header, gather(source.samples, window))
            return image, self.restoration.values(image, source.header, window)


def close_input() -> None:
    _open.cache_clear()


@lru_cache(maxsize=1)
def _open(path: Path, layout: str | None, series: int, run: str) -> Source:
    if not path.exists():
        raise FileNotFoundError(f"a worker cannot see {path}; every worker needs the files under the same paths")
    with warnings.catch_warnings(action="ignore"):  # the coordinator has checked the header and given its notices
        return open_image(path, layout, 2**63, series)
