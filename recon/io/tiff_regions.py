"""Read part of a TIFF series, decoding only the strips or tiles that it touches."""

import math
from collections import OrderedDict
from itertools import product
from typing import Any

import numpy as np

from recon.io.image import Region, region_shape

# Neighbouring regions share every strip, and decoding those again would make the cost of a pixel grow with the width.
_CACHE_BYTES = 1 << 28


class Planes:
    """A series as an array of (plane, row, column, sample), where planes run over pages, separate samples and depth."""

    def __init__(self, series: Any) -> None:
        self.series = series
        self.page = page = series.keyframe
        self.separate, self.depth, self.height, self.width, self.samples = page.shaped
        self.dtype = np.dtype(series.dtype)
        self.offset = series.dataoffset
        if page.is_tiled:
            self.segment = (page.tiledepth, page.tilelength, page.tilewidth)
        else:
            self.segment = (1, min(page.rowsperstrip, self.height) or self.height, self.width)
        self.segment_bytes = math.prod(self.segment) * self.samples * self.dtype.itemsize
        self.raw = self.offset is not None or page.is_final
        self._cache: OrderedDict[tuple[int, int], np.ndarray] = OrderedDict()

    @property
    def overhead(self) -> int:
        return 0 if self.raw else 2 * self.segment_bytes

    def check_complete(self) -> None:
        """Refuse a series whose pixels are not all in the file, where tifffile would fill in zeros."""
        if self.offset is not None:
            complete = self.offset + self.series.nbytes <= self.page.parent.filehandle.size
        else:
            needed = self.separate * math.prod(self._grid())
            complete = len(self.series) * math.prod(self.page.shaped) == self.series.size and all(
                page is not None
                and min(len(page.dataoffsets), len(page.databytecounts)) >= needed
                and max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=False)))
                <= page.parent.filehandle.size
                for page in self.series
            )
        if not complete:
            raise ValueError("the file is truncated or damaged: some of the pixels that its header lists are missing")

    def read(self, planes: np.ndarray, rows: slice, columns: slice) -> np.ndarray:
        out = np.empty((planes.size, *region_shape((rows, columns)), self.samples), self.dtype)
        handles = set()
        try:
            for target, plane in zip(out, planes.ravel().tolist(), strict=True):
                number, within = divmod(plane, self.separate * self.depth)
                if self.offset is not None:
                    target[...] = self._map(self.page, self.offset, plane)[rows, columns]
                elif (page := self.series[number]).is_contiguous and self.raw:
                    target[...] = self._map(page, page.dataoffsets[0], within)[rows, columns]
                else:
                    handles.add(page.parent.filehandle)
                    self._decode_into(target, page, number, within, (rows, columns))
        finally:
            for handle in handles:
                handle.close()
        return out

    def _grid(self) -> tuple[int, ...]:
        sizes = (self.depth, self.height, self.width)
        return tuple(-(-size // step) for size, step in zip(sizes, self.segment, strict=True))

    def _map(self, page: Any, offset: int, plane: int) -> np.ndarray:
        shape = (self.height, self.width, self.samples)
        dtype = self.dtype.newbyteorder(page.parent.byteorder)
        return np.memmap(
            page.parent.filehandle.path, dtype, "r", offset + plane * math.prod(shape) * dtype.itemsize, shape
        )

    def _decode_into(self, target: np.ndarray, page: Any, number: int, within: int, region: Region) -> None:
        sample, z = divmod(within, self.depth)
        (deep, tall, wide), (rows, columns) = self.segment, region
        layers, down, across = self._grid()
        for row, column in product(
            range(rows.start // tall, -(-rows.stop // tall)), range(columns.start // wide, -(-columns.stop // wide))
        ):
            index = ((sample * layers + z // deep) * down + row) * across + column
            top, bottom = max(rows.start, row * tall), min(rows.stop, (row + 1) * tall)
            left, right = max(columns.start, column * wide), min(columns.stop, (column + 1) * wide)
            segment = self._segment(page, number, index)[z % deep]
            target[top - rows.start : bottom - rows.start, left - columns.start : right - columns.start] = segment[
                top - row * tall : bottom - row * tall, left - column * wide : right - column * wide
            ]

    def _segment(self, page: Any, number: int, index: int) -> np.ndarray:
        key = (number, index)
        if key in self._cache:
            self._cache.move_to_end(key)
            return self._cache[key]
        if not page.databytecounts[index]:  # a sparse file leaves out its empty tiles
            return np.broadcast_to(self.dtype.type(self.page.nodata), (*self.segment, self.samples))
        handle = page.parent.filehandle
        handle.open()
        handle.seek(page.dataoffsets[index])
        data = handle.read(page.databytecounts[index])
        segment = self.page.decode(data, index, jpegtables=page.jpegtables, jpegheader=self.page.jpegheader)[0]
        while self._cache and (len(self._cache) + 1) * self.segment_bytes > _CACHE_BYTES:
            self._cache.popitem(last=False)
        self._cache[key] = segment
        return segment
