"""y = x + noise, at the observed pixels only."""

from typing import Any, Unpack

import numpy as np

from recon.tasks.definitions.base import Arguments, BaseImaging, Trial
from recon.tasks.forward import models
from recon.tasks.inputs.arguments import read
from recon.tasks.inputs.layout import Layout
from recon.tasks.inputs.options import Options
from recon.tasks.inputs.signatures import Array, TaskOptions, documented
from recon.tasks.result import Pixels, Result
from recon.tasks.running.call import Call

_HALO = 16  # a tile sees across holes of about this width as the whole image would
_FLOATS_FOR_MASK = 10


@documented("inpaint")
def inpaint(y: Pixels, mask: Array, **options: Unpack[TaskOptions]) -> Result[Pixels]:
    """Fill the pixels where ``mask`` is false, and denoise the rest. What ``y`` holds there is ignored, NaN included.

    The mask has the shape of ``y``, or that shape without its channel or batch axes.
    """
    return pose(*read("inpaint", y, options), mask).run()


def pose(layout: Layout, options: Options, mask: Any) -> Call:
    return Call(layout, models.identity(layout.size), options, observed=layout.mask(mask))


class Imaging(BaseImaging):
    simulated = {"mask": None}  # drawn at random

    def arguments(self, trial: Trial) -> Arguments:
        return {"mask": trial.keys["mask"]}

    def simulate(self, scene: np.ndarray, given: Arguments, trial: Trial) -> tuple[np.ndarray, np.ndarray]:
        noisy = trial.add_noise(scene)
        if given["mask"] is None:
            given["mask"] = trial.rng.random(trial.size) >= trial.keys["missing"]
        mask = given["mask"]
        if mask.shape not in (trial.size, scene.shape):
            raise ValueError(f"the mask has shape {mask.shape}, but the image has {trial.size}")
        return scene, noisy * (mask[..., None] if trial.axes.endswith("C") and mask.shape == trial.size else mask)

    def as_result(self, observed: np.ndarray, truth: np.ndarray | None, trial: Trial) -> np.ndarray:
        return np.nan_to_num(observed)

    def halo(self, given: Arguments, ndim: int) -> tuple[int, ...]:
        return (_HALO,) * ndim

    def footprint(self, given: Arguments, size: tuple[int, ...]) -> tuple[tuple[int, ...], int]:
        return size, _FLOATS_FOR_MASK
