"""y = x + noise."""

from typing import Any

import numpy as np

from recon.tasks.declarations.keywords import OPTIONS
from recon.tasks.definitions.base import BaseImaging
from recon.tasks.forward import models
from recon.tasks.inputs.arguments import read
from recon.tasks.inputs.layout import Layout
from recon.tasks.inputs.options import Options
from recon.tasks.result import Result
from recon.tasks.running.call import Call


def denoise(y: Any, **options: Any) -> Result:
    """Remove noise. With ``prior="tv", weight=w`` the result is argmin ½‖x − y‖² + w·TV(x).

    ``y`` is an array, (H, W) or (H, W, 3), or a tensor, (H, W), (C, H, W) or (B, C, H, W). Integers are scaled to
    [0, 1], and the options refer to the scaled values. The result returns to the input's device.

    ``prior`` may also be an object of ``recon.priors``, and ``noise`` the ``noise`` of an earlier result. A weight or a
    level may be given for each image of a batch, and either bound may be None. Under Poisson noise, y is
    gain·Poisson((x + background) / gain). The tasks take these options:
    """
    return pose(*read("denoise", y, options)).run()


def pose(layout: Layout, options: Options) -> Call:
    return Call(layout, models.identity(layout.size), options)


def estimate_noise(y: Any, axes: str | None = None, *, noise: str = "gaussian") -> Any:
    """The ``sigma`` that tasks would use under this ``noise``: a float, or an array with one for each image."""
    call = pose(*read("denoise", y, {"axes": axes, "noise": noise}))
    return call.layout.report(np.array([calibration.noise.sigma for calibration in call.measure()[0]]))


denoise.__doc__ = (denoise.__doc__ or "").rstrip() + "\n"
for _option in OPTIONS.values():
    _indent = " " * 4 * ("\n    " in denoise.__doc__)  # Python 3.13 strips a docstring's indent
    _only = f"; only in {', '.join(_option.tasks)}" * bool(_option.tasks)
    denoise.__doc__ += f"\n{_indent}- ``{_option.name}``: {_option.describe()}{_only}"


class Imaging(BaseImaging):
    sigma = 25 / 255
