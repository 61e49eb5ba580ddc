"""y_k = psf_k ∗ x + noise, for several frames k."""

from typing import Any

import numpy as np

from recon.tasks.declarations.tasks import BOUNDARY
from recon.tasks.definitions.base import Arguments, BaseImaging, Trial
from recon.tasks.forward import models, simulation
from recon.tasks.inputs.arguments import kernel_of, listed, read
from recon.tasks.inputs.tracking import with_psfs
from recon.tasks.psf import same_size
from recon.tasks.result import Result
from recon.tasks.running.call import Call


def deblur_frames(frames: Any, psfs: Any, *, boundary: str = BOUNDARY.default, **options: Any) -> Result:
    """Restore one scene from aligned frames with the same noise level, each blurred by its own PSF.

    ``frames`` and ``psfs`` are lists, or arrays stacked along their first axis; ``axes`` describes one frame.
    """
    first, *others = listed(frames, "frames")
    layout, checked = read("frames", first, options)
    kernels = [kernel_of(psf, layout, checked) for psf in listed(psfs, "psfs")]
    if len(kernels) != 1 + len(others):
        raise ValueError(f"there are {1 + len(others)} frames but {len(kernels)} PSFs: give one PSF for each frame")
    images = [layout.images, *(layout.companion(frame, f"frame {i}") for i, frame in enumerate(others, 1))]
    model = with_psfs(models.blurs(layout.size, kernels, boundary), list(psfs), layout, checked)
    tracked = list(map(layout.tracked, [first, *others], images)) if checked.differentiable else None
    return Call(layout, model, checked, images, tracked=tracked).run()


class Imaging(BaseImaging):
    simulated = {"psf": ["motion:11,0", "motion:11,60", "motion:11,120"]}
    stacked = True

    def arguments(self, trial: Trial) -> Arguments:
        return {"psfs": np.stack(same_size(trial.psfs)), "boundary": trial.keys["boundary"]}

    def simulate(self, scene: np.ndarray, given: Arguments, trial: Trial) -> tuple[np.ndarray, np.ndarray]:
        psfs, boundary = given["psfs"], given["boundary"]
        clean = np.stack([simulation.blur(scene, trial.axes, psf, boundary) for psf in psfs])
        return simulation.frame(scene, trial.axes, psfs[0], boundary), trial.add_noise(clean)

    def as_result(self, observed: np.ndarray, truth: np.ndarray | None, trial: Trial) -> np.ndarray:
        return observed[0]
