"""Hand a picture and a task's options to the estimate of its PSF."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from recon.estimate.blind.estimate import estimate
from recon.estimate.blind.regions import Reader, Window
from recon.estimate.ranges import extremes
from recon.tasks.declarations.keywords import WIDEST_PSF
from recon.tasks.forward import models
from recon.tasks.inputs.layout import Layout
from recon.tasks.inputs.options import Options
from recon.tasks.psf import trimmed
from recon.tasks.result import Result
from recon.tasks.running.call import Call, bars_in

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
        result = _run(Call(layout, models.identity(layout.size), Options(prior="frame", noise=noise, max_iter=50)))
        return result.image, float(np.median(result.sigma))

    return trimmed(estimate(read, size, widest, options.saturation, options.light == "srgb", denoise, _deblur))


def _deblur(regions: Tensor, kernel: np.ndarray, sigma: float) -> Tensor:
    layout = Layout(regions, "BYX")
    model = models.blurs(layout.size, [kernel], "periodic")
    return _run(Call(layout, model, Options(noise="gaussian", sigma=sigma))).image


def _run(call: Call) -> Result:
    result = call.run()
    if result.status == "interrupted":
        raise KeyboardInterrupt
    return result


def estimate_each(layout: Layout, options: Options) -> list[np.ndarray]:
    """One PSF for each image of a batch. A call that resumes keeps those that it began with."""
    if options.calibrations and all(stored.psf for stored in options.calibrations):
        return [np.array(stored.psf) for stored in options.calibrations]
    require_plane(layout.ndim)
    if options.prepare_psf:
        raise ValueError("prepare_psf is for a PSF that is given, and this one is to be estimated")
    images = layout.images.detach()
    bars = bars_in([images], options)
    observed = layout.mask(options.mask) if options.mask is not None else None if bars is None else ~bars
    extremes([images], observed)  # refuses NaN
    masks: Any = [None] * len(images) if observed is None else observed
    readers = (partial(_window, image, mask) for image, mask in zip(images, masks, strict=True))
    return [estimate_one(read, layout.size, options, images.device) for read in readers]


def _window(image: Tensor, observed: Tensor | None, window: Window) -> np.ndarray:
    part = image[:, window[0], window[1]]
    return (part if observed is None else part.where(observed[:, window[0], window[1]], torch.nan)).cpu().numpy()
