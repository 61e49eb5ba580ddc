"""Pad and crop PSFs. The centre is always at index ``size // 2``."""

from collections.abc import Sequence

import numpy as np

MAX_TAPS = 1 << 26
_ALWAYS_FITS = 32  # pixels; so small a problem is soon solved


def check_fits(kernel: np.ndarray, size: Sequence[int]) -> None:
    """Refuse a blur that is wider than the image, which leaves nothing to recover and takes minutes to show it.

    The width is that at half height, so that neither a background nor a microscope's haze counts.
    """
    side = max(*size[-2:], _ALWAYS_FITS)
    if kernel.ndim < 2 or max(kernel.shape[-2:]) <= side:
        return
    width = max(int(np.ptp(indices)) + 1 for indices in np.nonzero(kernel >= kernel.max() / 2)[-2:])
    if width > side:
        raise ValueError(
            f"the PSF is {width} pixels wide at half its height, and the image only {size[-2]}×{size[-1]}; "
            "a PSF's lengths are in pixels, and it must not be wider than the image"
        )


def same_size(kernels: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The PSFs padded with zeros to one shape, each keeping its centre at ``size // 2``."""
    shape = np.max([kernel.shape for kernel in kernels], axis=0)
    return [
        np.pad(k, [(n // 2 - m // 2, (n - 1) // 2 - (m - 1) // 2) for n, m in zip(shape, k.shape, strict=True)])
        for k in kernels
    ]


def along(values: np.ndarray, axis: int) -> np.ndarray:
    """The sums over all other axes."""
    return values.sum(tuple(other for other in range(values.ndim) if other != axis))


def support(kernel: np.ndarray) -> tuple[slice, ...]:
    """The smallest box that holds every value but zeros; the centre alone if there is none."""
    lit = [np.flatnonzero(along(kernel != 0, axis)) for axis in range(kernel.ndim)]
    return tuple(
        slice(i[0], i[-1] + 1) if i.size else slice(n // 2, n // 2 + 1) for i, n in zip(lit, kernel.shape, strict=True)
    )


def trimmed(kernel: np.ndarray) -> np.ndarray:
    """The smallest array that is the same blur: only zeros go, and the centre stays. Its sizes may be even."""
    box = []
    for part, n in zip(support(kernel), kernel.shape, strict=True):
        size = max(2 * (n // 2 - part.start), 2 * (part.stop - n // 2) - 1)
        box.append(slice(n // 2 - size // 2, n // 2 - size // 2 + size))
    return kernel[tuple(box)].copy()


def centred(values: np.ndarray, centre: Sequence[int]) -> np.ndarray:
    """``values`` padded with zeros to odd sizes, with the index ``centre`` in the middle."""
    excess = [n - 1 - 2 * c for n, c in zip(values.shape, centre, strict=True)]
    return np.pad(values, [(max(e, 0), max(-e, 0)) for e in excess])


def cropped(kernel: np.ndarray, loss: float) -> np.ndarray:
    """A kernel of odd sizes without the outer layers that hold at most the share ``loss`` of it, summing to one."""
    box, magnitude = [], abs(kernel)
    for axis, n in enumerate(kernel.shape):
        profile = along(magnitude, axis)
        outside = np.cumsum((profile + profile[::-1])[: n // 2])
        cut = np.count_nonzero(outside <= loss / kernel.ndim * profile.sum())
        box.append(slice(cut, n - cut))
    kernel = kernel[tuple(box)]
    return kernel / kernel.sum()
