"""The noise of a sensor, from the image alone.

A trained network reads it in a sample of windows, and says how sure it is of each reading. One model of the whole image
is fitted to those readings, so that where the picture hides the noise, the rest of the image decides.
"""

from dataclasses import replace

import numpy as np
import torch

from recon.estimate.calibration import Calibration
from recon.estimate.capture import Capture, filled
from recon.estimate.clipping import clipped_ends
from recon.estimate.impulses import struck
from recon.estimate.levels import gaussian_sigma, lattices, white_noise
from recon.estimate.patterns import patterns
from recon.estimate.ripples import ripple_level
from recon.estimate.sensor.blotches import with_blotches
from recon.estimate.sensor.doubt import warn_if_all_noise, warn_if_noisier
from recon.estimate.sensor.offset import with_true_offset
from recon.estimate.sensor.spectrum import coarse_spectrum, depth_spectrum, pooled_spectrum, stripe_levels
from recon.estimate.sensor.variance import fit_variance
from recon.estimate.sensor.windows import SMALLEST, Windows
from recon.noise import Gaussian, Noise, Sensor
from recon.noise.curves import Photons
from recon.noise.sensor import Table

_UNSURE = 0.3  # a mean error of the levels' logarithms


def measure_noise(capture: Capture, found: Calibration) -> Noise:
    """Of one image: a ``Gaussian`` if the noise is white and even, and otherwise a ``Sensor``."""
    (image, *_), observed = capture.unbatched
    if min(image.shape[-2:]) < SMALLEST or observed is not None and lattices(image, observed) is not None:
        return white_noise(capture, found)
    windows = Windows.of(image, observed, capture.boxes)
    reading = windows.read()
    likely = np.average(torch.sigmoid(reading.impulses).numpy(), 0, windows.telling.sum((1, 2, 3)) + 1e-9) > 0.5
    impulses = tuple(float(end) for end, is_hit in zip(image.aminmax(), likely, strict=True) if is_hit)
    if impulses:
        observed = ~struck(image, impulses) if observed is None else observed & ~struck(image, impulses)
        image = filled((image * observed)[None], observed[None])[0]
        reading = (windows := Windows.of(image, observed, capture.boxes)).read()
    if not windows.telling.any():
        return _plainest(Sensor(0.0, impulses=impulses), found)
    pattern, as_given = Sensor(stripes=stripe_levels(windows, reading), ripple=ripple_level(image)), windows
    if pattern != Sensor():
        image = image - patterns(image[None], None if observed is None else observed[None], [pattern])[0]
        reading = (windows := Windows.of(image, observed, capture.boxes)).read()
    is_blurred = capture.kernel is not None  # too low a level would then amplify the noise
    sensor = fit_variance(windows, reading, is_cautious=not is_blurred)
    sensor = replace(sensor, impulses=impulses, stripes=pattern.stripes, ripple=pattern.ripple)
    if not capture.blurs:
        warn_if_noisier(windows, reading, sensor)
    if sensor.sigma:
        spectrum = pooled_spectrum(windows, reading)
        spectrum = spectrum if capture.blurs else with_blotches(spectrum, windows, sensor)
        sensor = replace(sensor, spectrum=None if (spectrum == 1).all() else _table(spectrum))
        if isinstance(sensor.curve, Photons):
            sensor = replace(sensor, curve=with_true_offset(sensor.curve, windows))
        if not capture.blurs:
            sensor = replace(sensor, clipped=clipped_ends(as_given.values, as_given.gaps == 0, sensor))
            warn_if_all_noise(windows, sensor)
        if capture.is_volume:
            sensor = replace(sensor, depth=depth_spectrum(image, observed))
        elif sensor != Sensor(sensor.sigma):
            sensor = replace(sensor, coarse=_table(coarse_spectrum(spectrum)))
    # The quietest patches of a blurred picture hold little but noise. But they speak only for their own brightness.
    is_unsure = is_blurred and np.average(reading.level_error.numpy(), weights=windows.telling) > _UNSURE
    if is_unsure and not _is_mostly_photons(sensor) or capture.blurs and sensor == Sensor(sensor.sigma):
        sensor = Sensor(min(sensor.sigma, gaussian_sigma(image, observed) or sensor.sigma), impulses=impulses)
    return _plainest(sensor, found)


def _is_mostly_photons(sensor: Sensor) -> bool:
    """Whether photon noise makes up most of the variance, so that the darkest parts are far quieter than the rest."""
    return isinstance(sensor.curve, Photons) and sensor.curve.read_noise < sensor.sigma / 2


def _plainest(sensor: Sensor, found: Calibration) -> Noise:
    sensor = sensor.rescaled(-found.offset / found.scale, 1 / found.scale)
    return Gaussian(sensor.sigma) if sensor == Sensor(sensor.sigma) else sensor


def _table(bands: np.ndarray) -> Table:
    return tuple(map(tuple, bands.tolist()))
