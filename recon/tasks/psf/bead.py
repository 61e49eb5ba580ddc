"""Turn a picture of a bead into a PSF."""

import math
import warnings
from typing import Any

import numpy as np

from recon.operators.constants import finite_tensor
from recon.tasks.psf.background import Background, box_sum, darkest_plane, in_plane, is_mirrored, measure_background
from recon.tasks.psf.floor import above_floor, levelled, without_hot_pixels
from recon.tasks.psf.placement import moments, own_centre, wrapped_axes
from recon.tasks.psf.sizes import MAX_TAPS, centred, cropped, support

_DETECTED = 7  # standard deviations
_NO_BEAD = "found no bead in the PSF's picture"


def prepare(bead: Any) -> np.ndarray:
    """A PSF from a 2-D or 3-D picture of one small bright bead or star: float64, of odd sizes, summing to one.

    The background, hot pixels and the noise floor go. The bead is centred to the nearest pixel, also from the corner
    where FFT code has it, and the dark margin is cropped. A PSF with no background and no noise keeps its values.
    """
    values = _checked(bead)
    picture = values[support(values)]
    if (background := measure_background(picture)) is None:
        return _from_clean(values)
    if background.noise and (flatter := levelled(picture, background.noise)) is not picture:
        background = measure_background(flatter) or background
        light = flatter - background.level
    else:
        light = picture - background.level
    light = without_hot_pixels(light, background.noise)
    if (top := light[picture == picture.max()]).size > 4 and np.median(top) > 100 * background.noise > 0:
        warnings.warn("the bead is saturated, so the PSF is too wide; take it with less exposure", stacklevel=2)
    return _from_measured(light, background)


def _checked(bead: Any) -> np.ndarray:
    shape = tuple(np.shape(bead))
    if len(shape) not in (2, 3):
        raise ValueError(f"a bead's picture is a grey array with the axes YX or ZYX, but this has the shape {shape}")
    if math.prod(shape) > MAX_TAPS:
        raise ValueError(f"the bead's picture has the shape {shape}, over {MAX_TAPS} values; crop it around one bead")
    values = finite_tensor(bead, "the bead's picture").detach().cpu().double().numpy()
    if values.min() == values.max() and not math.isclose(values.sum(), 1, rel_tol=0.01):
        raise ValueError(f"{_NO_BEAD}: every value is {values.max():g}. A box blur needs no preparing")
    return values / abs(values).max()


def _from_clean(values: np.ndarray) -> np.ndarray:
    if values.sum() <= 1e-6 * abs(values).sum():
        raise ValueError(f"{_NO_BEAD}: it has no positive sum, and a bead is brighter than its background")
    values = np.fft.fftshift(values, axes) if (axes := wrapped_axes(values)) else values
    if not is_mirrored(values):
        _check_margin(values)
    return cropped(centred(values, own_centre(values).tolist()), 1e-7)


def _from_measured(light: np.ndarray, background: Background) -> np.ndarray:
    from scipy import ndimage

    smooth = _smoothed(light)
    error = background.grain / 3
    if smooth.max() <= _DETECTED * error + 1e-9:
        raise ValueError(f"{_NO_BEAD}: nothing wider than a hot pixel stands out of the noise")
    if axes := wrapped_axes(np.maximum(smooth - 4 * error, 0)):
        light = np.fft.fftshift(light, axes)
        smooth = _smoothed(light)

    _check_margin(light)
    own, others = _beads(smooth, error)
    core = np.where(own, light if light.max() > 50 * background.noise else smooth, 0)
    if _touches_edge(core > 0.5 * core.max()):
        raise ValueError(f"{_NO_BEAD}: its brightest part is cut by the edge, and a bead needs a dark margin")
    # In a stack the cones must not count, since their light depends on where the stack ends.
    centre = np.rint(moments(core, 0.5 if light.ndim == 3 else 0.1)[0]).astype(int).tolist()
    known = np.ones(light.shape, bool)
    if others.any():
        warnings.warn("the PSF's picture has several beads, and one is used; better crop it to one", stacklevel=3)
        known &= ndimage.distance_transform_edt(~own) < ndimage.distance_transform_edt(~others)

    kernel = above_floor(light, known, background)
    parts, _ = ndimage.label(kernel > 0, np.ones((3,) * light.ndim))
    kernel *= np.isin(parts, np.unique(parts[core > 0.5 * core.max()]))
    kernel, known = centred(kernel, centre), centred(known, centre)
    # What an edge or another bead hides is taken from the opposite side of the axis.
    return cropped(np.where(known, kernel, kernel[..., ::-1, ::-1]), 1e-3)


def _smoothed(light: np.ndarray) -> np.ndarray:
    return box_sum(light, in_plane(3, light.ndim)) / 9


def _check_margin(light: np.ndarray) -> None:
    """Refuse a picture of something else. A small kernel may well be cut off high on its flanks."""
    if min(light.shape[-2:]) > 32 and darkest_plane(light)[1] > 0.1 * light.max():
        raise ValueError(f"{_NO_BEAD}: it is bright out to its edges, and a bead needs a dark margin")


def _beads(smooth: np.ndarray, error: float) -> tuple[np.ndarray, np.ndarray]:
    """Seen along z: the pixels of the brightest bead that the frame does not cut, and those of all other beads."""
    from scipy import ndimage

    view = smooth.reshape(-1, *smooth.shape[-2:]).max(0)
    spots, count = ndimage.label(view > max(0.04 * view.max(), 5 * error), np.ones((3, 3)))
    peaks = ndimage.maximum(view, spots, np.arange(count + 1))
    beads = [i for i in np.argsort(-peaks) if i and peaks[i] > max(0.08 * view.max(), _DETECTED * error)]
    whole = (i for i in beads if not _touches_edge((spots == i) & (view > 0.5 * peaks[i])))
    chosen = next(whole, beads[0])
    return spots == chosen, np.isin(spots, beads) & (spots != chosen)


def _touches_edge(mask: np.ndarray) -> bool:
    return any(n > 1 and mask.take([0, -1], axis).any() for axis, n in enumerate(mask.shape))
