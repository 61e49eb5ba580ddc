"""y = x + noise, at the observed pixels only."""

import math
import warnings
from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
from torch import Tensor

from recon.tasks.forward import models
from recon.tasks.inputs.arguments import read
from recon.tasks.inputs.layout import Layout
from recon.tasks.inputs.options import Options
from recon.tasks.inputs.signatures import Array, TaskOptions, documented
from recon.tasks.objective.morphology import near
from recon.tasks.restorations.base import Arguments, BaseImaging, Trial
from recon.tasks.result import Pixels, Result
from recon.tasks.special_calls.holes import fill_holes, pose_holes
from recon.tasks.steps.call import Call

_HALO = 16  # a tile sees across holes of about this width as the whole image would
_FLOATS_FOR_MASK = 10
_FEW, _SPREAD = 0.35, 0.6  # shares of the picture: that a mask keeps, and that lies near those pixels


@documented("inpaint")
def inpaint(
    y: Pixels, mask: Array | None = None, *, holes: Array | None = None, **options: Unpack[TaskOptions]
) -> Result[Pixels]:
    """Fill in missing pixels: find x from y = x + noise, which is known only at some pixels.

    Give either ``holes`` or ``mask``. Each has the shape of ``y``, or that shape without its channel or batch axes.

    Args:
        y: The image, as for ``denoise``. The missing pixels may hold anything, NaN included.
        mask: True at the known pixels, which are also denoised.
        holes: Nonzero at the pixels to fill. All other pixels stay exactly as they are.

    Returns:
        A ``Result``. Its ``image`` has the shape of ``y``.

    Example:
        >>> import numpy as np, recon
        >>> ramp = np.tile(np.linspace(0, 1, 32), (32, 1))
        >>> scratch = np.eye(32, dtype=bool)
        >>> mended = recon.inpaint(np.where(scratch, np.nan, ramp), holes=scratch).image
        >>> bool(abs(mended - ramp).max() < 0.05)
        True

    References:
        Holes are first filled by a spline in tension (Smith and Wessel, 1990). Four solves with the frame prior follow,
        each guided by the last, so that strong edges cross the hole first.
    """
    if (mask is None) == (holes is None):
        raise TypeError("inpaint takes either holes, true at the damage, or mask, true at the pixels that count")
    layout, checked = read("inpaint", y, options)
    return pose(layout, checked, mask).run() if holes is None else fill_holes(layout, checked, layout.mask(holes))


def pose(layout: Layout, options: Options, mask: Any = None, holes: Any = None) -> Call:
    if holes is not None:
        return pose_holes(layout, options, layout.mask(holes))
    observed = layout.mask(mask)
    if options.calibrations is None and _looks_inverted(observed):
        warnings.warn(
            f"the mask keeps only {observed.float().mean():.0%} of the picture, in a few places, and the rest is "
            "painted over; if it marks the damage, give it as --holes (holes=) instead",
            stacklevel=3,
        )
    return Call(layout, models.identity(layout.size), options, observed=observed)


def _looks_inverted(observed: Tensor) -> bool:
    """Sparse samples lie all over a picture, and strokes do not."""
    share = float(observed.float().mean())
    if not 0 < share < _FEW:
        return False
    spacing = math.ceil(2 / math.sqrt(share))  # within which four random samples would lie
    return float(near(observed, [spacing] * (observed.ndim - 2)).float().mean()) < _SPREAD


class Imaging(BaseImaging):
    simulated = {"mask": None}  # drawn at random

    def check(self, keys: Mapping[str, Any], psfs: list[np.ndarray]) -> None:
        if keys["mask"] is not None and keys["holes"] is not None:
            raise ValueError("task.mask and task.holes both say which pixels are missing: give one of them")

    def arguments(self, trial: Trial) -> Arguments:
        return {"mask": trial.keys["mask"]} if trial.keys["holes"] is None else {"holes": trial.keys["holes"]}

    def simulate(self, scene: np.ndarray, given: Arguments, trial: Trial) -> tuple[np.ndarray, np.ndarray]:
        noisy = trial.add_noise(scene)
        if "holes" not in given and given["mask"] is None:
            given["mask"] = trial.rng.random(trial.size) >= trial.keys["missing"]
        mask = ~given["holes"] if "holes" in given else given["mask"]
        if mask.shape not in (trial.size, scene.shape):
            raise ValueError(f"the mask has shape {mask.shape}, but the image has {trial.size}")
        return scene, noisy * (mask[..., None] if trial.axes.endswith("C") and mask.shape == trial.size else mask)

    def as_result(self, observed: np.ndarray, truth: np.ndarray | None, trial: Trial) -> np.ndarray:
        return np.nan_to_num(observed)

    def halo(self, given: Arguments, ndim: int) -> tuple[int, ...]:
        return (_HALO,) * ndim

    def footprint(self, given: Arguments, size: tuple[int, ...]) -> tuple[tuple[int, ...], int]:
        return size, _FLOATS_FOR_MASK
