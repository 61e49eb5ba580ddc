"""What a blurred image holds that its PSF cannot explain: the PSF's own error, and JPEG's.

Where the PSF passes nothing, an exact one leaves only noise. An inexact one leaves some of the picture there too. So
the image's spectrum is fitted by P·(|K|² + ε²) + σ², with K the PSF's transfer function and P a smooth spectrum for the
scene, and ε²·P + σ² is the error that deblurring will meet.
"""

from __future__ import annotations

import itertools
import math

import numpy as np
import torch
from torch import Tensor

from recon.estimate.patches import product

_SIDES = {2: 256, 3: 48}  # of the blocks whose spectra are averaged
_MOST_BLOCKS, _MOST_FREQUENCIES = 6, 4000
# The power of a scene's gradient falls about as this power of the frequency. The data must overrule so many samples.
_USUAL_SLOPE, _SURE_OF_SLOPE = -0.5, 20.0
# Where the PSF has no zeros to show its error, ε² stays near that of a well-measured one.
_USUAL_LEAK, _SURE_OF_LEAK = 2e-3, 3.0
_MOST_OF_STEPS = 0.5  # of the image's RMS gradient. A lone bead is no random scene, and fools the fit.
_SMALLEST = 24  # pixels along the last two axes


def _blocks(shape: tuple[int, ...], sides: list[int]) -> list[tuple[slice, ...]]:
    starts = [
        np.linspace(0, n - side, min(max(round(n / side), 1), 8)).astype(int)
        for n, side in zip(shape, sides, strict=True)
    ]
    corners = list(itertools.product(*(part.tolist() for part in starts)))
    picked = np.unique((np.arange(_MOST_BLOCKS) * 0.6180339887498949 % 1 * len(corners)).astype(int))
    return [tuple(slice(at, at + side) for at, side in zip(corners[i], sides, strict=True)) for i in picked]


def _spectra(
    image: Tensor, excluded: Tensor | None, kernel: np.ndarray, variance: Tensor | None
) -> tuple[np.ndarray, np.ndarray, list[int]] | None:
    """The power of the image's gradient, and |K|² as the same taper smears it. The gradient's is nearly flat."""
    sides = [min(n, max(_SIDES[image.ndim - 1], 2 * k)) for n, k in zip(image.shape[1:], kernel.shape, strict=True)]
    taper = torch.ones((), device="cpu")
    for side in sides:
        taper = taper[..., None] * torch.sin(math.pi * (torch.arange(side, device="cpu") + 0.5) / side) ** 2
    power, window, axes = torch.zeros((), device="cpu"), torch.zeros((), device="cpu"), range(len(sides))
    for block in _blocks(image.shape[1:], sides):
        values, weights = image[(slice(None), *block)].mean(0).cpu().float(), taper
        if excluded is not None:
            weights = taper * _clear_of(excluded[(slice(None), *block)].any(0).cpu())
        even = weights if variance is None else weights * variance[0][block].rsqrt().cpu().float()
        for axis in axes:
            steps = values.diff(dim=axis, append=values.narrow(axis, -1, 1))
            power = power + torch.view_as_real(torch.fft.rfftn(steps * even)).square().sum(-1)
        window = window + torch.view_as_real(torch.fft.rfftn(weights)).square().sum(-1)
    overlap = torch.fft.irfftn(window, sides)
    total = float(overlap.view(-1)[0])
    if total < 0.15 * float(taper.square().sum()):
        return None
    cut = tuple(slice(max(k - n, 0) // 2, max(k - n, 0) // 2 + n) for k, n in zip(kernel.shape, sides, strict=True))
    passed = torch.fft.rfftn(torch.from_numpy(kernel[cut].copy()), sides).abs().square()
    smeared = torch.fft.rfftn(torch.fft.irfftn(passed, sides) * (overlap / total)).real.clamp_min(0)
    return (power / total).double().numpy(), smeared.numpy(), sides


def _clear_of(excluded: Tensor) -> Tensor:
    """Zero at and next to the excluded pixels, and rising smoothly to one, lest the mask itself fill the spectrum."""
    marks = excluded.float()
    for axis in range(marks.ndim):
        half = 2 if axis >= marks.ndim - 2 else 1
        index = torch.arange(-half, marks.shape[axis] + half, device="cpu").clamp_(0, marks.shape[axis] - 1)
        for _ in range(3):
            marks = marks.index_select(axis, index).unfold(axis, 2 * half + 1, 1).amax(-1)
    for axis in range(marks.ndim):
        index = torch.arange(-2, marks.shape[axis] + 2, device="cpu").clamp_(0, marks.shape[axis] - 1)
        for _ in range(2):
            marks = marks.index_select(axis, index).unfold(axis, 5, 1).mean(-1)
    return 1 - marks


def unexplained(
    image: Tensor, excluded: Tensor | None, kernel: np.ndarray, variance: Tensor | None = None
) -> tuple[float, float]:
    """The level of the white noise that would harm deblurring as much as all that ``kernel`` does not explain, and ε².

    ``image`` is (channel, *space), and the level is that of its luminance. Zero if the image is too small to tell.
    If the noise has a relative ``variance`` at each pixel, the level is that where this is one.
    """
    if min(image.shape[-2:]) < _SMALLEST:
        return 0.0, 0.0
    # If too few pixels are left, all count. That can only raise the level.
    spectra = _spectra(image, excluded, kernel, variance) or _spectra(image, None, kernel, variance)
    assert spectra is not None
    power, passed, sides = spectra
    most = _MOST_OF_STEPS**2 * power.mean()
    frequencies = np.array(np.meshgrid(*map(np.fft.fftfreq, sides[:-1]), np.fft.rfftfreq(sides[-1]), indexing="ij"))
    parts = (4 * np.sin(np.pi * frequencies) ** 2).reshape(len(sides), -1)
    radius = np.sqrt(parts.sum(0))
    # More of the low frequencies, which are few and decide the scene's spectrum.
    chance = np.where(radius > 12 / min(sides[-2:]), 1 / np.maximum(radius, 0.3), 0)
    used = np.unique(
        np.searchsorted(chance.cumsum(), (np.arange(_MOST_FREQUENCIES) + 0.5) / _MOST_FREQUENCIES * chance.sum())
    )
    power, passed, radius, parts = power.ravel()[used], passed.ravel()[used], radius[used], parts[:, used]
    if not power.mean() > 1e-14:
        return 0.0, 0.0
    signed = np.sin(np.pi * frequencies.reshape(len(sides), -1)[-2:, used])
    across, diagonal = parts[-1] / radius**2, 4 * signed.prod(0) / radius**2
    shape = [np.ones_like(radius), np.log(radius), across, diagonal, diagonal**2, *(parts[:-2] / radius**2)]
    scene, error, leak = _fit(power, passed, radius**2, np.stack(shape, 1))
    # Back from the gradient to the image, with each frequency counted as often as it occurs.
    scene, error, counts = (
        scene / radius**2,
        error / radius**2,
        1 / np.minimum(chance[used], chance.sum() / _MOST_FREQUENCIES),
    )
    # Each frequency's error counts as far as Wiener's filter would let it into the result.
    weights = counts * passed * (scene / (passed * scene + error)) ** 2
    return math.sqrt(len(image) * min(float(np.average(error, weights=weights + 1e-30)), most)), leak


def _fit(
    power: np.ndarray, passed: np.ndarray, white: np.ndarray, shape: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Whittle's likelihood by Fisher scoring. Returns P, ε²·P + σ²·white, and ε².

    Resizing or demosaicing may have softened the scene and the noise alike, so both get one more, falling factor.
    """
    power, count = np.maximum(power, 1e-9 * power.mean()), shape.shape[1]
    strong, fall = passed > min(0.02, 0.3 * passed.max()), -((white / white.max()) ** 2)
    # The coefficients of log P, then log ε², log σ² and the strength of the fall.
    usual = np.zeros(count + 3)
    usual[0], usual[1] = np.log(np.mean(power[strong] / passed[strong])), _USUAL_SLOPE
    usual[count : count + 2] = (
        np.log(_USUAL_LEAK),
        np.log(np.median((power / white)[passed <= np.quantile(passed, 0.3)])),
    )
    found, precision = usual.copy(), np.r_[0, _SURE_OF_SLOPE, [2.0] * (count - 2), _SURE_OF_LEAK, 0, 1]
    for _ in range(16):
        soft = np.exp(found[-1] * fall)
        scene = np.exp(np.einsum("ij,j->i", shape, found[:count])) * soft
        leaked, noise = math.exp(found[count]) * scene, math.exp(found[count + 1]) * white * soft
        mean = passed * scene + leaked + noise
        slopes = np.c_[shape * (1 - noise / mean)[:, None], leaked / mean, noise / mean, fall]
        sums = product(slopes.T, np.c_[slopes, np.minimum(power / mean, 10) - 1])
        step = np.linalg.solve(sums[:, :-1] + np.diag(precision + 0.5), sums[:, -1] - precision * (found - usual))
        found += step / max(1, abs(step).max() / 1.5)
        found[-1] = max(found[-1], 0)
        if abs(step[:-1]).max() < 0.02:
            break
    return scene, leaked + noise, math.exp(found[count])


def blocking(image: Tensor) -> float:
    """The RMS error of JPEG's quantisation in the luminance, from the steps between blocks of 8×8. Zero if none show.

    The errors of two blocks are independent, so the step between them has twice their variance.
    """
    if min(image.shape[-2:]) < 48:
        return 0.0
    rows, columns = (slice(max(n - 1024, 0) // 2, max(n - 1024, 0) // 2 + 1024) for n in image.shape[-2:])
    plane = image[..., rows, columns].mean(0)
    plane = plane if plane.ndim == 2 else plane[len(plane) // 2]
    excesses = []
    for view in (plane, plane.T):
        bends = view.diff(3, 0).square_()  # a step of s gives 2s here
        squares = bends.clamp_max_(30 * bends.mean())[: len(bends) // 8 * 8].mean(1).view(-1, 8).cpu().numpy()
        peak = int(squares.mean(0).argmax())
        steps = squares[:, peak] - np.roll(squares, -peak, 1)[:, 2:7].mean(1)
        clear = steps.mean() > 4 * steps.std() / math.sqrt(len(steps)) and steps.mean() > 0.3 * squares[:, peak].mean()
        excesses.append(float(steps.mean()) * clear)
    return math.sqrt(len(image) * sum(excesses) / 16) if all(excesses) else 0.0


def damage(image: Tensor, kernel: np.ndarray) -> float:
    """The level of noise that would spoil a restoration as much as the blur has spoilt the image.

    No larger error is worth allowing for: the result would be softer than the image. The blur's damage is judged by
    what a second blur does, and a restoration's error is about the level over ‖kernel‖^0.66.
    """
    sides = [min(n, max(_SIDES[image.ndim - 1], 2 * k)) for n, k in zip(image.shape[1:], kernel.shape, strict=True)]
    centred = torch.zeros(sides, dtype=torch.float64, device="cpu")
    places = np.ix_(*((np.arange(k) - k // 2) % side for k, side in zip(kernel.shape, sides, strict=True)))
    np.add.at(centred.numpy(), places, kernel)
    lost = (1 - torch.fft.rfftn(centred).abs()).float()  # a shift is no damage
    inner = tuple(
        slice(min(k // 2, side // 4), side - min(k // 2, side // 4))
        for k, side in zip(kernel.shape, sides, strict=True)
    )
    squares = [
        float(
            torch.fft.irfftn(torch.fft.rfftn(image[(slice(None), *block)].mean(0).cpu().float()) * lost, sides)[inner]
            .square()
            .mean()
        )
        for block in _blocks(image.shape[1:], sides)
    ]
    return math.sqrt(np.mean(squares)) * float(np.square(kernel).sum()) ** 0.33
