"""Convolution with a point-spread function."""

import itertools
import math
from typing import Any

import torch
from torch import Tensor

from .base import LinearMap
from .constants import Cache, Constant, finite_tensor
from .precision import summed_at
from .sizes import fast_size
from .structure import Basis, Form, Shape, Window, trailing

_BOUNDARIES = ("periodic", "reflect", "zero", "valid")
_METHODS = ("auto", "direct", "fft")
_DIRECT_TAPS = 16  # a pass over the image for each tap, against about this many for a pair of FFTs


class Blur(LinearMap):
    """x ↦ psf ∗ x: true convolution over the last axes, with the PSF centred at index ``size // 2``.

    Args:
        psf: The kernel. It is used as given, and not normalised.
        boundary: What lies past the frame: ``"periodic"``, ``"reflect"`` (edge pixel repeated) or ``"zero"``. These
            keep the shape of x. ``"valid"`` returns only the pixels that need nothing from past the frame.
        method: ``"direct"`` or ``"fft"``. By default it is direct for up to 16 taps.
        ndim: The number of axes to convolve, by default ``psf.ndim``. The PSF's other axes broadcast against those of
            x, so PSFs of shape (B, 1, h, w) with ``ndim=2`` give each image of a batch its own.

    Example:
        >>> import torch
        >>> from recon.operators import Blur
        >>> Blur([1.0, 2.0, 3.0])(torch.tensor([0.0, 0.0, 1.0, 0.0, 0.0]))
        tensor([0., 1., 2., 3., 0.])
    """

    def __init__(self, psf: Any, boundary: str = "periodic", method: str = "auto", ndim: int | None = None) -> None:
        kernel = finite_tensor(psf, "the PSF")
        if ndim is None and not 1 <= kernel.ndim <= 3:
            cure = "; for one PSF for each image, pass ndim=2" * (kernel.ndim > 3)
            raise ValueError(f"a PSF has 1 to 3 axes, but this one has shape {tuple(kernel.shape)}{cure}")
        self.ndim = kernel.ndim if ndim is None else ndim
        if self.ndim not in range(1, min(kernel.ndim, 3) + 1):
            raise ValueError(f"ndim must be 1 to 3, and at most the {kernel.ndim} axes of the PSF, not {ndim!r}")
        self._leading, self._size = kernel.shape[: -self.ndim], kernel.shape[-self.ndim :]
        if not kernel.flatten(-self.ndim).any(-1).all():
            raise ValueError("the PSF is zero everywhere, so it sums to zero")
        if boundary not in _BOUNDARIES:
            raise ValueError(f"unknown boundary {boundary!r}: choose from {', '.join(_BOUNDARIES)}")
        if method not in _METHODS:
            raise ValueError(f"unknown method {method!r}: choose from {', '.join(_METHODS)}")
        self.psf = kernel if kernel.is_floating_point() else kernel.double()
        self.boundary = boundary
        self.method = method if method != "auto" else "direct" if self._size.numel() <= _DIRECT_TAPS else "fft"
        self.shift_invariant = boundary == "periodic" and not self._leading
        self._axes = tuple(range(-self.ndim, 0))
        self._taps = Constant(self.psf)
        self._sources = Cache()

    def _check_leading(self, shape: Shape) -> None:
        own = shape[: -self.ndim][-len(self._leading) :]
        if len(own) < len(self._leading) or any(m not in (1, n) for m, n in zip(self._leading, own, strict=False)):
            raise ValueError(f"PSFs of shape {tuple(self.psf.shape)} do not fit images of shape {tuple(shape)}")

    def apply(self, x: Tensor) -> Tensor:
        self._check_leading(x.shape)
        if self.boundary == "periodic" and self.method == "fft":
            return self._circular(x, x.shape[-self.ndim :], adjoint=False)
        scene = self._extend(x)
        size = scene.shape[-self.ndim :]
        if any(taps > length for taps, length in zip(self._size, size, strict=True)):
            raise ValueError(f"a valid blur needs an image no smaller than its PSF: {size[:]} < {self._size[:]}")
        if self.method == "fft":
            return self._circular(scene, tuple(map(fast_size, size)), adjoint=False)[trailing(self._valid(size))]
        first, *others = self._shifts(size, x)
        y = scene[first[0]] * first[1]
        for window, tap in others:
            y = torch.addcmul(y, scene[window], tap)
        return y

    def adjoint(self, y: Tensor) -> Tensor:
        self._check_leading(y.shape)
        frame = y.shape[-self.ndim :]
        if self.boundary == "periodic" and self.method == "fft":
            return self._circular(y, frame, adjoint=True)
        size = tuple(length + taps - 1 for length, taps in zip(frame, self._size, strict=True))
        if self.method == "fft":
            fast = tuple(map(fast_size, size))
            scene = y.new_zeros(y.shape[: -self.ndim] + fast)
            scene[trailing(self._valid(size))] = y
            scene = self._circular(scene, fast, adjoint=True)[trailing(map(slice, size))]
        else:
            scene = y.new_zeros(y.shape[: -self.ndim] + size)
            for window, tap in self._shifts(size, y):
                scene[window].addcmul_(y, tap)
        return self._fold(scene, frame)

    def output_shape(self, shape: Shape, like: Tensor) -> Shape:
        self._check_leading(shape)
        lost = (0,) * (len(shape) - self.ndim) + tuple((self.boundary == "valid") * (k - 1) for k in self._size)
        if len(lost) != len(shape) or any(cut >= length for cut, length in zip(lost, shape, strict=True)):
            return super().output_shape(shape, like)
        return tuple(length - cut for length, cut in zip(shape, lost, strict=True))

    def transfer(self, size: Shape, like: Tensor) -> Tensor:
        """The ``rfftn`` of the centred PSF on a periodic grid of ``size``."""
        size = tuple(size)

        def make() -> Tensor:
            # Axis by axis, so that only the last transform is of full size.
            spectrum = self._taps.like(like)
            for axis in reversed(self._axes):
                taps = self._size[axis]
                places = (torch.arange(taps, device=like.device) - taps // 2) % size[axis]
                spectrum = summed_at(spectrum, axis, places, size[axis])
                spectrum = torch.fft.rfft(spectrum) if axis == -1 else torch.fft.fft(spectrum, dim=axis)
            return spectrum.contiguous()

        return self._taps.derived((size, like.dtype, like.device), make)

    def _circular(self, x: Tensor, size: Shape, adjoint: bool) -> Tensor:
        wide = x if x.dtype in (torch.float32, torch.float64) else x.float()  # the FFT has no half precision
        transfer = self.transfer(size, wide)
        spectrum = torch.fft.rfftn(wide, size, self._axes) * (transfer.conj() if adjoint else transfer)
        return torch.fft.irfftn(spectrum, size, self._axes).to(x.dtype)

    def _valid(self, size: Shape) -> Window:
        """Where a periodic blur of an image of ``size`` does not wrap around."""
        return tuple(slice((k - 1) // 2, n - k // 2) for n, k in zip(size, self._size, strict=True))

    def _shifts(self, size: Shape, like: Tensor) -> list[tuple[tuple[Any, ...], Tensor]]:
        """Each tap, with the part of a scene of ``size`` that it multiplies."""
        spans = [[slice(k - 1 - j, n - j) for j in range(k)] for n, k in zip(size, self._size, strict=True)]
        taps = self._taps.like(like).flatten(-self.ndim).movedim(-1, 0)[..., *(None,) * self.ndim * bool(self._leading)]
        return [((..., *window), tap) for window, tap in zip(itertools.product(*spans), taps, strict=True)]

    def _source(self, length: int, taps: int, device: torch.device) -> Tensor:
        """For each pixel of the extended axis, the pixel of the image that it repeats."""

        def make() -> Tensor:
            place = torch.arange(-((taps - 1) // 2), length + taps // 2, device=device)
            if self.boundary == "periodic":
                return place % length
            place = place % (2 * length)
            return torch.minimum(place, 2 * length - 1 - place)

        return self._sources.get((length, taps, device), make)

    def _extend(self, x: Tensor) -> Tensor:
        if self.boundary == "zero":
            return torch.nn.functional.pad(x, [m for k in self._size[::-1] for m in ((k - 1) // 2, k // 2)])
        if self.boundary != "valid":
            for axis in self._axes:
                x = x.index_select(axis, self._source(x.shape[axis], self._size[axis], x.device))
        return x

    def _fold(self, scene: Tensor, frame: Shape) -> Tensor:
        """The adjoint of ``_extend``."""
        if self.boundary == "zero":
            return scene[trailing(self._valid(scene.shape[-self.ndim :]))]
        if self.boundary != "valid":
            for axis in self._axes:
                source = self._source(frame[axis], self._size[axis], scene.device)
                scene = summed_at(scene, axis, source, frame[axis])
        return scene

    def _mirror_symmetric(self) -> bool:
        odd = all(length % 2 for length in self._size)
        return odd and not self._leading and all(torch.equal(self.psf, self.psf.flip(axis)) for axis in self._axes)

    def gram(self, shape: Shape, basis: Basis, like: Tensor) -> Tensor | None:
        if basis == "fourier" and self.boundary == "periodic":
            transfer = self.transfer(shape[-self.ndim :], like)
            return torch.addcmul(transfer.real.square(), transfer.imag, transfer.imag)
        if basis == "cosine" and self.boundary == "reflect" and self._mirror_symmetric():
            response = self._taps.like(like).double()
            for length, taps in zip(shape[-self.ndim :], self._size, strict=True):
                offset = torch.arange(taps, dtype=torch.float64, device=like.device) - taps // 2
                angle = torch.arange(length, dtype=torch.float64, device=like.device) * (math.pi / length)
                response = torch.tensordot(response, torch.cos(torch.outer(offset, angle)), ([0], [0]))
            return response.square().to(like.dtype)
        return None

    def form(self, shape: Shape, padded: Shape, basis: Basis) -> Form[LinearMap] | None:
        if self.boundary == "valid" and basis == "fourier":
            return Form(Blur(self.psf, "periodic", self.method, self.ndim), self._valid(shape[-self.ndim :]))
        if self.boundary == "periodic" and basis == "fourier":
            return Form(self) if shape == padded else None
        if self.boundary == "reflect" and basis == "cosine" and self._mirror_symmetric():
            return Form(self) if shape == padded else None
        return super().form(shape, padded, basis)
