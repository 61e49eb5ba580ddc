"""Where the tiles lie, and how much context each one needs."""

import math
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

from recon.app.restoration import Restoration
from recon.io.image import Image, Region, Window, spatial_axes, spatial_shape
from recon.io.limits import gigabytes

Index = tuple[int, ...]

# The side of a tile that is chosen automatically. Larger ones waste less on halos but run slower out of cache.
_SIDES = {2: 1024, 3: 128}
_SMALLEST_SIDE = 16
_LARGEST_STRETCH = 4.0


@dataclass(frozen=True)
class Grid:
    """Each tuple has an entry for every axis but colour; axes that are restored apart have tiles of one."""

    extent: Index
    core: Index
    halo: Index
    step: int = 1  # windows start and end at multiples of this
    wraps: bool = False  # whether the model joins opposite edges

    @property
    def counts(self) -> Index:
        return tuple(-(-size // side) for size, side in zip(self.extent, self.core, strict=True))

    def __len__(self) -> int:
        return math.prod(self.counts)

    def __iter__(self) -> Iterator[Index]:
        return product(*map(range, self.counts))

    def region(self, index: Index) -> Region:
        """The pixels that a tile contributes to the output."""
        return tuple(
            slice(i * side, min((i + 1) * side, size))
            for i, side, size in zip(index, self.core, self.extent, strict=True)
        )

    def window(self, index: Index) -> tuple[Window, Region]:
        return self.around(self.region(index))

    def around(self, region: Region) -> tuple[Window, Region]:
        """The pixels that a tile is solved on, and where its own lie among them.

        If the model joins opposite edges, a tile at one edge also gets a strip from the other. The window is then
        the image with its middle cut out, so that both edges stay edges.
        """
        window, own = [], []
        for part, halo, size in zip(region, self.halo, self.extent, strict=True):
            runs = [part]
            if halo:
                runs = [self._aligned(part.start - halo, part.stop + halo, size)]
                if self.wraps and part.start < halo:
                    runs = [runs[0], self._aligned(size - halo, size, size)]
                elif self.wraps and part.stop + halo > size:
                    runs = [self._aligned(0, halo, size), runs[0]]
                if len(runs) == 2 and runs[0].stop >= runs[1].start:
                    runs = [slice(0, size)]
            cut = runs[0].start if part.start < runs[0].stop else runs[1].start - runs[0].stop
            window.append(runs)
            own.append(slice(part.start - cut, part.stop - cut))
        return window, tuple(own)

    def _aligned(self, start: int, stop: int, size: int) -> slice:
        return slice(max(start // self.step * self.step, 0), min(-(-stop // self.step) * self.step, size))

    def box(self, window: Window, axes: Sequence[int]) -> tuple[float, ...]:
        """Where a window starts and ends along these axes, as shares of the image."""
        return tuple(end / self.extent[i] for i in axes for end in (window[i][0].start, window[i][-1].stop))

    def enlarged(self, zoom: Index) -> "Grid":
        """The same tiles in the pixels of a result with ``zoom`` for each of the input's."""
        extent, core, halo = (tuple(map(operator.mul, sizes, zoom)) for sizes in (self.extent, self.core, self.halo))
        return Grid(extent, core, halo, self.step, self.wraps)

    def touching(self, region: Region) -> Iterator[Index]:
        return product(
            *(range(part.start // side, -(-part.stop // side)) for part, side in zip(region, self.core, strict=True))
        )


def make_grid(
    header: Image, restoration: Restoration, side: int | None, halo: int | None, budget: int, stretch: float = 1.0
) -> Grid:
    """Tiles of ``side``, or else the largest useful ones that fit in ``budget`` bytes.

    ``stretch`` is how much heavier the weight is than the usual one: a heavier prior needs a wider halo.
    """
    shape, axes = spatial_shape(header), spatial_axes(header)
    halos = _halos(restoration, len(shape), stretch) if halo is None else (halo,) * len(shape)

    def needed(side: int) -> int:
        return restoration.bytes_needed(
            header, tuple(min(side + 2 * h, size) for h, size in zip(halos, shape, strict=True))
        )

    if side is None:
        # A long series may not fit although each plane does, and then needs no halo.
        side = max(shape) if needed(max(shape)) <= budget // 2 else _SIDES[len(shape)]
        while needed(side) > budget and side >= 2 * _SMALLEST_SIDE:
            side //= 2
    if needed(side) > budget:
        raise ValueError(
            f"a tile of {side} pixels a side with a halo of {max(halos)} needs about {gigabytes(needed(side))} of "
            f"memory, over the {gigabytes(budget)} allowed; lower --tile or --halo, or raise --memory"
        )
    every, footprints = range(len(header.extent)), restoration.footprints(len(shape))
    return Grid(
        header.extent,
        tuple(min(side, header.extent[axis]) if axis in axes else 1 for axis in every),
        tuple(halos[axes.index(axis)] if axis in axes else 0 for axis in every),
        step=math.lcm(*(footprint.period for footprint in footprints)),
        wraps=restoration.imaging.wraps(restoration.given) or any(footprint.wraps for footprint in footprints),
    )


def tiles_fit(header: Image, restoration: Restoration, halo: int | None, budget: int) -> bool:
    try:
        make_grid(header, restoration, None, halo, budget)
    except ValueError:
        return False
    return True


def window_bytes(header: Image, restoration: Restoration, grid: Grid) -> int:
    """The memory that the solve of the largest tile takes."""
    sides = (min(grid.core[axis] + 2 * grid.halo[axis], grid.extent[axis]) for axis in spatial_axes(header))
    return restoration.bytes_needed(header, tuple(sides))


def _halos(restoration: Restoration, ndim: int, stretch: float) -> Index:
    halo = max(footprint.halo for footprint in restoration.footprints(ndim)) * min(max(stretch, 1), _LARGEST_STRETCH)
    return tuple(math.ceil(halo) + more for more in restoration.imaging.halo(restoration.given, ndim))
