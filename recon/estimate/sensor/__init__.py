"""The choice of a noise model from the image alone: white and Gaussian, unless the image clearly shows more."""

import numpy as np

from recon.estimate.levels import white_noise
from recon.estimate.sensor import evidence, spectrum
from recon.estimate.sensor.curves import fit_curve, variance_at
from recon.estimate.sensor.levels import white_levels
from recon.estimate.sensor.offset import with_true_offset
from recon.estimate.sensor.survey import Planes, Survey, coarse_variance, survey
from recon.noise.base import Noise, Observation
from recon.noise.curves import Curve, Photons
from recon.noise.sensor import Sensor, Table

_PATCHES, _SMALL_PATCHES = 2000, 8000  # of 8×8 and of 4×4 to look at
_FEWEST = 200  # patches of 8×8; fewer show no more than a level
_CORRELATED_SLICES = 1.3  # the variance at the lowest frequency along z, over that at the highest
_BLOTCHED = 8.0  # the coarse variance of chroma, over that of white noise
_FAINTEST = 1e-5  # of the range: less is rounding
# JPEG and a camera's own smoothing take more noise from flat areas than from the rest, and leave the flat areas'
# high frequencies erratic. The margin grows by this much for each unit of that, in each ring.
_MARGIN, _WIDEST_MARGIN = (0, 0, 4.0, 1.0), 1.8


def measure_noise(seen: Observation) -> Noise:
    """A ``Sensor`` or a ``Gaussian``, in the image's own units."""
    sensor = _measure(Planes.of(seen.frames[0], seen.observed), seen.is_volume)
    return white_noise(seen) if sensor is None else sensor.rescaled(-seen.offset / seen.scale, 1 / seen.scale)


def _measure(planes: Planes, is_volume: bool) -> Sensor | None:
    """None for white noise of one level."""
    if min(planes.values.shape[2:]) < 12 or len(found := survey(planes, 8, _PATCHES)) < _FEWEST:
        return None
    around = coarse_variance(planes, found)
    look, margin, patches = spectrum.first_look(found, around), 1.0, found
    measured = spectrum.measure(planes, found, around, look) if evidence.slopes(look)[2] > evidence.FALLING else None
    if measured is not None and evidence.is_correlated_noise(measured):
        bands, curve = evidence.levelled(measured.spectrum), measured.curve
        margin = float(np.clip(1 + measured.non_gaussianity() @ _MARGIN, 1, _WIDEST_MARGIN))
    elif measured is not None and evidence.slopes(measured.spectrum)[2] > evidence.STEEP:
        return None
    else:
        patches = survey(planes, 4, _SMALL_PATCHES)
        if len(patches) < _FEWEST:
            return None
        bands, curve = (
            evidence.beyond_white(look, spectrum.LOOKED_AT * len(found) / found.overlap),
            _white_curve(planes, patches),
        )

    depth = _depth(planes, found, bands) if is_volume else None
    white = bool((bands == 1).all())
    plain = white and isinstance(curve, float) and depth is None
    coarse = None if is_volume or plain and len(bands) == 1 else spectrum.coarse_spectrum(planes, bands, curve)
    if plain and (coarse is None or coarse.reshape(-1, 8, 8)[1:, 1:3, 1:3].mean() < _BLOTCHED):
        return None

    mean = float(bands.mean())
    sigma = float(mean * variance_at(curve, patches.brightness).mean()) ** 0.5
    if sigma < _FAINTEST * (planes.high - planes.low):
        return None
    law = None if isinstance(curve, float) else curve.times(mean)
    if isinstance(law, Photons):
        law = with_true_offset(law, planes, patches)
    fine = None if white else _table(bands / mean)
    return Sensor(sigma, law, fine, None if coarse is None else _table(coarse / mean), depth or Sensor.depth, margin)


def _white_curve(planes: Planes, patches: Survey) -> Curve | float:
    levels = white_levels(patches, planes.high)
    # Noise that is clipped at black is weaker there, which is no reason for another model.
    unclipped = levels.floored < 0.25
    if 2 < unclipped.sum() < len(unclipped):
        curve = fit_curve(levels.only(unclipped), planes.low, planes.high)
        if isinstance(curve, float):
            return curve
    return fit_curve(levels, planes.low, planes.high)


def _depth(planes: Planes, found: Survey, bands: np.ndarray) -> tuple[float, ...] | None:
    if planes.values.shape[1] < spectrum.DEPTH or planes.missing is not None:
        return None
    shares = spectrum.depth_spectrum(planes, found, bands)
    # A texture or a fixed pattern that runs through the slices raises the lowest frequency alone.
    return tuple(shares.tolist()) if shares[1] > _CORRELATED_SLICES * shares[-1] else None


def _table(bands: np.ndarray) -> Table:
    return tuple(map(tuple, bands.tolist()))
