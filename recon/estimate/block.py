"""Complete the calibration of a large image, which comes from small patches, with what only a larger block shows."""

import math
from dataclasses import replace

import numpy as np

from recon.estimate.calibrate import Settings, calibrate
from recon.estimate.calibration import Calibration
from recon.estimate.capture import Capture
from recon.estimate.ripples import ripple_level
from recon.noise import Noise, Sensor


def with_ripple(found: Calibration, block: Capture) -> Calibration:
    ripple = found.scale * ripple_level(block.normalize([found]).complete[0][0])
    return replace(found, noise=replace(_as_sensor(found.noise), ripple=ripple)) if ripple else found


def with_blur_read(found: Calibration, block: Capture, settings: Settings) -> Calibration:
    """With the model error, and with whether the scene suits the deblurring network. ``settings`` are the block's."""
    assert found.sensor is not None
    if not (found.robust or settings.offers_network):
        return found
    settled = replace(
        settings,
        noise=[_as_sensor(found.sensor) if found.robust else found.sensor],
        fits_noise=found.robust,
        saturation="none" if found.saturation is None else found.saturation,
        data_range=np.array([found.scale]),
        full_range=False,
    )
    (own,), _ = calibrate(block, settled)
    found = replace(found, suits_network=own.suits_network and found.extreme == math.inf)
    return replace(found, noise=own.noise, is_sharper=own.is_sharper) if found.robust else found


def _as_sensor(noise: Noise) -> Sensor:
    return noise if isinstance(noise, Sensor) else Sensor(noise.sigma or 0.0)
