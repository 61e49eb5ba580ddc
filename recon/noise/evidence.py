"""Whether a measured spectrum is that of noise. Fine texture passes for noise easily, so white noise is the default."""

from __future__ import annotations

import numpy as np

from recon.noise.curves import variance_at
from recon.noise.spectrum import RADIUS, RINGS, Measurement

#: White noise ends in a plateau. A spectrum that falls more slowly than this at its top is taken to have one.
FALLING = 0.075
#: One that falls faster than this has none: if it is not noise, then no noise shows under the picture.
STEEP = 0.13
_STEPS = np.diff(RADIUS @ RINGS)
_DOUBT_IF_EVEN, _DOUBT_IF_UNEVEN = 0.3, 0.12
_UNEQUAL = 1.5  # channels whose variances differ by this factor
_STRIPED, _BLOTCHED = 1.8, 2.5  # times the white variance, in the bands that show either


def slopes(spectrum: np.ndarray) -> np.ndarray:
    """How fast the logarithm of the luminance's amplitude falls with frequency, from each ring to the next."""
    return -np.diff(np.log(spectrum[0]) @ RINGS) / (2 * _STEPS)


def is_correlated_noise(measured: Measurement) -> bool:
    """Noise that was filtered levels off toward low frequencies, where a picture grows ever more steeply.

    Less of that is asked if the spectrum is the same in the next quietest patches. More is asked if the noise would be
    strong beside the picture and yet is not Gaussian, as texture is not.
    """
    low, middle, top = slopes(measured.spectrum)
    if top < FALLING:
        return False
    found, spectrum = measured.found, measured.spectrum
    variance = spectrum[0].mean() * variance_at(measured.curve, found.brightness).mean() / len(spectrum)
    strength = min(16 * variance / (found.brightness.var() + 1e-20), 1)
    doubt = low - 0.7 * max((middle + top) / 2, top) + strength * measured.erraticness()[0]
    growth = np.log2(measured.at_ranks(0.2, 0.35)[0] / spectrum[0]) @ RINGS[:, 1]
    return bool(doubt < np.interp(growth, [0, 1], [_DOUBT_IF_EVEN, _DOUBT_IF_UNEVEN]))


def levelled(spectrum: np.ndarray) -> np.ndarray:
    """The spectrum without what makes it steepen at its lowest frequencies, which is the picture."""
    low, *others = slopes(spectrum)
    spectrum = spectrum.copy()
    spectrum[0, RADIUS < 1.5] *= np.exp(-2 * max(low - max(others), 0) * _STEPS[0])
    return spectrum


def beyond_white(look: np.ndarray) -> np.ndarray:
    """Ones, but where a spectrum that ends in a plateau shows unequal channels, blotches of colour or scan lines."""
    plateaus = look @ RINGS[:, 3]
    look, spectrum = look / plateaus[0], np.ones_like(look)
    for channel, plateau in enumerate(plateaus / plateaus[0]):
        # No ramp reaches the band (1, 1), and colour seldom varies in it where the luminance does not.
        if channel and look[channel, 9] > max(_BLOTCHED * plateau, plateau + 2 * (look[0, 9] - 1)):
            spectrum[channel] = look[channel]
        elif not 1 / _UNEQUAL < plateau < _UNEQUAL:
            spectrum[channel] = plateau
    for seen, believed in zip(look.reshape(-1, 8, 8), spectrum.reshape(-1, 8, 8), strict=True):
        for lines, into in ((seen, believed), (seen.T, believed.T)):
            if (lines[4:, 0] > _STRIPED * lines[4:, 1:].mean()).all():
                into[:, 0] = np.minimum(lines[:, 0], 1.3 * lines[4:, 0].mean())
    return spectrum
