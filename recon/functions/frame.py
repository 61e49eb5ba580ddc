"""The adaptive frame filter, which is a resolvent."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from recon.functions.base import Step
from recon.functions.coarsening import as_rows, coarsened, coarsened_adjoint
from recon.functions.decorrelated import decorrelate, recorrelate
from recon.functions.frame_plain import lost_in_planes, lost_in_volumes
from recon.kernels.compilation import Kernels
from recon.kernels.fallback import or_plain
from recon.kernels.frame_basis import layers_of
from recon.kernels.gpu.trust import MOST_VALUES, Comparisons, draws, trusted
from recon.kernels.sharing import sharing

_SIDE, _DEPTH = 8, 4
_PLAIN_SECONDS, _PLAIN_OVERHEAD = 2e-7, 3e-4  # for each pixel and each call, as `kernels.compilation` reckons them
_KERNELS = Kernels("recon.kernels.frame")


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

    ``fuse`` says whether a compiled kernel may be used, here and in ``coarse``.
    """

    def __init__(
        self,
        guide: Tensor,
        step: float = 1.0,
        ndim: int = 2,
        bands: Tensor | None = None,
        variance: Tensor | None = None,
        coarse: AdaptiveFrame | None = None,
        fuse: bool = True,
    ) -> None:
        self.fixed_step, self.ndim, self._coarse, self._fuse = step, ndim, coarse, fuse
        self._guide, self._bands = guide.detach().contiguous(), bands
        self._variance = None if variance is None else variance.contiguous().expand(guide.shape)
        self._filters: dict[bool, Any] = {}

    def resolvent(self, x: Tensor, step: Step) -> Tensor:
        out = x.clone(memory_format=torch.contiguous_format)
        self.subtract_lost(out, x)
        return out

    @sharing()
    def subtract_lost(self, out: Tensor, x: Tensor, decorrelated: bool = False) -> None:
        """``out -= (Id − W) x``. If ``decorrelated``, W acts on decorrelate(x), and its result is turned back."""
        self._subtract(out, x, decorrelated and x.shape[1] > 1, self._fuse)

    @or_plain
    def _subtract(self, out: Tensor, x: Tensor, mixed: bool, fuse: bool) -> None:
        if x.shape != self._guide.shape:
            raise ValueError(f"the guide has shape {tuple(self._guide.shape)}, but the image has {tuple(x.shape)}")
        if fuse and self._suits_gpu(x, mixed) and trusted(x, trial):
            out -= self._on_gpu(mixed).lost(x)
            return
        if fuse and self._suits_kernel(out, x, mixed):
            self._subtract_fused(out, x, mixed)
        elif mixed:
            change = torch.zeros_like(x)
            self._subtract_plain(change, decorrelate(x))
            out += recorrelate(change)
        else:
            self._subtract_plain(out, x)
        if self._coarse is not None:
            small = coarsened(x)
            change = torch.zeros_like(small)
            self._coarse._subtract(change, small, mixed, fuse)
            out += coarsened_adjoint(change, x.shape[-2:])

    def _suits_gpu(self, x: Tensor, mixed: bool) -> bool:
        if not x.is_cuda or not 0 < x.shape[-self.ndim - mixed :].numel() <= MOST_VALUES:
            return False
        frames = [self] if self._coarse is None else [self, self._coarse]
        tensors = [t for frame in frames for t in (x, frame._guide, frame._bands, frame._variance) if t is not None]
        alike = all(t.device == x.device and t.dtype == x.dtype and not t.requires_grad for t in tensors)
        return alike and (not mixed or x.ndim == self.ndim + 2)

    def _on_gpu(self, mixed: bool) -> Any:
        from recon.kernels.gpu.frame import Filter  # Triton may be missing

        if mixed not in self._filters:
            rows = list(map(as_rows, self._guide.shape[-2:]))
            coarse = None if self._coarse is None else (self._coarse._on_gpu(mixed), rows)
            self._filters[mixed] = Filter(self._guide, self.ndim, mixed, self._bands, self._variance, coarse)
        return self._filters[mixed]

    def _suits_kernel(self, out: Tensor, x: Tensor, mixed: bool) -> bool:
        tensors = [tensor for tensor in (out, x, self._guide, self._variance) if tensor is not None]
        if not all(type(t) is Tensor and t.is_cpu and t.dtype == x.dtype and not t.requires_grad for t in tensors):
            return False
        if x.dtype not in (torch.float32, torch.float64) or not x.numel() or (mixed and x.ndim != self.ndim + 2):
            return False
        seconds = _PLAIN_SECONDS * x.numel() * (_DEPTH if self.ndim == 3 else 1) + _PLAIN_OVERHEAD
        return out.stride(-1) == 1 and _KERNELS.worthwhile(x.dtype, seconds, ahead=2 * seconds)

    def _subtract_fused(self, out: Tensor, x: Tensor, mixed: bool) -> None:
        from recon.kernels.frame import subtract_lost

        channels, (slices, depth) = x.shape[1] if mixed else 1, (x.shape[-3], _DEPTH) if self.ndim == 3 else (1, 1)
        bands, variance = self._bands, self._variance
        if bands is not None:
            patch = (depth, _SIDE, _SIDE)[-self.ndim :]
            bands = bands.expand(*x.shape[: -self.ndim], *patch).reshape(-1, channels * depth, _SIDE, _SIDE)
        variance = variance if variance is None or variance.stride(-1) == 1 else variance.contiguous()
        x = x if x.stride(-1) == 1 else x.contiguous()
        subtract_lost(out, x, self._guide, layers_of(channels, slices, depth), bands, variance)

    def _subtract_plain(self, out: Tensor, x: Tensor) -> None:
        lost = lost_in_planes if self.ndim == 2 else lost_in_volumes
        out -= lost(x, self._guide, self._bands, self._variance)

    def __repr__(self) -> str:
        return "AdaptiveFrame"


def trial(like: Tensor) -> Comparisons:
    """The GPU's kernels beside plain torch, with and without every option."""
    draw = draws(like)
    x = draw(1, 2, 5, 21)
    full = AdaptiveFrame(4 * draw(*x.shape), bands=draw(1, 2, 8, 8), variance=draw(*x.shape))
    for frame, mixed in (AdaptiveFrame(4 * x), False), (full, True):
        change = torch.zeros_like(x)
        frame._subtract(change, x, mixed, fuse=False)
        yield "frame", frame._on_gpu(mixed).lost(x), -change
