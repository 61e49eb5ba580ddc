"""Fine texture behind a mild blur, which the estimator takes for correlated noise.

White noise over such a texture has the spectrum a + b·|H|², where H is the PSF's transfer function. Noise that happens
to have that spectrum cannot be told from it. Smoothing the texture away and sharpening the noise would both harm the
image, so the geometric mean of the two readings is used.
"""

from dataclasses import replace

import numpy as np

from recon.noise import Noise, Sensor

_ALIKE = 0.2  # the RMS relative error of a fit that counts
_LEAST_FLOOR = 0.05  # a as a share of a + b. Correlated noise alone has hardly any.


def without_texture(sensor: Noise, kernel: np.ndarray) -> Noise:
    """``sensor`` itself, unless the spectrum of its luminance is such a sum."""
    if not isinstance(sensor, Sensor) or sensor.spectrum is None or kernel.ndim != 2:
        return sensor
    luminance, *others = np.array(sensor.spectrum)
    down, across = (np.exp(1j * np.outer(np.pi / 8 * np.arange(8), np.arange(length))) for length in kernel.shape)
    passed = (abs(down @ kernel @ across.T) ** 2 + abs(down.conj() @ kernel @ across.T) ** 2).ravel() / 2
    parts = np.c_[np.ones(64), passed] / luminance[:, None]
    floor, texture = fit = np.linalg.lstsq(parts, np.ones(64))[0]
    if np.sqrt(np.mean((parts @ fit - 1) ** 2)) > _ALIKE or texture < 0 or floor < _LEAST_FLOOR * (floor + texture):
        return sensor
    return replace(sensor, spectrum=tuple(tuple(row.tolist()) for row in (np.sqrt(floor * luminance), *others)))
