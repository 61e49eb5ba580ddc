"""What a measured sinogram has that a Radon transform of the scene has not: a wider object, and bad detectors."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from recon.estimate.capture import filled
from recon.estimate.indirect import STEPS, drawn, least_squares
from recon.estimate.levels import gaussian_sigma
from recon.operators import Identity, LinearMap, Radon
from recon.operators.centre import is_lit

_BETTER = 0.85  # a grid is taken if its residual is at most this share of that of the last one
_GRIDS = (0, 1.2, 1.45, 1.75, 2.1, 2.5)  # that are tried: the given one, and so many times the detector's width
_FEWEST = 12  # views and detectors, to tell offsets by
_CLEAR, _MOST_DEAD = 6.0, 0.05  # standard deviations of the noise, and the share of the readings
_NOTICED, _OUTLIER = 1.7, 4.0  # in standard deviations of what else is in the mean over the views


@torch.no_grad()
def dead_readings(y: Tensor) -> Tensor | None:
    """Those of (..., views, detectors) that have dropped to nearly nothing, or leapt by half the range. None for none.

    Each is set against its neighbours. A thin, dense part of the object leaps too, but does so in both of the views
    beside this one, within the distance that it can have moved.
    """
    if min(y.shape[-2:]) < _FEWEST:
        return None
    planes = y.reshape(-1, 1, *y.shape[-2:])
    around = functional.pad(planes, (2, 2, 1, 1), "replicate").unfold(2, 3, 1).unfold(3, 5, 1)
    along, across = (part.median(-1).values.view(y.shape) for part in (around[..., 1, :], around.flatten(-2)))
    reach = math.ceil(math.pi * y.shape[-1] / y.shape[-2])
    beside = functional.pad(functional.max_pool2d(planes, (1, 2 * reach + 1), 1, (0, reach)), (0, 0, 1, 1), "reflect")
    beside = torch.minimum(beside[..., :-2, :], beside[..., 2:, :]).view(y.shape)
    low, high = torch.minimum(along, across), torch.maximum(along, across)
    noise = (y - across).abs().flatten(-2).median(-1).values[..., None, None] / 0.6745
    top = across.amax((-2, -1), keepdim=True)
    has_dropped = (y < low / 4) & (low - y > _CLEAR * noise) & (low > top / 20)
    has_leapt = (y - high > top / 2 + _CLEAR * noise) & (top > 0) & (beside - high < (y - high) / 4)
    dead = has_dropped | has_leapt
    return dead if 0 < dead.float().mean() < _MOST_DEAD else None


@torch.no_grad()
def margins(radon: Radon, y: Tensor, weights: LinearMap | None) -> tuple[int, int]:
    """The rows and the columns to add on each side of the scene for the object to fit, which mostly are none."""
    lengths = radon(y.new_ones(radon.shape))
    edge = lengths < 0.1 * lengths.max()  # rays that miss the grid or graze it
    edge[:, [0, -1]] = True
    if not is_lit(y[..., edge].topk(max(int(edge.sum()) // 8, 1)).values.mean(), y.max()):
        return 0, 0
    # What lies outside the detector's circle is barely determined, so the least grid that fits the data is the best.
    reach = min(max(radon.centre, radon.detectors - radon.centre), math.hypot(*radon.shape) / 2)
    weights, found, least = weights or Identity(), (0, 0), math.inf
    planes = weights(y).reshape(1, -1, *y.shape[-2:])
    noise = gaussian_sigma(planes, None if planes.all() else planes != 0)
    white = drawn(torch.randn, y.shape, y) * (y != 0)
    for factor in _GRIDS:
        rows, columns = (max(math.ceil(factor * reach - length / 2), 0) for length in radon.shape)
        if least > noise and (not factor or (rows, columns) != found):
            # Beside what is left of white noise, since more pixels fit more of any noise.
            both = least_squares(weights @ radon.grown(rows, columns), weights(y), 3 * STEPS, white)[1]
            left = float(both[: len(y)].norm() / both[len(y) :].norm())
            if left > _BETTER * least:
                break
            found, least = (rows, columns), left
    return found


@torch.no_grad()
def trust_in_means(y: Tensor, centre: float, observed: Tensor | None) -> Tensor | None:
    """For each detector of (..., views, detectors), the factor that whitens its mean over the views. None for ones.

    An offset of standard deviation τ adds τ² to the σ²/views of that mean. Unlike the object's fine detail, it is the
    same in the first and the second half of the views. τ is read from that: as one level for all detectors, and as its
    own for an outlier.
    """
    from scipy import ndimage  # slow to import

    if min(y.shape[-2:]) < _FEWEST:
        return None
    y = y if observed is None else filled(y, observed)
    noise = gaussian_sigma((y - y.mean(-2, keepdim=True)).reshape(1, -1, *y.shape[-2:])) ** 2 / y.shape[-2]
    first, second = halves = [half.mean(-2, keepdim=True).cpu().double().numpy() for half in y.tensor_split(2, -2)]
    both, clutter = (_white_variance(part / 2) for part in (first + second, first - second))
    usual = np.where(both > _NOTICED**2 * np.maximum(clutter, noise), both, noise)
    one, other = (half - ndimage.median_filter(half, (1,) * (y.ndim - 1) + (5,), mode="nearest") for half in halves)
    own = np.where(abs(one - other) < abs(one + other) / 3, one * other, 0)
    # What is round about the axis shows on both sides of it.
    opposite = np.rint(2 * centre - np.arange(y.shape[-1])).astype(int).clip(0, y.shape[-1] - 1)
    own = np.where(own > 4 * ndimage.maximum_filter1d(own, 3)[..., opposite], own, 0)
    variances = np.where(own > _OUTLIER**2 * np.maximum(both, noise), own, usual)
    return torch.from_numpy(np.sqrt(noise / variances)).to(y) if noise and (variances > noise).any() else None


def _white_variance(profile: np.ndarray) -> np.ndarray:
    """From the median of its fourth differences, which a smooth profile does not reach."""
    return (np.median(abs(np.diff(profile, 4)), -1, keepdims=True) / 0.6745) ** 2 / 70
