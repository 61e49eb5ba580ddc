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
    """Remove noise from an image, a volume or a batch.

    The result minimises a data term plus a weighted prior. With ``prior="tv", weight=w`` it is
    argmin ½‖x − y‖² + w·TV(x). With no options, recon measures the noise and chooses the prior and its weight.

    Args:
        y: An array of shape (H, W) or (H, W, 3), a tensor of shape (H, W), (C, H, W) or (B, C, H, W), or any shape
            that ``axes`` describes. Integers are scaled to [0, 1], and the options refer to the scaled values.

    Returns:
        A ``Result``. Its ``image`` has the shape of ``y``, and is on the same device.

    Example:
        >>> import numpy as np, recon
        >>> clean = np.tile(np.linspace(0, 1, 64), (64, 1))
        >>> noisy = clean + np.random.default_rng(0).normal(0, 0.1, clean.shape)
        >>> result = recon.denoise(noisy)
        >>> round(result.sigma, 1), bool(np.std(result.image - clean) < 0.03)
        (0.1, True)

    References:
        Total variation is from Rudin, Osher and Fatemi (1992). The default prior guides the sliding DCTs of Yu and
        Sapiro (2011) with a small trained network.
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
    """Measure the noise level that a task would use.

    Args:
        y: An image, as for ``denoise``.
        axes: A letter for each axis of ``y``, as for ``denoise``.
        noise: ``"gaussian"``, ``"poisson"``, ``"impulse"`` or ``"auto"``. Only the last uses a trained network.

    Returns:
        The standard deviation, or for impulse noise the share of pixels hit. A batch gives an array with one for each
        image.

    Example:
        >>> import numpy as np, recon
        >>> round(recon.estimate_noise(np.random.default_rng(0).normal(0.5, 0.1, (64, 64))), 2)
        0.1
    """
    call = pose(*read("denoise", y, {"axes": axes, "noise": noise}))
    return call.layout.report(np.array([calibration.noise.sigma for calibration in call.measure()[0]]))


class Imaging(BaseImaging):
    sigma = 25 / 255
