"""y = the block means of psf ∗ x, + noise."""

import dataclasses
import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any, Unpack

import numpy as np

from recon.tasks.forward import models, simulation
from recon.tasks.inputs.arguments import kernel_of, read
from recon.tasks.inputs.layout import Layout
from recon.tasks.inputs.options import Options
from recon.tasks.inputs.signatures import BlurOptions, Psf, documented
from recon.tasks.inputs.tracking import with_psfs
from recon.tasks.options.tasks import FACTOR
from recon.tasks.psf.shapes import bicubic
from recon.tasks.restorations.base import Arguments, BaseImaging, Trial
from recon.tasks.restorations.deblur import FLOATS_FOR_BLUR, psf_for_axes
from recon.tasks.result import Pixels, Result
from recon.tasks.steps.call import Call


@documented("super_resolve")
def super_resolve(
    y: Pixels, factor: int | Sequence[int], psf: Psf | None = None, **options: Unpack[BlurOptions]
) -> Result[Pixels]:
    """Enlarge an image: find x from y = (the mean over each block of psf ∗ x) + noise.

    Args:
        y: The small image, as for ``denoise``.
        factor: The side of a block, which is a whole number up to 32, or one for each spatial axis.
        psf: A blur that came before the averaging, in pixels of the result. With "bicubic", ``y`` is instead the
            antialiased reduction of MATLAB's ``imresize``, as in published benchmarks.

    Returns:
        A ``Result``. Its ``image`` is ``factor`` times as large as ``y`` along each spatial axis.

    Example:
        >>> import recon, skimage.data
        >>> recon.super_resolve(skimage.data.camera()[100:124, 200:232], 2).image.shape
        (48, 64)
    """
    return pose(*read("super_resolve", y, options), factor, psf).run()


def pose(layout: Layout, options: Options, factor: Any, psf: Any) -> Call:
    factors = _factors(factor, layout.ndim)
    kernel = np.ones((1,) * layout.ndim) if psf is None else kernel_of(psf, layout, options, factors)
    if options.spacing is not None:  # it describes the voxels of y
        options = dataclasses.replace(options, spacing=np.divide(options.voxel(layout.ndim), factors).tolist())
    return Call(layout, with_psfs(models.sampling(layout.size, factors, kernel), [psf], layout, options), options)


def _factors(factor: Any, ndim: int) -> tuple[int, ...]:
    factors: tuple[Any, ...] = tuple(factor) if isinstance(factor, Sequence) else (factor,) * ndim
    if len(factors) != ndim or not all(isinstance(f, Integral) and int(f) >= 1 for f in factors):
        raise ValueError(f"factor must be a positive integer, or {ndim} of them, not {factor!r}")
    FACTOR.check(factors)
    return factors


def _is_bicubic(trial: Trial) -> bool:
    return trial.psf is not None and np.array_equal(trial.psf, bicubic([trial.keys["factor"]] * len(trial.size)))


class Imaging(BaseImaging):
    def arguments(self, trial: Trial) -> Arguments:
        return {"factor": trial.keys["factor"], "psf": trial.psf}

    def model(self, given: Arguments, size: tuple[int, ...]) -> models.Forward:
        psf = np.ones((1,) * len(size)) if given["psf"] is None else given["psf"]
        return models.sampling(size, _factors(given["factor"], len(size)), psf / psf.sum())

    def simulate(self, scene: np.ndarray, given: Arguments, trial: Trial) -> tuple[np.ndarray, np.ndarray]:
        axes, factor, psf, clean = trial.axes, given["factor"], given["psf"], scene
        if _is_bicubic(trial):
            scene = simulation.trim(scene, axes, factor)
            return scene, trial.add_noise(simulation.imresize(scene, axes, 1 / factor))
        if psf is not None:
            clean, scene = simulation.blur(scene, axes, psf), simulation.frame(scene, axes, psf)
        clean = simulation.block_means(simulation.trim(clean, axes, factor), axes, factor)
        return simulation.trim(scene, axes, factor), trial.add_noise(clean)

    def as_result(self, observed: np.ndarray, truth: np.ndarray | None, trial: Trial) -> np.ndarray:
        enlarge = simulation.imresize if _is_bicubic(trial) else simulation.enlarge
        return enlarge(observed, trial.axes, trial.keys["factor"])

    def as_truth(self, truth: np.ndarray, trial: Trial) -> np.ndarray:
        return simulation.trim(truth, trial.axes, trial.keys["factor"])

    def for_axes(self, given: Arguments, letters: str) -> Arguments:
        psf = psf_for_axes(given["psf"], letters) if "psf" in given else np.ones((1,) * len(letters))
        return {"factor": _factors(given["factor"], len(letters)), "psf": psf}

    def zoom(self, given: Arguments, ndim: int) -> tuple[int, ...]:
        return _factors(given["factor"], ndim)

    def halo(self, given: Arguments, ndim: int) -> tuple[int, ...]:
        pairs = zip(given["psf"].shape, given["factor"], strict=True)
        return tuple(math.ceil(2 * (width - 1) / factor) for width, factor in pairs)

    def footprint(self, given: Arguments, size: tuple[int, ...]) -> tuple[tuple[int, ...], int]:
        parts = zip(size, given["factor"], given["psf"].shape, strict=True)
        return tuple((length + 1) * factor + width for length, factor, width in parts), FLOATS_FOR_BLUR
