"""The adaptive frame filter, which is a resolvent."""

import numpy as np
import torch
from torch import Tensor

from recon.functions.base import Step
from recon.kernels.frame_basis import dct_matrix, mirrored

_SIDE, _DEPTH = 8, 4


class AdaptiveFrame:
    """The penalty whose resolvent at ``step`` is W = Φ* diag(g) Φ, with g = p⁴/(p⁴ + 1) and p = Φ guide.

    Φ holds the DCTs of all 8×8 patches (4×8×8 for ``ndim=3``) of the mirrored image and is Parseval. W is symmetric
    with its spectrum in [0, 1], so the penalty is the convex ⟨x, (W⁻¹ − Id) x⟩ / (2·step). The guide is a first
    restoration divided by a threshold. A patch's mean has g = 1. Fourth powers measured about 0.1 dB better than
    Wiener's squares.
    """

    def __init__(self, guide: Tensor, step: float = 1.0, ndim: int = 2) -> None:
        self.fixed_step, self.ndim = step, ndim
        self._guide = guide.detach().contiguous()

    def resolvent(self, x: Tensor, step: Step) -> Tensor:
        if self.ndim == 2:
            out = x.clone(memory_format=torch.contiguous_format)
            self._subtract(out, x.contiguous(), self._guide, keep_mean=True)
            return out
        # Each frequency along z is a stack of planes for the 2-D filter.
        out, depth = x.clone(memory_format=torch.contiguous_format), x.shape[-3]
        slices = torch.from_numpy(mirrored(depth, _DEPTH - 1, _DEPTH - 1)).to(x.device, non_blocking=True)
        image, guide = x.index_select(-3, slices), self._guide.index_select(-3, slices)
        for frequency, taps in enumerate(dct_matrix(_DEPTH)):
            planes = _correlate(image, taps, -3)
            change = torch.zeros_like(planes)
            self._subtract(change, planes, _correlate(guide, taps, -3), keep_mean=frequency == 0)
            out += _correlate(change, taps[::-1] / _DEPTH, -3)
        return out

    def _subtract(self, out: Tensor, image: Tensor, guide: Tensor, keep_mean: bool) -> None:
        out, image, guide = (tensor.view(-1, *tensor.shape[-2:]) for tensor in (out, image, guide))
        if type(image) is Tensor and image.device.type == "cpu" and not image.requires_grad:
            from recon.kernels.frame import subtract_lost

            subtract_lost(out, image, guide, keep_mean)
        else:
            subtract_lost_plain(out, image, guide, keep_mean)

    def __repr__(self) -> str:
        return "AdaptiveFrame"


def _correlate(x: Tensor, taps: np.ndarray, axis: int) -> Tensor:
    """The valid correlation along an axis. Sums of slices, since a convolution may round to TF32 on a GPU."""
    length = x.shape[axis] - len(taps) + 1
    total = x.narrow(axis, 0, length) * float(taps[0])
    for shift in range(1, len(taps)):
        total.add_(x.narrow(axis, shift, length), alpha=float(taps[shift]))
    return total.contiguous()


def subtract_lost_plain(out: Tensor, image: Tensor, guide: Tensor, keep_mean: bool) -> None:
    """The fused kernel's reference, one of the 64 bands at a time."""
    both = torch.stack([image, guide])
    for axis in (-2, -1):
        index = torch.from_numpy(mirrored(both.shape[axis], _SIDE - 1, _SIDE - 1))
        both = both.index_select(axis, index.to(both.device, non_blocking=True))
    basis = dct_matrix(_SIDE)
    for k, across in enumerate(basis):
        rows = _correlate(both, across, -1)
        total = image.new_zeros((*image.shape[:-1], rows.shape[-1]))
        for m, down in enumerate(basis):
            if k or m or not keep_mean:
                band, pilot = _correlate(rows, down, -2)
                total += _correlate(band / (1 + pilot.square().square()), down[::-1], -2)
        out.sub_(_correlate(total, across[::-1], -1), alpha=1 / _SIDE**2)
