"""Make, parse and check point-spread functions."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from operators.constants import finite_tensor

_MAX_TAPS = 1 << 26
_SAMPLES = 8  # for each pixel and axis, where a pixel holds the mean of a continuous shape
_SPECS = "gaussian:WIDTH, gaussian:WZ,WY,WX, disk:RADIUS, motion:LENGTH,DEGREES or airy:RADIUS"


def _positive(value: float, what: str) -> float:
    if not 0 < value < math.inf:
        raise ValueError(f"{what} must be positive and finite, not {value:g}")
    return float(value)


def _check_size(halves: Sequence[int]) -> None:
    if math.prod(2 * half + 1 for half in halves) > _MAX_TAPS:
        raise ValueError(f"this PSF would be {2 * max(halves) + 1:.4g} pixels wide; its lengths are meant in pixels")


def gaussian(width: float | Sequence[float], ndim: int = 2) -> np.ndarray:
    """A Gaussian of standard deviation ``width``, or one width for each axis, cut at four widths as SciPy does."""
    widths = [_positive(w, "the width of a Gaussian PSF") for w in np.atleast_1d(width)]
    widths = widths * ndim if len(widths) == 1 else widths
    halves = [int(4 * w + 0.5) for w in widths]
    _check_size(halves)
    kernel = np.ones(())
    for w, half in zip(widths, halves, strict=True):
        kernel = np.multiply.outer(kernel, np.exp(-0.5 * (np.arange(-half, half + 1) / w) ** 2))
    return kernel / kernel.sum()


def disk(radius: float) -> np.ndarray:
    """Defocus: a uniform disk, each pixel holding the area that it covers."""
    half = math.ceil(_positive(radius, "the radius of a disk PSF") - 0.5)
    _check_size([half * _SAMPLES] * 2)
    # The chord is exact along one axis and sampled along the other.
    count = 8 * _SAMPLES
    across = (np.arange((2 * half + 1) * count) + 0.5) / count - half - 0.5
    chord = np.sqrt(np.maximum(max(radius, 0.5) ** 2 - across**2, 0))[:, None]
    along = np.arange(-half, half + 1)
    covered = np.maximum(np.minimum(chord, along + 0.5) - np.maximum(-chord, along - 0.5), 0)
    kernel = covered.reshape(2 * half + 1, count, -1).sum(1)
    kernel = kernel + kernel.T
    return _symmetric(kernel / kernel.sum())


def motion(length: float, angle: float = 0.0) -> np.ndarray:
    """Straight motion over ``length`` pixels, at ``angle`` degrees anticlockwise from the horizontal."""
    length = _positive(length, "the length of a motion PSF")
    if not math.isfinite(angle):
        raise ValueError(f"the angle of a motion PSF must be finite, not {angle}")
    _check_size([math.ceil(length / 2)] * 2)
    count = 2 * math.ceil(length) * 8 * _SAMPLES
    path = ((np.arange(count) + 0.5) / count - 0.5) * length
    rows, columns = (np.rint(path * f(math.radians(-angle))).astype(int) for f in (math.sin, math.cos))
    kernel = np.zeros((2 * abs(rows).max() + 1, 2 * abs(columns).max() + 1))
    np.add.at(kernel, (rows + kernel.shape[0] // 2, columns + kernel.shape[1] // 2), 1 / count)
    return kernel


def airy(radius: float) -> np.ndarray:
    """Diffraction by a round aperture, with its first dark ring at ``radius`` (0.61 λ/NA), cut at the fourth."""
    from scipy.special import j1, jn_zeros

    zeros = jn_zeros(1, 4)
    reach = _positive(radius, "the radius of an Airy PSF") * zeros[-1] / zeros[0]
    half = int(reach)
    _check_size([half] * 2)
    distance = np.hypot(*np.mgrid[-half : half + 1, -half : half + 1])
    phase = np.maximum(distance * zeros[0] / radius, 1e-8)
    kernel = np.where(distance <= reach, (j1(phase) / phase) ** 2, 0)
    return kernel / kernel.sum()


def _symmetric(kernel: np.ndarray) -> np.ndarray:
    """Symmetric to the last bit, which a reflecting blur needs in order to be diagonal in the cosine basis."""
    for axis in range(kernel.ndim):
        kernel = (kernel + np.flip(kernel, axis)) / 2
    return kernel


def parse(spec: str, ndim: int = 2) -> np.ndarray:
    """The PSF named by ``gaussian:1.6``, ``gaussian:3,1.2,1.2``, ``disk:4``, ``motion:15,30`` or ``airy:2.5``.

    For ``ndim=3``, a disk, a motion or an Airy pattern blurs each slice on its own.
    """
    name, _, rest = spec.strip().lower().partition(":")
    makers: dict[str, Any] = {"gaussian": gaussian, "disk": disk, "motion": motion, "airy": airy}
    if name not in makers:
        raise ValueError(f"unknown PSF {spec!r}: write {_SPECS}")
    try:
        numbers = [float(part) for part in rest.split(",")]
    except ValueError:
        raise ValueError(f"cannot read the numbers in the PSF {spec!r}: write {_SPECS}") from None
    if len(numbers) not in {"gaussian": (1, ndim), "motion": (1, 2)}.get(name, (1,)):
        raise ValueError(f"the PSF {spec!r} has {len(numbers)} numbers for a {ndim}-D image: write {_SPECS}")
    if name == "gaussian":
        return gaussian(numbers, ndim)
    return makers[name](*numbers)[(None,) * (ndim - 2)]


def normalized(psf: Any, ndim: int) -> np.ndarray:
    """A spec or an array as a checked float64 PSF that sums to one."""
    if isinstance(psf, str):
        return parse(psf, ndim)
    try:
        kernel = finite_tensor(psf, "the PSF").detach().cpu().double().numpy()
    except TypeError as error:
        raise TypeError(f"a PSF is an array of real numbers or a spec such as 'gaussian:1.6' ({error})") from None
    if kernel.ndim != ndim:
        raise ValueError(
            f"the PSF has {kernel.ndim} axes (shape {kernel.shape}), but the image has {ndim} spatial axes; "
            "a volume needs axes='ZYX' and a 3-D PSF, and a stack of separate images axes='BYX'"
        )
    total = kernel.sum()
    if total <= 1e-6 * abs(kernel).sum():
        cause = "a negative number" if total < -1e-6 * abs(kernel).sum() else "zero"
        raise ValueError(f"the PSF sums to {cause}, so it cannot be normalised; a blur's PSF has a positive sum")
    if abs(total - 1) > 0.01:
        warnings.warn(f"the PSF summed to {total:.4g} and was normalised to sum to 1", stacklevel=3)
    return kernel / total


def same_size(kernels: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The PSFs padded with zeros to one shape, each keeping its centre at ``size // 2``."""
    shape = np.max([kernel.shape for kernel in kernels], axis=0)
    return [
        np.pad(k, [(n // 2 - m // 2, (n - 1) // 2 - (m - 1) // 2) for n, m in zip(shape, k.shape, strict=True)])
        for k in kernels
    ]
