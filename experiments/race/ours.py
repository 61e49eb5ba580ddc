"""Our side: the public call, given the objective and the accuracy and nothing else."""

from collections.abc import Callable
from typing import Any

import torch

import recon
from experiments.race.cases import ACCURACY, Array, Case
from recon.kernels.compilation import compiling


def prepare(case: Case, device: str) -> Callable[..., tuple[Array, Any]]:
    """A call that returns the image and recon's result. As for the peers, the data is already on the device."""
    y = torch.from_numpy(case.y).to(device)
    options: dict[str, Any] = {
        "prior": "tv+wavelet" if case.wavelet else "tv",
        "weight": [case.tv, case.wavelet] if case.wavelet else case.tv,
        "noise": "poisson" if case.poisson else "gaussian",
        "bounds": (0, 1) if case.box else None,
        "axes": case.axes,
        "tol": ACCURACY,
        "data_range": 1.0,  # otherwise tol would be a share of the noisy data's wider range
    }

    @compiling()  # the race is between warm runs
    def call(**more: Any) -> tuple[Array, Any]:
        if case.psf is None:
            result = recon.denoise(y, **options, **more)
        else:
            result = recon.deblur(y, case.psf, boundary="unknown" if case.unknown else "periodic", **options, **more)
        return result.image.cpu().numpy(), result

    return call
