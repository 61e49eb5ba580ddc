"""Check the PSF that a task is given."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from recon.operators.constants import finite_tensor
from recon.tasks.psf.flaws import flaws
from recon.tasks.psf.specs import parse


def normalized(psf: Any, ndim: int, slices: int | None = None, zoom: Sequence[int] = (1,)) -> np.ndarray:
    """A spec or an array as a checked float64 PSF that sums to one. A microscope's spec keeps within ``slices``."""
    if isinstance(psf, str):
        return parse(psf, ndim, {"zoom": zoom} | ({} if slices is None else {"slices": slices}))
    try:
        kernel = finite_tensor(psf, "the PSF").detach().cpu().double().numpy()
    except TypeError as error:
        raise TypeError(f"a PSF is an array of real numbers or a spec such as 'gaussian:1.6' ({error})") from None
    if kernel.ndim != ndim:
        raise ValueError(
            f"the PSF has {kernel.ndim} axes (shape {kernel.shape}), but the image has {ndim} spatial axes; "
            "a volume needs axes='ZYX' and a 3-D PSF, and a stack of separate images axes='BYX'"
        )
    total = kernel.sum()
    if total <= 1e-6 * abs(kernel).sum():
        cause = "a negative number" if total < -1e-6 * abs(kernel).sum() else "zero"
        raise ValueError(f"the PSF sums to {cause}, so it cannot be normalised; a blur's PSF has a positive sum")
    if abs(total - 1) > 0.01:
        warnings.warn(f"the PSF summed to {total:.4g} and was normalised to sum to 1", stacklevel=3)
    kernel = kernel / total
    if found := flaws(kernel):
        warnings.warn(
            f"the PSF looks unprepared: {', and '.join(found)}. It is used as it is; "
            "--prepare-psf (recon.psf.prepare in Python) cleans, centres and crops it",
            stacklevel=3,
        )
    return kernel
