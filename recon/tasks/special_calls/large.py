"""Calibrate an image that is too large for one call, and choose its weight, so that all of its tiles share them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from recon.estimate import block
from recon.estimate.calibration import Calibration
from recon.tasks.steps.call import Call
from recon.tasks.steps.report import weights_of


class Shared(NamedTuple):
    calibration: Calibration
    #: One for each part of the prior, and their sum as a multiple of the automatic one.
    weights: list[float]
    stretch: float


def calibrate_large(
    pose: Callable[..., Call], ends: tuple[float, float], pose_block: Callable[[bool], Call] | None
) -> Shared:
    """``pose(**options)`` is the call on a sample of the image, whose least and greatest values are ``ends``.

    If the sample is of patches, ``pose_block(detailed)`` is the call on one larger block, with much detail if asked.
    """
    call, rows = pose(), np.array(ends)[:, None]
    (found,), capture = call.measure(rows)
    if pose_block is not None and found.sensor is not None:
        larger = pose_block(True)
        found = block.with_blur_read(found, larger.capture, larger.settings)
    elif pose_block is not None and call.options.noise == "auto":
        found = block.with_ripple(found, pose_block(False).capture)
    weights = weights_of(call.pose([found], capture))[0]

    noise: dict[str, Any] = {"noise": call.options.noise} if isinstance(call.options.noise, str) else {}
    automatic = pose(weight=None, strength=1.0, **noise)
    measured = automatic.measure(rows) if found.noise.sigma is None else ([found], capture)
    weight, usual = weights.sum(), weights_of(automatic.pose(*measured)).sum()
    return Shared(found, weights.tolist(), float(weight / usual) if usual else math.inf if weight else 1.0)
