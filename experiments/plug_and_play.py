"""Plug-and-play beside deepinv's DPIR, with one denoiser: ``python -m experiments.plug_and_play DATA [TABLE ...]``.

It needs deepinv. DPIR's blur wraps around, so the data are made that way. Both methods are told the noise level.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor, nn

import recon
from experiments.quality import Case, centre, header, main, photographs, row, set12, shakes
from recon.network.removal import denoised
from recon.priors import Denoiser


class Network(nn.Module):
    """recon's own network, for white noise of a given level."""

    def forward(self, x: Tensor, sigma: float | Tensor) -> Tensor:
        variance = torch.ones_like(x[..., ::2, ::2]) * torch.as_tensor(sigma).view(-1, 1, 1, 1) ** 2
        return denoised(x, variance, np.ones((x.shape[1], 64)))


def wrapped(images: list[np.ndarray], psfs: list[np.ndarray], sigma: float) -> list[Case]:
    rng, cases = np.random.default_rng(0), []
    for index, truth in enumerate(images):
        psf = psfs[index % len(psfs)]
        y = ndimage.convolve(truth, psf.reshape(psf.shape + (1,) * (truth.ndim - 2)), mode="wrap")
        cases.append(Case(truth, y + rng.normal(0, sigma, y.shape), psf))
    return cases


def dpir(case: Case, sigma: float) -> float:
    import deepinv

    y = torch.from_numpy(np.atleast_3d(case.y)).float().movedim(-1, 0)[None]
    physics = deepinv.physics.BlurFFT(y.shape[1:], torch.tensor(case.psf).float()[None, None])
    with torch.no_grad():
        image = deepinv.optim.DPIR(sigma, Network())(y, physics)
    return case.psnr(image[0].movedim(0, -1).numpy().reshape(case.y.shape))


def deblurring(root: Path) -> Iterator[str]:
    yield header("PSNR, dB", "DPIR", "`Denoiser`", "With a `weight`", "recon's default")
    grey = [centre(image, 256) for image in set12(root)]
    for name, images, psfs, sigma in (
        ("Set12, shake, σ = 0.01", grey, shakes(root), 0.01),
        ("Set12, shake, σ = 0.03", grey, shakes(root), 0.03),
        ("Set12, Gaussian 1.6, σ = 0.01", grey, [recon.psf.gaussian(1.6)], 0.01),
        ("Colour, shake, σ = 0.01", photographs(), shakes(root), 0.01),
    ):
        cases, prior = wrapped(images, psfs, sigma), Denoiser(Network())
        options: list[dict[str, Any]] = [{"prior": prior}, {"prior": prior, "weight": sigma, "max_iter": 40}, {}]
        ours = [np.mean([case.score(boundary="periodic", sigma=sigma, **own) for case in cases]) for own in options]
        yield row(name, np.mean([dpir(case, sigma) for case in cases]), *ours)


if __name__ == "__main__":
    main({"deblurring": deblurring}, __doc__)
