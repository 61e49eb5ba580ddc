"""y = psf_r ∗ x + noise, in each region r of a grid."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from recon.operators import VaryingBlur
from recon.tasks.forward import models, simulation
from recon.tasks.inputs.arguments import kernel_of, listed, read
from recon.tasks.inputs.signatures import Array, BlurOptions, documented
from recon.tasks.inputs.tracking import with_psfs
from recon.tasks.psf import same_size
from recon.tasks.restorations.base import Arguments, BaseImaging, Trial
from recon.tasks.result import Pixels, Result
from recon.tasks.steps.call import Call

_MOST_APART = 6  # so few regions suit the graph geometry, which needs a term for each


@documented("varying")
def deblur_varying(y: Pixels, psfs: Array, **options: Unpack[BlurOptions]) -> Result[Pixels]:
    """Undo a blur that varies across the image: in region (i, j), y = psfs[i][j] ∗ x + noise.

    The frame is cut at ``i * H // rows`` and ``j * W // columns``. All regions see one scene, which goes on past the
    frame. Each region is a term of its own. More than six are one term, which is a family of blocks if they have one
    size.

    Args:
        y: The blurred image, as for ``denoise``.
        psfs: An array (rows, columns, h, w), or a list of rows of PSFs as for ``deblur``.

    Returns:
        A ``Result``. Its ``image`` has the shape of ``y``.

    Example:
        >>> import numpy as np, recon, scipy.ndimage, skimage.data
        >>> scene = skimage.data.camera()[100:132, 200:232] / 255
        >>> left, right = (scipy.ndimage.gaussian_filter(scene, width) for width in (0.7, 1.2))
        >>> y = np.hstack([left[:, :16], right[:, 16:]])
        >>> recon.deblur_varying(y, [["gaussian:0.7", "gaussian:1.2"]]).image.shape
        (32, 32)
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
    model = with_psfs(model, [psf for row in rows for psf in row], layout, checked)
    return Call(layout, _merged(model, layout.size, (len(rows), len(rows[0])), checked.solver or {}), checked).run()


def _merged(
    model: models.Forward, size: tuple[int, ...], grid: tuple[int, int], solver: Mapping[str, Any]
) -> models.Forward:
    """Many regions as one operator and one family of blocks, unless the call needs a term for each."""
    even = not any(length % count for length, count in zip(size[-2:], grid, strict=True))
    by_region = any(isinstance(value, Mapping) for value in solver.values()) or ("schedule" in solver and not even)
    if (
        len(model.views) <= _MOST_APART
        or by_region
        or solver.get("geometry") == "graph"
        or any(v.tracked for v in model.views)
    ):
        return model
    kernels = np.stack([kernel for *_, kernel in model.blurs])
    blur = VaryingBlur(kernels.reshape(*grid, *kernels.shape[1:]))
    return replace(model, merged=models.View(blur, blocks=(1,) * len(size) + grid if even else ()))


class Imaging(BaseImaging):
    simulated = {"psf": ["gaussian:0.8", "gaussian:1.6", "gaussian:1.6", "gaussian:2.4"]}

    def check(self, keys: Mapping[str, Any], psfs: list[np.ndarray]) -> None:
        rows, columns = keys["grid"]
        if len(psfs) != rows * columns:
            raise ValueError(f"task.grid={[rows, columns]} needs {rows * columns} PSFs in task.psf, not {len(psfs)}")

    def arguments(self, trial: Trial) -> Arguments:
        stacked = np.stack(same_size(trial.psfs))
        return {"psfs": stacked.reshape(*trial.keys["grid"], *stacked.shape[1:])}

    def model(self, given: Arguments, size: tuple[int, ...]) -> models.Forward:
        psfs = given["psfs"] / given["psfs"].sum(tuple(range(-len(size), 0)), keepdims=True)
        regions = models.regions(size, psfs.shape[:2], list(psfs.reshape(-1, *psfs.shape[2:])))
        return replace(regions, merged=models.View(VaryingBlur(psfs)))

    def simulate(self, scene: np.ndarray, given: Arguments, trial: Trial) -> tuple[np.ndarray, np.ndarray]:
        clean = simulation.blur_varying(scene, trial.axes, given["psfs"])
        return simulation.frame(scene, trial.axes, given["psfs"][0, 0]), trial.add_noise(clean)
