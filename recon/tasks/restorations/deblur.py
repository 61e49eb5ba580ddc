"""y = psf ∗ x + noise."""

from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from recon.tasks.forward import models, simulation
from recon.tasks.inputs.arguments import kernel_of, psfs_by_image, read
from recon.tasks.inputs.layout import Layout
from recon.tasks.inputs.options import Options
from recon.tasks.inputs.signatures import Array, DeblurOptions, EstimateOptions, Psf, documented
from recon.tasks.inputs.tracking import with_psfs
from recon.tasks.options.files import AUTO
from recon.tasks.options.tasks import BOUNDARY
from recon.tasks.psf import parse
from recon.tasks.restorations.base import Arguments, BaseImaging, Trial
from recon.tasks.result import Pixels, Result
from recon.tasks.special_calls.apart import run_each
from recon.tasks.special_calls.blind import estimate_each
from recon.tasks.steps.call import Call

FLOATS_FOR_BLUR = 20


@documented("deblur")
def deblur(
    y: Pixels, psf: Psf | None = None, *, boundary: str = BOUNDARY.default, **options: Unpack[DeblurOptions]
) -> Result[Pixels]:
    """Undo a blur: find x from y = psf ∗ x + noise.

    The result minimises a data term on psf ∗ x plus a weighted prior. With ``prior="tv", weight=w`` it is
    argmin ½‖psf ∗ x − y‖² + w·TV(x).

    Args:
        y: The blurred image, as for ``denoise``.
        psf: The point-spread function, as an array centred at index ``size // 2`` or as text such as "gaussian:1.6". A
            list has one for each channel, and an array (B, 1 or C, h, w) one for each image of a batch. With None or
            "auto" it comes from ``estimate_psf``.
        boundary: What lies past the frame. "unknown" solves for that part of the scene too, which is right for a real
            capture. "reflect" mirrors the image, with the edge pixel repeated, and "periodic" wraps around.

    Returns:
        A ``Result``. Its ``image`` has the shape of ``y``, and its ``psf`` is the one that was used.

    Example:
        >>> import numpy as np, recon, scipy.ndimage, skimage.data
        >>> sharp, psf = skimage.data.camera()[100:164, 200:264] / 255, recon.psf.motion(7, 30)
        >>> blurred = scipy.ndimage.convolve(sharp, psf) + np.random.default_rng(0).normal(0, 0.005, sharp.shape)
        >>> bool(np.std(recon.deblur(blurred, psf).image - sharp) < 0.6 * np.std(blurred - sharp))
        True

    References:
        The default for a plane is trained half-quadratic splitting, after Kruse, Rother and Schmidt (2017).
    """
    layout, checked = read("deblur", y, options)
    own: list[Any] | None
    if psf is None or isinstance(psf, str) and psf == AUTO:
        BOUNDARY.check(boundary)
        if checked.differentiable:
            raise ValueError("an estimated PSF has no gradient: get it from recon.estimate_psf, and pass it as psf")
        own, checked = estimate_each(layout, checked)
    elif checked.psf_size is not None:
        raise ValueError("psf_size limits a PSF that is estimated, but this one is given: leave out one of them")
    else:
        own = psfs_by_image(psf, layout)
    if own is not None and layout.batched:
        return _each_with_its_own(layout, checked, own, boundary)
    call = pose(layout, checked, psf if own is None else own[0], boundary)
    return replace(call.run(), psf=call.forward.views[0].kernel)


def pose(layout: Layout, options: Options, psf: Any, boundary: str = BOUNDARY.default) -> Call:
    model = models.blurs(layout.size, [kernel_of(psf, layout, options)], boundary)
    return Call(layout, with_psfs(model, [psf], layout, options), options)


def _each_with_its_own(layout: Layout, options: Options, psfs: list[Any], boundary: str) -> Result:
    kernels = []

    def one(index: int, image: Layout, options: Options) -> Result:
        call = pose(image, options, psfs[index], boundary)
        kernels.append(call.forward.views[0].kernel)
        return call.run()

    return replace(run_each(layout, options, one, layout.size), psf=tuple(kernels))


def estimate_psf(y: Array, **options: Unpack[EstimateOptions]) -> Any:
    """Estimate the blur of a shaken or soft picture from the picture alone.

    It seeks k ≥ 0 and x that minimise ‖k ∗ x − y‖² plus a penalty on the number of edges in x. That problem is not
    convex, so the estimate has no guarantee. It is also known only up to a shift.

    Args:
        y: The blurred picture, as for ``denoise``. A volume is refused.
        **options: ``axes``, ``psf_size``, ``mask``, ``saturation``, ``light`` and ``device``, as in ``deblur``.

    Returns:
        An array that sums to one, or for a batch a tuple of them. If the picture is sharp or has too little structure,
        the array is a single pixel, and a warning says so.

    Example:
        >>> import recon, scipy.ndimage, skimage.data
        >>> blurred = scipy.ndimage.convolve(skimage.data.camera()[60:160, 180:280] / 255, recon.psf.motion(9, 0))
        >>> psf = recon.estimate_psf(blurred, psf_size=15)
        >>> psf.shape[1] > psf.shape[0]
        True

    References:
        Xu, Zheng and Jia (2013), and for print Pan, Hu, Su and Yang (2014).
    """
    for name in options.keys() - EstimateOptions.__annotations__:
        raise TypeError(
            f"estimate_psf does not take {name!r}: choose from {', '.join(EstimateOptions.__annotations__)}"
        )
    layout, checked = read("deblur", y, options)
    kernels, _ = estimate_each(layout, checked)
    return tuple(kernels) if layout.batched else kernels[0]


class Imaging(BaseImaging):
    simulated = {"psf": "gaussian:1.6"}

    def arguments(self, trial: Trial) -> Arguments:
        return {"psf": None if trial.keys["blind"] else trial.psf, "boundary": trial.keys["boundary"]}

    def model(self, given: Arguments, size: tuple[int, ...]) -> models.Forward:
        return models.blurs(size, [given["psf"] / given["psf"].sum()], given["boundary"])

    def simulate(self, scene: np.ndarray, given: Arguments, trial: Trial) -> tuple[np.ndarray, np.ndarray]:
        psf, boundary = trial.psf, given["boundary"]
        if psf is None:
            raise ValueError("a simulation needs a PSF to blur with: name it in task.psf, and set task.blind=true")
        clean = simulation.blur(scene, trial.axes, psf, boundary)
        return simulation.frame(scene, trial.axes, psf, boundary), trial.add_noise(clean)

    def for_axes(self, given: Arguments, letters: str) -> Arguments:
        return given | {"psf": psf_for_axes(given["psf"], letters)}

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
