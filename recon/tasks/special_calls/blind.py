"""Hand a picture and a task's options to the estimate of its PSF."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from recon.estimate.blind.estimate import estimate
from recon.estimate.blind.regions import Reader, Window
from recon.estimate.ranges import extremes
from recon.tasks.forward import models
from recon.tasks.inputs.blank import bars_in
from recon.tasks.inputs.layout import Layout
from recon.tasks.inputs.options import Options
from recon.tasks.options.keywords import WIDEST_PSF
from recon.tasks.psf import trimmed
from recon.tasks.result import Result
from recon.tasks.steps.call import Call

_PSFS_A_SIDE = 3  # that a picture must hold


def require_plane(ndim: int) -> None:
    if ndim != 2:
        raise ValueError(
            "the PSF of a volume cannot be estimated from the volume: compute it from the optics, with "
            "recon.psf.widefield or recon.psf.confocal (--psf widefield:... or confocal:...), or measure a bead"
        )


def estimate_one(read: Reader, size: tuple[int, ...], options: Options, device: torch.device) -> np.ndarray:
    require_plane(len(size))
    widest = min(WIDEST_PSF, min(size) // _PSFS_A_SIDE) if options.psf_size is None else int(options.psf_size)
    if options.psf_size is not None and not 3 <= widest <= min(size) // 2:
        raise ValueError(f"psf_size must lie between 3 and half of the image's shorter side, {min(size)}, not {widest}")

    def denoise(regions: Tensor, is_print: bool) -> tuple[Tensor, float]:
        layout = Layout(regions.to(device), "BYX")
        # Blurred print can pass for correlated noise, but the quietest patches of a blurred picture hold little else.
        noise = "gaussian" if is_print else "auto"
        own = Options(prior="frame", noise=noise, max_iter=50, solver={"fuse": options.fuse})
        result = _run(Call(layout, models.identity(layout.size), own))
        return result.image, float(np.median(result.sigma))

    deblur = partial(_deblur, fuse=options.fuse)
    return trimmed(estimate(read, size, widest, options.saturation, options.light == "srgb", denoise, deblur))


def _deblur(regions: Tensor, kernel: np.ndarray, sigma: float, fuse: bool) -> Tensor:
    layout = Layout(regions, "BYX")
    model = models.blurs(layout.size, [kernel], "periodic")
    return _run(Call(layout, model, Options(noise="gaussian", sigma=sigma, solver={"fuse": fuse}))).image


def _run(call: Call) -> Result:
    result = call.run()
    if result.status == "interrupted":
        raise KeyboardInterrupt
    return result


def estimate_each(layout: Layout, options: Options) -> tuple[list[np.ndarray], Options]:
    """A PSF for each image, and the options to deblur with. A call that resumes keeps the PSFs that it began with."""
    images = layout.images.detach()
    bars = bars_in([images], options)
    options = replace(options, bars=False if bars is None else bars, psf_is_estimate=True)
    if options.calibrations and all(stored.psf for stored in options.calibrations):
        return [np.array(stored.psf) for stored in options.calibrations], options
    require_plane(layout.ndim)
    if options.prepare_psf:
        raise ValueError("prepare_psf is for a PSF that is given, and this one is to be estimated")
    observed = layout.mask(options.mask) if options.mask is not None else None if bars is None else ~bars
    extremes([images], observed)  # refuses NaN
    masks: Any = [None] * len(images) if observed is None else observed
    readers = (partial(_window, image, mask) for image, mask in zip(images, masks, strict=True))
    return [estimate_one(read, layout.size, options, images.device) for read in readers], options


def _window(image: Tensor, observed: Tensor | None, window: Window) -> np.ndarray:
    part = image[:, window[0], window[1]]
    return (part if observed is None else part.where(observed[:, window[0], window[1]], torch.nan)).cpu().numpy()
