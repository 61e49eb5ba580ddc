"""y_k = psf_k ∗ x + noise, for several frames k."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from recon.tasks.forward import models, simulation
from recon.tasks.inputs.arguments import kernel_of, listed, read
from recon.tasks.inputs.layout import Layout
from recon.tasks.inputs.options import Options
from recon.tasks.inputs.signatures import Array, BlurOptions, documented
from recon.tasks.inputs.tracking import with_psfs
from recon.tasks.options.tasks import BOUNDARY
from recon.tasks.psf import same_size
from recon.tasks.restorations.base import Arguments, BaseImaging, Trial
from recon.tasks.result import Pixels, Result
from recon.tasks.steps.call import Call


@documented("frames")
def deblur_frames(
    frames: Pixels | Sequence[Pixels],
    psfs: Array,
    *,
    boundary: str = BOUNDARY.default,
    **options: Unpack[BlurOptions],
) -> Result[Pixels]:
    """Restore one scene from several aligned frames: find x from y_k = psf_k ∗ x + noise.

    The frames share one noise level, which is measured on the one with the sharpest PSF. Each frame is a term of its
    own, and so a block for the engine's schedules.

    Args:
        frames: A list of images, or an array that stacks them along its first axis. ``axes`` describes one frame.
        psfs: A PSF for each frame, as for ``deblur``.
        boundary: As for ``deblur``.

    Returns:
        A ``Result``. Its ``image`` has the shape of one frame.

    Example:
        >>> import recon, scipy.ndimage, skimage.data
        >>> scene = skimage.data.camera()[100:132, 200:232] / 255
        >>> psfs = [recon.psf.motion(5, angle) for angle in (0, 90)]
        >>> recon.deblur_frames([scipy.ndimage.convolve(scene, psf) for psf in psfs], psfs).image.shape
        (32, 32)
    """
    given = listed(frames, "frames")
    return pose(*read("frames", given[0], options), given, psfs, boundary).run()


def pose(layout: Layout, options: Options, given: list[Any], psfs: Any, boundary: str) -> Call:
    kernels = [kernel_of(psf, layout, options) for psf in listed(psfs, "psfs")]
    if len(kernels) != len(given):
        raise ValueError(f"there are {len(given)} frames but {len(kernels)} PSFs: give one PSF for each frame")
    images = [layout.images, *(layout.companion(frame, f"frame {i}") for i, frame in enumerate(given[1:], 1))]
    model = with_psfs(models.blurs(layout.size, kernels, boundary), list(psfs), layout, options)
    tracked = list(map(layout.tracked, given, images)) if options.differentiable else None
    # The noise is measured on the call's first frame. So that their order does not matter, that is the sharpest.
    keys = [(-np.square(k).sum(), k.tobytes(), float(y.nansum())) for k, y in zip(kernels, images, strict=True)]
    order = sorted(range(len(keys)), key=keys.__getitem__)
    model = replace(model, views=[replace(view, frame=order.index(view.frame)) for view in model.views])
    return Call(layout, model, options, [images[i] for i in order], tracked=tracked and [tracked[i] for i in order])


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
