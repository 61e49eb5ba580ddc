"""Take the camera's marks out of a picture of a bead: a tilted background, hot pixels and the noise floor."""

import math

import numpy as np

from recon.tasks.psf.background import Background, box_sum, darkest_plane, in_plane

_SIGNIFICANT = 3.5  # standard deviations
_WINDOWS = (3, 5, 9, 17)
_FAINT, _ROUND = 0.02, 0.8  # of the peak, and the least correlation of a spot with itself turned


def levelled(values: np.ndarray, noise: float) -> np.ndarray:
    """Without the slope of uneven lighting, judged between opposite edges of the plane whose edges are darkest."""
    plane, _ = darkest_plane(values)
    for lines, shape in ((plane, (-1, 1)), (plane.T, (1, -1))):
        rises = lines[-1] - lines[0]
        rise = np.median(rises)
        scatter = max(1.48 * np.median(abs(rises - rise)), math.sqrt(2) * noise)
        # The tail of a bead near an edge is a rise too, but not the same all along that edge.
        if abs(rise) > 4 * scatter / math.sqrt(len(rises)) and scatter < 2.5 * noise:
            values = values - rise * np.linspace(-0.5, 0.5, len(lines)).reshape(shape)
    return values


def without_hot_pixels(light: np.ndarray, noise: float) -> np.ndarray:
    """Replace single pixels and pairs that tower over their neighbours. A hot pixel is hot in every plane."""
    from scipy import ndimage

    size = in_plane(3, light.ndim)
    third = ndimage.rank_filter(light, -3, size, mode="wrap")
    # On coarse pixels the bead's own peak is steep too, so more is allowed there.
    brightest = third.reshape(-1, *light.shape[-2:]).max(0)
    steepest = np.where(brightest >= 0.8 * brightest.max(), 15, 3)
    hot = light > steepest * np.maximum(third, 0) + 5 * noise
    hot &= ~_trail(light, third, noise)
    light = light.copy()
    places = np.nonzero(hot)
    around = [
        light[(*places[:-2], (places[-2] + down) % light.shape[-2], (places[-1] + across) % light.shape[-1])]
        for down in (-1, 0, 1)
        for across in (-1, 0, 1)
    ]
    light[places] = np.median(around, axis=0)
    return light


def _trail(light: np.ndarray, smooth: np.ndarray, noise: float) -> np.ndarray:
    """The pixels of a shaken light's trail, which is bright wherever the camera paused. A spot has none."""
    from scipy import ndimage

    none = np.zeros(light.shape, bool)
    if light.ndim != 2:
        return none
    parts, _ = ndimage.label(light > max(4 * noise, _FAINT * smooth.max()), np.ones((3, 3)))
    own = (parts == np.bincount(parts.ravel(), (parts > 0).ravel() * smooth.ravel()).argmax()) & (parts > 0)
    if not (smooth[own] > 4 * noise).any():
        return none
    # A spot is the same after a quarter turn about its centre, or nearly so.
    places, weights = np.argwhere(own), smooth[own].clip(0)
    centre = np.average(places, 0, weights)
    turned = ndimage.map_coordinates(smooth * own, (centre + (places - centre)[:, ::-1] * (1, -1)).T, order=1)
    return own if weights @ turned < _ROUND * weights @ weights else none


def above_floor(light: np.ndarray, known: np.ndarray, background: Background) -> np.ndarray:
    """Each known pixel as the mean over the smallest window in which light stands out of the noise, or else zero.

    A threshold on single pixels would cut the cones of a widefield PSF, which are faint but hold most of its light.
    Pixels that are settled stay out of the wider windows, so that the bright core is not smeared over the dark.
    """
    settled = known & (light > _SIGNIFICANT * background.noise)
    result, pending = np.where(settled, light, 0), known & ~settled
    for width in _WINDOWS:
        count = np.maximum(box_sum(pending.astype(float), width), 1)
        mean = box_sum(np.where(pending, light, 0), width) / count
        error = np.sqrt(background.grain**2 / count + background.error**2)
        settled = pending & (mean > _SIGNIFICANT * error + 1e-12 * light.max())
        result[settled] = mean[settled]
        pending &= ~settled
    return result
