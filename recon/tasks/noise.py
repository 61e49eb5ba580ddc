"""Estimate the noise level of one image, (channel, *space), from the image alone.

White noise is independent from one DCT coefficient of a patch to the next, while a picture is not. So the patches are
chosen by how quiet their low frequencies are, and the noise is measured, without bias, in their high ones.
"""

import math

import numpy as np
import torch
from torch import Tensor

from recon.kernels.frame_basis import dct_matrix

_SIDE = 8
_MOST, _FEWEST, _SHARE = 8000, 96, 0.08  # patches to look at, patches to keep at least, and the share to keep
_QUARTILE = 0.3186  # the lower quartile of |n| for a standard normal n


def _patches(planes: Tensor) -> Tensor:
    """About ``_MOST`` evenly spread patches of (planes, H, W), as (patches, h, w)."""
    planes = planes[:: max(1, len(planes) // 64)]
    stride = max(_SIDE // 2, math.ceil(math.sqrt(planes.numel() / _MOST)))
    tall, wide = (min(_SIDE, length) for length in planes.shape[1:])
    return planes.unfold(1, tall, stride).unfold(2, wide, stride).reshape(-1, tall, wide)


def _energies(patches: Tensor) -> tuple[Tensor, Tensor]:
    """The mean square of each patch's low and high frequencies, the mean left out."""
    tall, wide = patches.shape[1:]
    basis = torch.from_numpy(np.kron(dct_matrix(tall), dct_matrix(wide))).to(patches)
    frequency = (np.add.outer(np.arange(tall) / tall, np.arange(wide) / wide)).ravel()
    high = frequency > frequency.max() / 2
    low = ~high & (frequency > 0)
    bands = torch.from_numpy(np.stack([band / max(band.sum(), 1) for band in (low, high)], 1)).to(patches)
    energy = ((patches - patches[:, :1, :1]).flatten(1) @ basis.T).square() @ bands
    return energy[:, 0], energy[:, 1]


def _quietest(activity: Tensor) -> Tensor:
    count = max(min(_FEWEST, (len(activity) + 1) // 2), round(_SHARE * len(activity)))
    return activity.argsort(stable=True)[:count]


def _planes(image: Tensor) -> Tensor:
    return image.reshape(-1, *image.shape[-2:])


def gaussian_sigma(image: Tensor, observed: Tensor | None = None) -> float:
    """The standard deviation of white noise. Of colour, the luminance is measured: JPEG smooths the rest."""
    known = image if observed is None else image[observed]
    extreme = ((image == known.min()) | (image == known.max())).any(0)
    luminance = _planes(image.sum(0) / math.sqrt(len(image)))
    patches, clipped = _patches(luminance), _patches(_planes(extreme)).flatten(1).sum(1) > 1
    if observed is not None:
        whole = _patches(_planes(observed.all(0))).flatten(1).all(1)
        if whole.sum() < _FEWEST // 4:
            return _sigma_of_scattered(_planes(image), _planes(observed))
        patches, clipped = patches[whole], clipped[whole]
    # Padding, saturation and flat drawings hold no noise, and say nothing of the noise elsewhere.
    ties = (patches.flatten(1).diff() == 0).float().mean(1) > 0.6
    for usable in (~ties & ~clipped, ~ties):
        if usable.sum() > 0.05 * len(patches):
            low, high = _energies(patches[usable])
            return math.sqrt(high[_quietest(low)].mean())
    return 0.0


def _sigma_of_scattered(planes: Tensor, observed: Tensor) -> float:
    """With no whole patch: the lower quartile of the second differences of observed neighbours."""
    bends = [
        planes.diff(2, axis)[observed.unfold(axis, 3, 1).all(-1)].abs() for axis in (1, 2) if planes.shape[axis] > 2
    ]
    if sum(map(len, bends)) < _FEWEST // 4:
        return 0.0
    sizes = torch.cat(bends)
    return float(sizes.kthvalue(len(sizes) // 4).values) / (_QUARTILE * math.sqrt(6))


def poisson_gain(image: Tensor, observed: Tensor | None = None) -> float:
    """The ratio of variance to mean."""
    if observed is not None:
        return gaussian_sigma(2 * image.sqrt(), observed) ** 2  # the root has a variance of gain/4 at any mean
    patches = _patches(_planes(image))
    mean = patches.mean((1, 2))
    lit = (mean > 0) & ((patches == image.max()).flatten(1).float().mean(1) < 0.1)
    if not lit.any():
        return 0.0
    mean, (low, high) = mean[lit], _energies(patches[lit])
    quiet = _quietest(low / mean)
    return float(high[quiet].sum() / mean[quiet].sum())


def median_filtered(images: Tensor) -> Tensor:
    """The median of each 3×3 neighbourhood in the last two axes."""
    padded = torch.nn.functional.pad(_planes(images), (1, 1, 1, 1), mode="replicate")
    return padded.unfold(1, 3, 1).unfold(2, 3, 1).flatten(3).median(3).values.view(images.shape)


def impulse_share(image: Tensor, observed: Tensor | None = None) -> float:
    """The share of values that lie more than a tenth of the range from their neighbours' median."""
    far = (image - median_filtered(median_filtered(image))).abs() > 0.1 * (image.max() - image.min())
    return float((far if observed is None else far[observed]).float().mean())


def intensity(image: Tensor, observed: Tensor | None = None) -> float:
    """The mean intensity that a photon comes from, which a black surround does not lower. Neighbours' noise cancels."""
    mean = float((image if observed is None else image[observed]).mean())
    flat = image.flatten()
    return max(mean, float((flat[1:] * flat[:-1]).mean() / flat.mean())) if mean > 0 and len(flat) > 1 else mean


def noise_level(image: Tensor, noise: str, observed: Tensor | None = None) -> float:
    """What the tasks call ``sigma``, for an image whose values are of order one."""
    if noise == "poisson":
        return math.sqrt(poisson_gain(image, observed) * intensity(image, observed))
    return (gaussian_sigma if noise == "gaussian" else impulse_share)(image, observed)
