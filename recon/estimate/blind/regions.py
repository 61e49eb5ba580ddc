"""The parts of a large picture from which its blur is estimated."""

import itertools
from collections.abc import Callable

import numpy as np
from scipy import ndimage

Window = tuple[slice, slice]
#: Gives a window of the picture as (channel, Y, X), with NaN at missing pixels.
Reader = Callable[[Window], np.ndarray]

_SIDE, _KERNELS_A_SIDE = 384, 3
_REGIONS, _MOST_CELLS = 4, 10  # that are used, and that are looked at along an axis
_BIN = 4  # pixels that are averaged, so that noise does not pass for structure


def best_regions(read: Reader, size: tuple[int, ...], widest: int) -> np.ndarray:
    """(region, channel, Y, X): the whole of a small picture, or the cells of a large one with the best edges."""
    side = max(_SIDE, _KERNELS_A_SIDE * widest)
    if size[0] * size[1] <= _REGIONS * side**2:
        return read((slice(0, size[0]), slice(0, size[1])))[None]
    cells = itertools.product(*(_spans(length, side) for length in size))
    ranked = sorted(((_worth(read(cell)), cell) for cell in cells), key=lambda pair: -pair[0])  # type: ignore[arg-type]
    return np.stack([read(cell) for worth, cell in ranked[:_REGIONS] if worth >= 0.05 * ranked[0][0]])  # type: ignore[arg-type]


def _spans(length: int, side: int) -> list[slice]:
    count = max(round(length / side), 1)
    side = length // count
    starts = np.linspace(0, length - side, min(count, _MOST_CELLS)).astype(int)
    return [slice(start, start + side) for start in starts.tolist()]


def _worth(cell: np.ndarray) -> float:
    """The power of the edges in their weakest direction, since an edge shows only the blur across it."""
    rows, columns = (length // _BIN for length in cell.shape[1:])
    if min(rows, columns) < 2:
        return 0.0
    cell = cell[:, : rows * _BIN, : columns * _BIN].astype(np.float64)
    top = cell == np.nanmax(cell, initial=-np.inf)  # clipped highlights have the strongest edges, and the least true
    small = np.where(top, np.nan, cell).mean(0).reshape(rows, _BIN, columns, _BIN).mean((1, 3))
    small[ndimage.maximum_filter(np.isnan(small), 5)] = np.nan
    return directional_powers(small)[0]


def directional_powers(images: np.ndarray) -> tuple[float, float]:
    """The mean square slope in the weakest and in the strongest direction. NaN counts as flat."""
    slopes = np.nan_to_num(np.stack(np.gradient(images, axis=(-2, -1))).reshape(2, -1))
    weakest, strongest = np.linalg.eigvalsh(np.einsum("in,jn->ij", slopes, slopes) / slopes.shape[1]).clip(0)
    return float(weakest), float(strongest)
