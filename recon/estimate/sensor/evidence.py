"""Whether a measured spectrum is that of noise. Fine texture passes for noise easily, so white noise is the default."""

from __future__ import annotations

import numpy as np

from recon.estimate.sensor.curves import variance_at
from recon.estimate.sensor.spectrum import QUIET, Measurement
from recon.noise.spectrum import RADIUS, RINGS

#: White noise ends in a plateau. A spectrum that falls more slowly than this at its top is taken to have one.
FALLING = 0.075
#: One that falls faster than this has none: if it is not noise, then no noise shows under the picture.
STEEP = 0.13
_STEPS = np.diff(RADIUS @ RINGS)
_STRONG = 0.25  # the noise's standard deviation over the picture's
_BENEFIT, _SMOOTHED = 0.1, 0.2  # for a spectrum whose top falls as a camera's own smoothing leaves it
_CHANCE, _SLACK = 0.6, 0.05  # the error of the slopes, times the root of the number of samples; and what is forgiven
_ERRATIC = (1.0, 2.0)  # the weights of the non-Gaussianity in the two lowest rings. Woven stripes show in the second.
_UNEQUAL = 1.5  # channels whose variances differ by this factor
_STRIPED, _BLOTCHED = 1.8, 2.5  # times the white variance, in the bands that show either


def slopes(spectrum: np.ndarray) -> np.ndarray:
    """How fast the logarithm of the luminance's amplitude falls with frequency, from each ring to the next."""
    return -np.diff(np.log(spectrum[0]) @ RINGS) / (2 * _STEPS)


def is_correlated_noise(measured: Measurement) -> bool:
    """Noise that was filtered levels off toward low frequencies, where a picture grows ever more steeply.

    A spectrum that falls faster still at its very top was surely filtered. Against noise that would be strong beside
    the picture, it counts that it is not Gaussian, as texture is not. Faint noise passes more easily.
    """
    low, middle, top = slopes(measured.spectrum)
    found, spectrum = measured.found, measured.spectrum
    variance = spectrum[0].mean() * variance_at(measured.curve, found.brightness).mean() / len(spectrum)
    strength = min(variance / (_STRONG**2 * found.brightness.var() + 1e-20), 1)
    texture = (
        low
        - max(middle, top)
        - max(top - middle, 0)
        + strength * float((measured.non_gaussianity(QUIET / 2)[:2] * _ERRATIC).max())
    )
    texture += _CHANCE / (QUIET * len(found) / found.overlap) ** 0.5 - _SLACK
    return bool(
        top > FALLING and not _has_white_chroma(spectrum) and texture < _BENEFIT * (1 - strength) * (top > _SMOOTHED)
    )


def _has_white_chroma(spectrum: np.ndarray) -> bool:
    """Colour has little fine texture, so white noise shows there even where the luminance hides it."""
    if len(spectrum) == 1:
        return False
    chroma = spectrum[1:].mean(0, keepdims=True)
    return bool(slopes(chroma)[2] < FALLING and chroma[0] @ RINGS[:, 3] > 0.2 * spectrum[0] @ RINGS[:, 3])


def levelled(spectrum: np.ndarray) -> np.ndarray:
    """The spectrum without what makes it steepen at its lowest frequencies, which is the picture."""
    low, *others = slopes(spectrum)
    spectrum = spectrum.copy()
    spectrum[0, RADIUS < 1.5] *= np.exp(-2 * max(low - max(others), 0) * _STEPS[0])
    return spectrum


def beyond_white(look: np.ndarray, samples: float) -> np.ndarray:
    """Ones, but where a spectrum that ends in a plateau shows unequal channels, blotches of colour or scan lines.

    It was measured on so many independent ``samples``, and the fewer they are, the more is asked.
    """
    chance = 1 + 4 * (2 / samples) ** 0.5
    plateaus = look @ RINGS[:, 3]
    look, spectrum = look / plateaus[0], np.ones_like(look)
    for channel, plateau in enumerate(plateaus / plateaus[0]):
        # No ramp reaches the band (1, 1), and colour seldom varies in it where the luminance does not.
        if channel and look[channel, 9] > chance * max(_BLOTCHED * plateau, plateau + 6 * (look[0, 9] - 1)):
            spectrum[channel] = look[channel]
        elif not 1 / (_UNEQUAL * chance**0.5) < plateau < _UNEQUAL * chance**0.5:
            spectrum[channel] = plateau
    for seen, believed in zip(look.reshape(-1, 8, 8), spectrum.reshape(-1, 8, 8), strict=True):
        for lines, into in ((seen, believed), (seen.T, believed.T)):
            if (lines[4:, 0] > (_STRIPED + chance - 1) * lines[4:, 1:].mean()).all():
                into[:, 0] = np.minimum(lines[:, 0], 1.3 * lines[4:, 0].mean())
    return spectrum
