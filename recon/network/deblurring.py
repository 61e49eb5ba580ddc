"""Run the deblurring network on a frame of any size, in bounded memory."""

import itertools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from recon.network.data_step import Blurry
from recon.network.deblurrer import PERIOD, Deblurrer, told
from recon.network.grid import ramped
from recon.network.weights import trained
from recon.operators import Blur
from recon.operators.sizes import fast_size

_BLOCK, _REACH = 1024, 32  # pixels a side that are taken at once, and how far the U-Nets look


_STEPS = 2  # of conjugate gradients in a data step. One fewer loses 0.4 dB under a wide shake, and one more gains 0.1.
# Pixels that are set aside get two more.
# The network is told that only this much of the model error is one, and that the rest is noise. A real PSF's error is
# more like noise than the simulated errors that it was trained on.
_SHARE = 0.65
_GAP = 24  # pixels between opposite margins on the periodic grid, so that one edge hardly affects the other


class Seen(NamedTuple):
    """A blurred frame, and maps of its pixels. Each is (channel, H, W), and one channel of a map may stand for all."""

    #: Divided by its range, with one or three channels, and with a smooth guess at the pixels that are lost.
    image: Tensor
    #: The pixels that are lost, those that are clipped, and the relative variance of the noise. None if all are alike.
    lost: Tensor | None
    clipped: Tensor | None
    variance: Tensor | None


class Error(NamedTuple):
    """The noise's variance at each frequency, as for ``summary``, and the level of the model error."""

    spectrum: np.ndarray
    model_error: float


def deblurred(seen: Seen, kernel: np.ndarray, boundary: str, error: Error) -> Tensor:
    """The scene that ``Blur(kernel, boundary)`` takes to the frame."""
    if boundary == "valid":
        return _with_margin(seen, kernel, error)
    # Where the boundary says how the frame goes on, it is continued, and only the margin past that is unknown.
    is_even = all(n % 2 and np.array_equal(kernel, np.flip(kernel, axis)) for axis, n in enumerate(kernel.shape))
    size, mode = seen.image.shape[1:], "wrap" if boundary == "periodic" else "symmetric"
    more = [_rounded_up(k + PERIOD) * (boundary == "periodic" or is_even) for k in kernel.shape]
    for axis, (length, extra) in enumerate(zip(size, more, strict=True), 1):
        index = torch.from_numpy(np.pad(np.arange(length), extra, mode)).to(seen.image.device, non_blocking=True)  # type: ignore[call-overload]
        seen = Seen(*(None if part is None else part.index_select(axis, index) for part in seen))  # type: ignore[arg-type]
    starts = [extra + (k - 1) // 2 for extra, k in zip(more, kernel.shape, strict=True)]
    return _with_margin(seen, kernel, error)[:, *(slice(at, at + n) for at, n in zip(starts, size, strict=True))]


def _rounded_up(length: int) -> int:
    return -(-length // PERIOD) * PERIOD


class _Span(NamedTuple):
    """Along one axis: the data that a block sees, and the part that it answers for, of the scene and of its own."""

    seen: slice
    in_scene: slice
    in_block: slice


def _spans(length: int, taps: int) -> list[_Span]:
    halo = _rounded_up(2 * taps + _REACH)
    cuts = [0, *range(_BLOCK, length - 2 * halo, _BLOCK), length + taps - 1]
    seen = [slice(max(start - halo, 0), min(stop + halo, length)) for start, stop in itertools.pairwise(cuts)]
    return [
        _Span(part, slice(start, stop), slice(start - part.start, stop - part.start))
        for part, (start, stop) in zip(seen, itertools.pairwise(cuts), strict=True)
    ]


def _with_margin(seen: Seen, kernel: np.ndarray, error: Error) -> Tensor:
    pairs = list(zip(seen.image.shape[1:], kernel.shape, strict=True))
    scene = seen.image.new_empty(len(seen.image), *(length + taps - 1 for length, taps in pairs))
    with trained(Deblurrer, scene.device) as network:
        for rows, columns in itertools.product(*itertools.starmap(_spans, pairs)):
            block = Seen(*(None if part is None else part[:, rows.seen, columns.seen].float() for part in seen))  # type: ignore[arg-type]
            found = _of_block(network, block, kernel, error)
            scene[:, rows.in_scene, columns.in_scene] = found[:, rows.in_block, columns.in_block]
    return scene


def _of_block(network: Deblurrer, seen: Seen, kernel: np.ndarray, error: Error) -> Tensor:
    """The frame lies at a multiple of the network's period, so that blocks and tiles agree where they overlap."""
    shape, corner = seen.image.shape[1:], [_rounded_up(k // 2) for k in kernel.shape]
    sides = (at + n + k // 2 + _GAP for at, n, k in zip(corner, shape, kernel.shape, strict=True))
    size = tuple(PERIOD * fast_size(max(_rounded_up(side) // PERIOD, 2)) for side in sides)
    margins = [end for at, n, m in zip(corner[::-1], shape[::-1], size[::-1], strict=True) for end in (at, m - n - at)]
    marks = [part for part in (seen.lost, seen.clipped) if part is not None]
    unknown = sum(marks, seen.image.new_zeros(1, *shape)).clamp_max_(1)
    clipped = None if seen.clipped is None else functional.pad(seen.clipped, margins)[None]
    # It was trained on PSFs whose weight lies in their middle.
    shift = [
        round(float(np.average(np.arange(k), weights=abs(kernel).sum(1 - axis)))) - k // 2
        for axis, k in enumerate(kernel.shape)
    ]
    centred = np.pad(kernel, [(max(-2 * step, 0), max(2 * step, 0)) for step in shift])
    transfer = Blur(centred, "periodic").transfer(size, seen.image)[None, None]
    blurry = Blurry(
        ramped(seen.image, size, corner)[None], transfer, functional.pad(unknown, margins, value=1)[None], clipped
    )
    variance = seen.image.new_ones(size[0] // 2, size[1] // 2)
    if seen.variance is not None:
        variance = functional.avg_pool2d(ramped(seen.variance, size, corner), 2)[0]
    facts = told(error.spectrum, variance, error.model_error)
    found = network(blurry, facts._replace(share=_SHARE * facts.share), _STEPS + 2 * bool(marks))[0]
    starts = [(k - 1) // 2 - at - step for at, k, step in zip(corner, kernel.shape, shift, strict=True)]
    return found.roll(starts, (1, 2))
