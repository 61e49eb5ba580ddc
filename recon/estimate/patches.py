"""The quiet patches of an image, in which its noise shows.

White noise is independent from one DCT coefficient of a patch to the next, while a picture is not. So the patches are
chosen by how quiet their low frequencies are, and the noise is measured, without bias, in their high ones.
"""

import math

import numpy as np
import torch
from torch import Tensor

from recon.kernels.frame_basis import dct_matrix
from recon.operators import precision

_SIDE = 8
_MOST, FEWEST, _SHARE = 8000, 96, 0.08  # patches to look at, patches to keep at least, and the share to keep


def cut(planes: Tensor) -> Tensor:
    """About ``_MOST`` evenly spread patches of (planes, H, W), as (patches, h, w)."""
    planes = planes[:: max(1, len(planes) // 64)]
    stride = max(_SIDE // 2, math.ceil(math.sqrt(planes.numel() / _MOST)))
    tall, wide = (min(_SIDE, length) for length in planes.shape[1:])
    return planes.unfold(1, tall, stride).unfold(2, wide, stride).reshape(-1, tall, wide)


def energies(patches: Tensor) -> tuple[Tensor, Tensor]:
    """The mean square of each patch's low and high frequencies, the mean left out."""
    tall, wide = patches.shape[1:]
    basis = torch.from_numpy(np.kron(dct_matrix(tall), dct_matrix(wide))).to(patches)
    frequency = (np.add.outer(np.arange(tall) / tall, np.arange(wide) / wide)).ravel()
    high = frequency > frequency.max() / 2
    low = ~high & (frequency > 0)
    bands = torch.from_numpy(np.stack([band / max(band.sum(), 1) for band in (low, high)], 1)).to(patches)
    energy = precision.product(precision.product((patches - patches[:, :1, :1]).flatten(1), basis.T).square(), bands)
    return energy[:, 0], energy[:, 1]


def quietest(activity: Tensor) -> Tensor:
    count = max(min(FEWEST, (len(activity) + 1) // 2), round(_SHARE * len(activity)))
    return activity.argsort(stable=True)[:count]


def planes_of(image: Tensor) -> Tensor:
    return image.reshape(-1, *image.shape[-2:])


def product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A large matrix product on torch's threads. NumPy's own would go on spinning through the solve."""
    return precision.product(torch.from_numpy(first), torch.from_numpy(second.astype(first.dtype, copy=False))).numpy()


def all_within(marks: Tensor, height: int, width: int) -> Tensor:
    """For each rectangle of this size in the last two axes, whether all its pixels are marked."""
    for axis, side in ((-2, height), (-1, width)):
        covered = 1
        while step := min(covered, side - covered):
            length = marks.shape[axis] - step
            marks, covered = marks.narrow(axis, 0, length) & marks.narrow(axis, step, length), covered + step
    return marks
