"""Find where a PSF sits in its array. The arrays here have no background."""

import math

import numpy as np

from recon.tasks.psf.sizes import along


def moments(light: np.ndarray, above: float) -> tuple[np.ndarray, np.ndarray]:
    """For each axis, the mean index and its variance, of the light over the share ``above`` of the peak."""
    core = np.maximum(light - above * light.max(), 0)
    profiles = [along(core, axis) / core.sum() for axis in range(light.ndim)]
    means = np.array([p @ np.arange(len(p)) for p in profiles])
    return means, np.array([p @ (np.arange(len(p)) - mean) ** 2 for p, mean in zip(profiles, means, strict=True)])


def middle(light: np.ndarray) -> np.ndarray:
    return np.array(light.shape) // 2


def wrapped_axes(light: np.ndarray) -> tuple[int, ...]:
    """The axes along which the centre is at index 0 and the rest wraps around, as FFT code stores a PSF."""
    core = np.maximum(light - 0.1 * light.max(), 0)
    axes, seam = [], light.flat[0] == light.max()
    for axis, n in enumerate(light.shape):
        profile, squares = along(core, axis), (np.arange(n) - n // 2) ** 2
        if n >= 5 and 4 * (np.fft.fftshift(profile) @ squares) < profile @ squares:
            axes.append(axis)
            # A bead that merely lies near an edge has no light at the opposite one.
            seam |= min(light.take(0, axis).max(), light.take(-1, axis).max()) > 0.05 * light.max()
    in_corner = all(axis in axes for axis, n in list(enumerate(light.shape))[-2:] if n >= 5)
    return tuple(axes) if seam and in_corner else ()


def far_offset(light: np.ndarray) -> float:
    """The distance from the centre to the light, or 0 if that is near. A streak that starts at the centre is near."""
    means, variances = moments(light, 0.02)
    offset = float(np.linalg.norm(means - middle(light)))
    return offset if offset > max(4, 3 * math.sqrt(variances.sum())) else 0.0


def own_centre(light: np.ndarray) -> np.ndarray:
    """The index to put in the middle. A shake has no centre of its own, and keeps the array's if that is near."""
    peak = np.array(np.unravel_index(light.argmax(), light.shape))
    (top, _), (body, variances) = moments(light, 0.5), moments(light, 0.1)
    balanced = (abs(top - body) <= 0.25 * np.sqrt(variances) + 0.1).all()
    is_spot = light.ndim == 3 or (balanced and light[tuple(np.rint(body).astype(int))] >= 0.7 * light.max())
    if (peak == middle(light)).all() or not (is_spot or far_offset(light)):
        return middle(light)
    return np.floor((top if is_spot else body) + 0.5 + 1e-6).astype(int)
