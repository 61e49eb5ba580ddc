"""A fixed, even sample of an image's patches, as their energy at each DCT frequency of each decorrelated channel."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

from recon.estimate.patches import product
from recon.kernels.frame_basis import dct_matrix

_GOLDEN = 0.6180339887498949


@dataclass(frozen=True)
class Survey:
    """Arrays have a row for each patch, from the darkest to the brightest."""

    #: The slice, the row and the column of each patch's corner, as three rows.
    places: np.ndarray
    #: The mean over the patch and its channels.
    brightness: np.ndarray
    #: The squared coefficients, (patches, channels, side²). That of the mean is zero.
    energy: np.ndarray
    #: Whether some values sit at the least of the image, where clipping may have taken their noise.
    floored: np.ndarray
    #: Whether values pile up at the greatest.
    saturates: bool
    #: How many patches count as one independent sample.
    overlap: float

    def __len__(self) -> int:
        return len(self.brightness)


@dataclass(frozen=True)
class Planes:
    """An image as (channel, slice, row, column), with its least and greatest value and the pixels to leave out."""

    values: Tensor
    low: float
    high: float
    missing: Tensor | None = None

    @classmethod
    def of(cls, image: Tensor, observed: Tensor | None) -> Planes:
        values = image if image.ndim == 4 else image[:, None]
        missing = None if observed is None else ~observed.all(0).view(1, *values.shape[1:])
        low, high = map(float, values.aminmax())
        return cls(values, low, high, missing)


def gather(values: Tensor, places: np.ndarray, side: int) -> np.ndarray:
    """The patches at ``places`` as (patches, channels, side²), on the host."""
    if type(values) is Tensor and values.device.type == "cpu":
        windows = np.lib.stride_tricks.sliding_window_view(values.numpy(), (side, side), (2, 3))
        patches = np.moveaxis(windows, 0, 3)[tuple(places)]
    else:
        index = tuple(torch.from_numpy(places).to(values.device))
        patches = values.unfold(2, side, 1).unfold(3, side, 1).movedim(0, 3)[index].cpu().numpy()
    return patches.reshape(places.shape[1], len(values), side * side)


@cache
def _basis(side: int) -> np.ndarray:
    return np.kron(dct_matrix(side), dct_matrix(side)).T.astype(np.float32)


def transformed(patches: np.ndarray) -> np.ndarray:
    """The DCT within each patch and across its channels, without the patch's mean."""
    count, channels, size = patches.shape
    centred = (patches - patches[..., :1]).astype(np.float32, copy=False)
    if channels > 1:
        centred = np.matmul(dct_matrix(channels).astype(np.float32), centred)
    coefficients = product(centred.reshape(-1, size), _basis(round(size**0.5))).reshape(count, channels, size)
    coefficients[..., 0] = 0
    return coefficients


def survey(planes: Planes, side: int, most: int) -> Survey:
    """Up to ``most`` patches on a golden-ratio lattice, which keeps in step with no mosaic and no JPEG block.

    Left out are those with missing pixels, and those that padding, drawing or saturation has left without noise.
    """
    slices, rows, columns = planes.values.shape[1:]
    rows, columns = max(rows - side + 1, 0), max(columns - side + 1, 0)
    index = np.arange(min(most, slices * rows * columns // (side - 2)))
    lines = ((index + 0.5) * (slices * rows / max(len(index), 1))).astype(int)
    places = np.stack([lines // max(rows, 1), lines % max(rows, 1), (index * _GOLDEN % 1 * columns).astype(int)])
    patches = gather(planes.values, places, side)
    flat, ones = patches.reshape(len(patches), -1), np.ones((len(planes.values) * side**2, 1), np.float32)

    def share(marks: np.ndarray) -> np.ndarray:
        return product(marks.astype(np.float32), ones)[:, 0] / len(ones)

    brightness = product(flat, ones)[:, 0].astype(np.float32) / len(ones)
    capped = share(flat == planes.high) > 0.03
    usable = (share(flat == flat[:, :1]) < 0.97) & ~capped
    if planes.missing is not None:
        usable &= ~gather(planes.missing, places, side).any((1, 2))
    order = np.flatnonzero(usable)
    order = order[brightness[order].argsort()]
    overlap = 1 + 0.5 * len(index) * side**2 / planes.values[0].numel()
    floored = share(flat == planes.low) > 0.03
    energy = np.square(transformed(patches.take(order, 0)))
    return Survey(places[:, order], brightness[order], energy, floored[order], capped.mean() > 0.002, overlap)


def coarse_variance(planes: Planes, found: Survey) -> np.ndarray:
    """How much the means of the 3×3 patches of 8×8 around each one differ, on the scale of a squared coefficient.

    A picture shows most at this size, and noise here is nearly independent of that within the patch.
    """
    pool = torch.nn.functional.avg_pool2d
    means = pool(pool(planes.values.sum(0), 4), 2, 1).cpu().numpy()
    slices, rows, columns = found.places
    rows, columns = (
        ((place + 2) // 4 + np.array([[-2], [0], [2]])).clip(0, length - 1)
        for place, length in zip((rows, columns), means.shape[1:], strict=True)
    )
    return means[slices, rows[:, None], columns].reshape(9, -1).var(0, ddof=1) * (64 / len(planes.values))
