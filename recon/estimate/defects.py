"""The tests for a sensor's defects in a blurred image: hot pixels, and a level at which it clips.

Light that passed through the PSF cannot be sharper than the PSF. Over a local background b, its second difference in
any direction is at most c·(y − b), where c is the largest such ratio of the PSF itself. A star obeys that however
bright it is. A hot pixel, a dead one and the track of a cosmic ray do not.
"""

import warnings
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

_DIRECTIONS = [(0, 1), (1, 0), (1, 1), (1, -1)]
#: Each test compares a pixel with the mean of these neighbours and their opposites.
_TESTS = [_DIRECTIONS, *([(step * i, step * j)] for step in (1, 2) for i, j in _DIRECTIONS)]
_SHARPEST = 0.85  # a PSF with a larger c is too like a spike in that direction
_CLEAR = 6.0  # standard deviations of the noise
_FAINTEST = 0.004  # of the range: a smaller spike does no harm
_MOST_SHARE = 0.02  # more of them are no accidents, but the picture
# So are far fewer, as a share and a count, if they spill this much light: stars, under a PSF that is too wide.
_CROWD, _SMALLEST_CROWD, _SPILL = 0.002, 30, 0.03
_MOST_CANDIDATES = 1 << 18
_FEWEST_CLIPPED, _MOST_CLIPPED = 8, 0.9  # pixels, and a share of them


def _curvature_limits(kernel: np.ndarray) -> np.ndarray:
    """c for each test, over the PSF's slices and channels, where it has more than a twentieth of its peak."""
    planes = np.pad(kernel.reshape(-1, *kernel.shape[-2:]), [(0, 0), (2, 2), (2, 2)])
    at, rows, columns = np.nonzero(planes > 0.05 * planes.max())
    means = [
        np.mean([planes[at, rows + s * i, columns + s * j] for i, j in test for s in (1, -1)], 0) for test in _TESTS
    ]
    return (1 - np.array(means) / planes[at, rows, columns]).max(1).clip(0)


def _candidates(planes: Tensor, least: float) -> Tensor:
    """The places, as three rows, of the pixels that stand out from their four neighbours."""
    padded = torch.nn.functional.pad(planes, (1, 1, 1, 1), mode="replicate")
    bend = (padded[:, 2:, 1:-1] + padded[:, :-2, 1:-1]).add_(padded[:, 1:-1, 2:]).add_(padded[:, 1:-1, :-2])
    bend = bend.sub_(planes, alpha=4).abs_()
    places = (bend > 4 * least).nonzero().T
    if places.shape[1] > _MOST_CANDIDATES:
        places = places[:, bend[tuple(places)].topk(_MOST_CANDIDATES).indices]
    return places


def hot_pixels(
    image: Tensor, kernels: list[np.ndarray], deviation: Callable[[Tensor], Tensor], least: float
) -> Tensor | None:
    """Where an image, (channel, *space) with a range of about one, is sharper than its PSFs allow. None if nowhere.

    ``deviation`` gives the noise's standard deviation at any brightness, and ``least`` is a typical one.
    """
    limits = np.max([_curvature_limits(kernel) for kernel in kernels], 0)
    width_of_psf = (
        max(int(np.ptp(at)) for kernel in kernels for at in np.nonzero(kernel > 0.05 * kernel.max())[-2:]) // 2 + 2
    )
    planes = image.reshape(-1, *image.shape[-2:])
    if limits.min() > _SHARPEST or min(planes.shape[1:]) < 5:
        return None
    places = _candidates(planes, 4 * max(least, _FAINTEST))
    if not places.shape[1]:
        return None
    rows, columns = (place[:, None] + torch.arange(-2, 3, device=image.device) for place in places[1:])
    height, width = planes.shape[1:]
    around = planes[
        places[0, :, None, None], rows.clamp(0, height - 1)[:, :, None], columns.clamp(0, width - 1)[:, None]
    ]
    inside = ((rows >= 0) & (rows < height))[:, :, None] & ((columns >= 0) & (columns < width))[:, None]
    margin = _CLEAR * np.maximum(deviation(around.flatten(1).amax(1).cpu()).numpy(), _FAINTEST)
    windows = around.where(inside, torch.nan).permute(1, 2, 0).contiguous().cpu().numpy()
    # The background lies past the PSF's own width.
    steps = torch.tensor([-width_of_psf, 0, width_of_psf], device=image.device)
    far = planes[
        places[0, :, None, None],
        (places[1, :, None] + steps).clamp(0, height - 1)[:, :, None],
        (places[2, :, None] + steps).clamp(0, width - 1)[:, None],
    ]
    low, high = (end.cpu().numpy() for end in torch.cat([around.flatten(1), far.flatten(1)], 1).aminmax(dim=1))
    own = windows[2, 2]
    hot = np.zeros(len(own), bool)
    for test, limit in zip(_TESTS, limits, strict=True):
        if limit <= _SHARPEST:
            # An edge or a star's flank is neither a peak nor a pit. Past the frame lies NaN, which passes no test.
            pairs = np.array([[windows[2 + s * i, 2 + s * j] for s in (1, -1)] for i, j in test])
            is_peak, is_pit = own > pairs.max(1).mean(0), own < pairs.min(1).mean(0)
            allowed = (1 + limit) / 2 * np.where(is_peak, own - low, high - own) + margin * (1 - limit) ** 0.5
            hot |= (is_peak | is_pit) & (abs(own - pairs.mean((0, 1))) > allowed)
    is_crowd = hot.sum() > max(_CROWD * image.numel(), _SMALLEST_CROWD) and _spill(windows[..., hot]) > _SPILL
    if too_many := is_crowd or hot.sum() > max(_MOST_SHARE * image.numel(), 1):
        warnings.warn(
            "many pixels are sharper than the PSF allows, too many to set aside as hot: "
            "check the PSF, or if they are defects, give a mask or noise='impulse' (--noise impulse)",
            stacklevel=2,
        )
    if too_many or not hot.any():
        return None
    found = torch.zeros_like(planes, dtype=torch.bool)
    found[tuple(places[:, torch.from_numpy(hot).to(places.device)])] = True
    return found.view(image.shape)


def _spill(windows: np.ndarray) -> float:
    """The usual share of a peak that its neighbours have along both axes, in windows of (5, 5, count).

    Optics spread light both ways. A defect does not, and the track of a cosmic ray only along itself.
    """
    windows = np.nan_to_num(windows)
    ground = np.median(np.r_[windows[[0, 4]].reshape(10, -1), windows[1:4, [0, 4]].reshape(6, -1)], 0)
    beside = np.minimum(windows[[1, 3], 2].mean(0), windows[2, [1, 3]].mean(0))
    return float(np.median((beside - ground) / np.maximum(abs(windows[2, 2] - ground), _FAINTEST)))


def pile_up(image: Tensor, observed: Tensor | None) -> float | None:
    """The greatest value of an image, if many more pixels have it than the next one below."""
    values = image if observed is None else image.where(observed, -torch.inf)
    top = values.max()
    at_top = values == top
    count = int(at_top.sum())
    if count < _FEWEST_CLIPPED or count > _MOST_CLIPPED * image.numel():
        return None
    below = values.masked_fill(at_top, -torch.inf)
    next_value = below.max()
    # A drawing has a top value too, but nothing leads up to it.
    near = next_value > top - 0.25 * (top - image.nan_to_num(torch.inf).min())
    return float(top) if near and count > 3 * int((below == next_value).sum()) else None
