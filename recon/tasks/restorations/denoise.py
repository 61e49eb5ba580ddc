"""y = x + noise."""

from typing import Any, Unpack

import numpy as np

from recon.tasks.forward import models
from recon.tasks.inputs.arguments import read
from recon.tasks.inputs.layout import Layout
from recon.tasks.inputs.options import Options
from recon.tasks.inputs.signatures import Array, DenoiseOptions, documented
from recon.tasks.restorations.base import BaseImaging
from recon.tasks.result import Pixels, Result
from recon.tasks.special_calls.apart import run_each
from recon.tasks.special_calls.mosaic import MosaicCall, mosaics_in
from recon.tasks.steps.call import Call


@documented("denoise")
def denoise(y: Pixels, **options: Unpack[DenoiseOptions]) -> Result[Pixels]:
    """Remove noise. With ``prior="tv", weight=w`` the result is argmin ½‖x − y‖² + w·TV(x).

    ``y`` is an array, (H, W) or (H, W, 3), or a tensor, (H, W), (C, H, W) or (B, C, H, W). Integers are scaled to
    [0, 1], and the options refer to the scaled values. The result returns to the input's device.

    A weight or a level may be given for each image of a batch, and either bound may be None. Under Poisson noise, y is
    gain·Poisson((x + background) / gain).
    """
    layout, checked = read("denoise", y, options)
    mosaics = mosaics_in(layout, checked)
    if len(set(mosaics)) > 1:
        return run_each(layout, checked, lambda i, own, alone: _call(own, alone, mosaics[i]).run(), layout.size)
    return _call(layout, checked, mosaics[0]).run()


def pose(layout: Layout, options: Options) -> Call:
    return _call(layout, options, all(mosaics_in(layout, options)))


def _call(layout: Layout, options: Options, is_mosaic: bool) -> Call:
    return MosaicCall(layout, options) if is_mosaic else Call(layout, models.identity(layout.size), options)


def estimate_noise(y: Array, axes: str | None = None, *, noise: str = "gaussian") -> Any:
    """The ``sigma`` that tasks would use under this ``noise``: a float, or an array with one for each image."""
    call = pose(*read("denoise", y, {"axes": axes, "noise": noise}))
    return call.layout.report(np.array([calibration.noise.sigma for calibration in call.measure()[0]]))


class Imaging(BaseImaging):
    sigma = 25 / 255
