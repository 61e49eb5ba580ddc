"""y = psf ∗ x + noise."""

from typing import Any

import numpy as np

from recon.tasks import forward, simulation
from recon.tasks.api import kernel_of, read
from recon.tasks.batches import run
from recon.tasks.declarations.tasks import BOUNDARY
from recon.tasks.definitions.base import Arguments, BaseImaging, Trial
from recon.tasks.psf import parse
from recon.tasks.result import Result
from recon.tasks.tracking import with_psfs

FLOATS_FOR_BLUR = 20


def deblur(y: Any, psf: Any, *, boundary: str = BOUNDARY.default, **options: Any) -> Result:
    """Undo a convolution with ``psf``: an array centred at index ``size // 2``, or a spec such as "gaussian:1.6".

    ``boundary`` is "unknown" (the scene goes on past the frame, and is solved for), "reflect" or "periodic".
    See ``denoise`` for the options.
    """
    layout, checked = read("deblur", y, options)
    model = forward.blurs(layout.size, [kernel_of(psf, layout, checked)], boundary)
    return run(layout, with_psfs(model, [psf], layout, checked), checked)


class Imaging(BaseImaging):
    simulated = {"psf": "gaussian:1.6"}

    def arguments(self, trial: Trial) -> Arguments:
        return {"psf": trial.psf, "boundary": trial.keys["boundary"]}

    def simulate(self, scene: np.ndarray, given: Arguments, trial: Trial) -> tuple[np.ndarray, np.ndarray]:
        psf, boundary = given["psf"], given["boundary"]
        clean = simulation.blur(scene, trial.axes, psf, boundary)
        return simulation.frame(scene, trial.axes, psf, boundary), trial.add_noise(clean)

    def for_axes(self, given: Arguments, letters: str) -> Arguments:
        return given | {"psf": psf_for_axes(given["psf"], letters)}

    def for_patches(self, given: Arguments) -> Arguments:
        return {"psf": np.array(given["psf"], ndmin=3)}

    def halo(self, given: Arguments, ndim: int) -> tuple[int, ...]:
        # A pixel is seen through one PSF width of data, and the unknown rim of a window spoils another.
        return tuple(2 * (width - 1) for width in given["psf"].shape)

    def wraps(self, given: Arguments) -> bool:
        return given.get("boundary") == "periodic"

    def footprint(self, given: Arguments, size: tuple[int, ...]) -> tuple[tuple[int, ...], int]:
        return tuple(length + width for length, width in zip(size, given["psf"].shape, strict=True)), FLOATS_FOR_BLUR


def psf_for_axes(psf: np.ndarray | str, letters: str) -> np.ndarray:
    """A spec or the content of a file, as an array with these axes."""
    if isinstance(psf, str):
        return parse(psf, ndim=len(letters))
    if psf.ndim == 3 and len(letters) == 2 and len(psf) == 1:
        return psf[0]
    if psf.ndim != len(letters):
        cure = "; to deblur slice by slice, name that axis T with --axes" if psf.ndim == 2 else ""
        raise ValueError(f"the PSF has {psf.ndim} axes but the image has {len(letters)} ({letters}){cure}")
    return psf
