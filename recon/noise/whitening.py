"""A data term for correlated noise, of variance N(f): Σ |r(f)|² / N(f) = plain·‖r‖² + ‖taps ∗ r‖².

The first part is all that the noisiest frequency earns, and holds at every pixel. The second is what the quieter ones
add, and is left out where the filter would reach past the frame or over a pixel that is not believed.
"""

from dataclasses import dataclass

import numpy as np

_HALF = 2  # of the filter
_QUIETEST = 1 / 25  # of the loudest: a PSF is not exact enough for any frequency to be believed more
_NEARLY_WHITE = 2.0  # variances within this factor are not worth a second term


@dataclass(frozen=True)
class Whitening:
    #: The level of white noise that is about as good, as a multiple of the unwhitened one. Both parts refer to it.
    level: float
    plain: float
    taps: tuple[tuple[float, ...], ...]


def whitening(variances: np.ndarray, kernel: np.ndarray) -> Whitening | None:
    """For ``variances`` at the 8×8 DCT frequencies, relative to the unwhitened level, under a blur by ``kernel``."""
    precisions = 1 / np.maximum(variances, _QUIETEST * variances.max())
    if precisions.max() < _NEARLY_WHITE * precisions.min():
        return None
    angles = np.pi / 8 * np.arange(8)
    waves = [np.exp(1j * np.outer(angles, np.arange(length))) for length in kernel.shape[-2:]]
    plane = kernel.reshape(-1, *kernel.shape[-2:]).sum(0)
    passed = abs(waves[0] @ plane @ waves[1].T) + abs(waves[0].conj() @ plane @ waves[1].T)
    usual = float(np.exp(np.average(np.log(precisions), weights=passed)))
    precisions /= usual
    # The symmetric filter whose response is nearest the root of what is left, relative to the whole.
    cosines = np.cos(np.outer(angles, np.arange(_HALF + 1))) * np.r_[1, [2] * _HALF]
    weights, wanted = precisions.ravel() ** -0.5, np.sqrt(precisions - precisions.min()).ravel()
    corner = np.linalg.lstsq(np.kron(cosines, cosines) * weights[:, None], wanted * weights)[0].reshape(_HALF + 1, -1)
    taps = np.pad(corner, (_HALF, 0), "reflect")
    return Whitening(usual**-0.5, float(precisions.min()), tuple(map(tuple, taps.tolist())))
