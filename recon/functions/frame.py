"""The adaptive frame filter, which is a resolvent."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from recon.functions.base import Step
from recon.functions.coarsening import coarsened, coarsened_adjoint
from recon.kernels.frame_basis import dct_matrix, mirrored

_SIDE, _DEPTH = 8, 4


class AdaptiveFrame:
    """The penalty whose resolvent at ``step`` is W = Φ* diag(g) Φ, with g = p⁴/(p⁴ + s⁴) and p = Φ guide.

    Φ holds the DCTs of all 8×8 patches (4×8×8 for ``ndim=3``) of the mirrored image and is Parseval. W is symmetric
    with its spectrum in [0, 1], so the penalty is the convex ⟨x, (W⁻¹ − Id) x⟩ / (2·step). The guide is a first
    restoration. A patch's mean has g = 1. Fourth powers measured about 0.1 dB better than Wiener's squares.

    The threshold s is 1, unless it depends on the frequency and the place: then s² is the entry of ``bands``, of shape
    (*leading axes, *patch), times the patch's mean of ``variance``, which is positive and shaped like the guide.

    ``coarse`` is a filter V of this kind for the ``coarsened`` plane H x, and takes noise that is wider than a patch.
    It subtracts H*(Id − V)H from W. H*H is at most the part of Φ*Φ that the patches' means make up, which W left
    alone, so the spectrum stays in [0, 1].
    """

    def __init__(
        self,
        guide: Tensor,
        step: float = 1.0,
        ndim: int = 2,
        bands: Tensor | None = None,
        variance: Tensor | None = None,
        coarse: AdaptiveFrame | None = None,
    ) -> None:
        self.fixed_step, self.ndim, self._coarse = step, ndim, coarse
        self._guide, self._bands = guide.detach().contiguous(), bands
        self._variance = None if variance is None else variance.expand(guide.shape).contiguous()

    def resolvent(self, x: Tensor, step: Step) -> Tensor:
        out = x.clone(memory_format=torch.contiguous_format)
        self._subtract_lost(out, x.contiguous())
        return out

    def _subtract_lost(self, out: Tensor, x: Tensor) -> None:
        if self.ndim == 2:
            _subtract_in_planes(out, x, self._guide, True, self._bands, self._variance)
        else:
            self._subtract_in_volumes(out, x)
        if self._coarse is not None:
            small = coarsened(x)
            change = torch.zeros_like(small)
            self._coarse._subtract_lost(change, small)
            out += coarsened_adjoint(change, x.shape[-2:])

    def _subtract_in_volumes(self, out: Tensor, x: Tensor) -> None:
        """Each frequency along z is a stack of planes for the 2-D filter."""
        image, guide = (_padded(part, _DEPTH - 1, -3) for part in (x, self._guide))
        variance = self._variance
        if variance is not None:
            variance = _correlate(_padded(variance, _DEPTH - 1, -3), np.full(_DEPTH, 1 / _DEPTH), -3)
        for frequency, taps in enumerate(dct_matrix(_DEPTH)):
            planes = _correlate(image, taps, -3)
            change = torch.zeros_like(planes)
            bands = None if self._bands is None else self._bands.narrow(-3, frequency, 1)
            _subtract_in_planes(change, planes, _correlate(guide, taps, -3), frequency == 0, bands, variance)
            out += _correlate(change, taps[::-1] / _DEPTH, -3)

    def __repr__(self) -> str:
        return "AdaptiveFrame"


def _subtract_in_planes(
    out: Tensor, image: Tensor, guide: Tensor, keep_mean: bool, bands: Tensor | None, variance: Tensor | None
) -> None:
    if bands is not None:
        bands = bands.expand(*image.shape[:-2], _SIDE, _SIDE).reshape(-1, _SIDE, _SIDE)
    out, image, guide = (tensor.view(-1, *tensor.shape[-2:]) for tensor in (out, image, guide))
    variance = None if variance is None else variance.view(image.shape)
    if type(image) is Tensor and image.device.type == "cpu" and not image.requires_grad:
        from recon.kernels.frame import subtract_lost

        subtract_lost(out, image, guide, keep_mean, bands, variance)
    else:
        subtract_lost_plain(out, image, guide, keep_mean, bands, variance)


def _padded(x: Tensor, width: int, axis: int) -> Tensor:
    index = torch.from_numpy(mirrored(x.shape[axis], width, width))
    return x.index_select(axis, index.to(x.device, non_blocking=True))


def _correlate(x: Tensor, taps: np.ndarray, axis: int) -> Tensor:
    """The valid correlation along an axis. Sums of slices, since a convolution may round to TF32 on a GPU."""
    length = x.shape[axis] - len(taps) + 1
    total = x.narrow(axis, 0, length) * float(taps[0])
    for shift in range(1, len(taps)):
        total.add_(x.narrow(axis, shift, length), alpha=float(taps[shift]))
    return total.contiguous()


def subtract_lost_plain(
    out: Tensor,
    image: Tensor,
    guide: Tensor,
    keep_mean: bool,
    bands: Tensor | None = None,
    variance: Tensor | None = None,
) -> None:
    """The fused kernel's reference, one of the 64 bands at a time."""
    both = _padded(_padded(torch.stack([image, guide]), _SIDE - 1, -2), _SIDE - 1, -1)
    if variance is not None:
        for axis in (-2, -1):
            variance = _correlate(_padded(variance, _SIDE - 1, axis), np.full(_SIDE, 1 / _SIDE), axis)
    basis = dct_matrix(_SIDE)
    for k, across in enumerate(basis):
        rows = _correlate(both, across, -1)
        total = image.new_zeros((*image.shape[:-1], rows.shape[-1]))
        for m, down in enumerate(basis):
            if k or m or not keep_mean:
                band, pilot = _correlate(rows, down, -2)
                power = pilot.square() if variance is None else pilot.square() / variance
                power = power if bands is None else power / bands[:, m, k, None, None]
                total += _correlate(band / (1 + power.square()), down[::-1], -2)
        out.sub_(_correlate(total, across[::-1], -1), alpha=1 / _SIDE**2)
