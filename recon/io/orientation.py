"""The eight orientations of EXIF and TIFF."""

from dataclasses import replace

import numpy as np

from recon.io.image import Region, Source

TAG = 274

# Whether to reverse the stored rows, reverse the stored columns, and then swap the two.
_STEPS = {
    2: (False, True, False),
    3: (True, True, False),
    4: (True, False, False),
    5: (False, False, True),
    6: (True, False, True),
    7: (True, True, True),
    8: (False, True, True),
}


def upright(source: Source, orientation: int | None) -> Source:
    """``source`` turned the way a viewer would show it."""
    if orientation not in _STEPS:
        return source
    *flips, swap = _STEPS[orientation]
    header = source.header
    y = header.layout.index("Y")
    flipped = tuple(y + offset for offset, flip in enumerate(flips) if flip)

    def turn(array: np.ndarray) -> np.ndarray:
        array = np.flip(array, flipped)
        return array.swapaxes(y, y + 1) if swap else array

    def samples(region: Region) -> np.ndarray:
        stored = list(region)
        if swap:
            stored[y], stored[y + 1] = stored[y + 1], stored[y]
        for axis in flipped:
            stored[axis] = slice(header.extent[axis] - stored[axis].stop, header.extent[axis] - stored[axis].start)
        return turn(source.samples(tuple(stored)))

    names = {"X": "Y", "Y": "X"} if swap else {}
    turned = replace(
        header,
        pixels=turn(header.pixels),
        alpha=None if header.alpha is None else turn(header.alpha),
        pixel_size={names.get(axis, axis): size for axis, size in header.pixel_size.items()},
    )
    return replace(source, header=turned, samples=samples)
