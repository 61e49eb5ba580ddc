"""y = psf_r ∗ x + noise, in each region r of a grid."""

from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np

from recon.tasks.definitions.base import Arguments, BaseImaging, Trial
from recon.tasks.forward import models, simulation
from recon.tasks.inputs.arguments import kernel_of, listed, read
from recon.tasks.inputs.signatures import Array, BlurOptions, documented
from recon.tasks.inputs.tracking import with_psfs
from recon.tasks.psf import same_size
from recon.tasks.result import Pixels, Result
from recon.tasks.running.call import Call


@documented("varying")
def deblur_varying(y: Pixels, psfs: Array, **options: Unpack[BlurOptions]) -> Result[Pixels]:
    """Undo a blur that varies across the image. ``psfs`` is an array (rows, columns, h, w) or a list of rows of PSFs.

    The frame is cut at ``i * H // rows`` and ``j * W // columns``, and each region has its own PSF. All regions see
    one scene, which goes on past the frame.
    """
    layout, checked = read("varying", y, options)
    if (shape := getattr(psfs, "shape", None)) is not None and len(shape) != 2 + layout.ndim:
        raise ValueError(f"psfs has shape {tuple(shape)}, but needs rows, columns and {layout.ndim} spatial axes")
    rows = [listed(row, "each row of psfs") for row in listed(psfs, "psfs")]
    if len({len(row) for row in rows}) > 1:
        raise ValueError(f"the rows of psfs differ in length: {[len(row) for row in rows]}")
    kernels = [kernel_of(psf, layout, checked) for row in rows for psf in row]
    if any(kernel.ndim > layout.ndim for kernel in kernels):
        raise ValueError("a region has one PSF for all channels: restore the channels apart, as images of a batch")
    model = models.regions(layout.size, (len(rows), len(rows[0])), kernels)
    return Call(layout, with_psfs(model, [psf for row in rows for psf in row], layout, checked), checked).run()


class Imaging(BaseImaging):
    simulated = {"psf": ["gaussian:0.8", "gaussian:1.6", "gaussian:1.6", "gaussian:2.4"]}

    def check(self, keys: Mapping[str, Any], psfs: list[np.ndarray]) -> None:
        rows, columns = keys["grid"]
        if len(psfs) != rows * columns:
            raise ValueError(f"task.grid={[rows, columns]} needs {rows * columns} PSFs in task.psf, not {len(psfs)}")

    def arguments(self, trial: Trial) -> Arguments:
        stacked = np.stack(same_size(trial.psfs))
        return {"psfs": stacked.reshape(*trial.keys["grid"], *stacked.shape[1:])}

    def simulate(self, scene: np.ndarray, given: Arguments, trial: Trial) -> tuple[np.ndarray, np.ndarray]:
        clean = simulation.blur_varying(scene, trial.axes, given["psfs"])
        return simulation.frame(scene, trial.axes, given["psfs"][0, 0]), trial.add_noise(clean)
