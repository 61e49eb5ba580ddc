"""Cartesian magnetic resonance imaging."""

import copy
import math
from typing import Any

import torch
from torch import Tensor

from .base import LinearMap
from .constants import Cache, Constant, all_finite, as_tensor, finite_tensor
from .pairs import from_pairs
from .structure import Basis, Form, Shape, probe_gram


class FourierSampling(LinearMap):
    """x ↦ F(coils · x)[mask]: Cartesian MRI in one to three axes.

    F is the unitary Fourier transform with both origins at ``size // 2``, as in ``fftshift(fftn(ifftshift(x)))``. The
    samples are those of ``kspace[..., mask]``. A complex image gives (..., samples), or (..., coils, samples). A real
    image gives one more axis at the end, with the real and the imaginary parts.

    Args:
        mask: True where k-space is sampled. It has the shape of the image.
        coils: A real or complex sensitivity map for each coil, stacked along the first axis.

    Example:
        >>> import torch
        >>> from recon.operators import FourierSampling
        >>> FourierSampling(torch.eye(4, dtype=torch.bool), coils=torch.ones(3, 4, 4))(torch.ones(4, 4)).shape
        torch.Size([3, 4, 2])

    References:
        The model with coils is that of SENSE (Pruessmann et al., 1999).
    """

    takes_complex = True

    def __init__(self, mask: Any, coils: Any = None) -> None:
        kept = finite_tensor(mask, "the mask").detach().cpu()
        if not 1 <= kept.ndim <= 3:
            raise ValueError(f"a mask has 1 to 3 axes, but this one has shape {tuple(kept.shape)}")
        if not ((kept == 0) | (kept == 1)).all():
            raise ValueError("the mask must hold only 0 and 1; to weigh samples, put a Mask after this map")
        if not kept.any():
            raise ValueError("the mask keeps no sample")
        self.mask, self.shape, self.ndim = kept != 0, tuple(kept.shape), kept.ndim
        self.coils = None if coils is None else _checked(as_tensor(coils), self.shape)
        self._maps = None if self.coils is None else Constant(self.coils)
        self._axes, self._cache = tuple(range(-self.ndim, 0)), Cache()
        # Neither array is shifted: the samples are picked where a plain FFT leaves them, and turned by a phase.
        sizes = torch.tensor(self.shape, device="cpu")
        frequencies = self.mask.nonzero() - sizes // 2
        self._places = (
            frequencies % sizes * torch.tensor(torch.empty(self.shape, device="meta").stride(), device="cpu")
        ).sum(1)
        turns = ((frequencies * (sizes // 2) % sizes).double() / sizes).sum(1)
        self._phases = torch.polar(torch.full_like(turns, math.prod(self.shape) ** -0.5), 2 * math.pi * turns)

    def apply(self, x: Tensor) -> Tensor:
        if x.shape[-self.ndim :] != self.shape:
            raise ValueError(f"{self!r} needs a shape that ends in {self.shape}, not {tuple(x.shape)}")
        places, phases, maps = self._constants(x)
        seen = _wide(x) if maps is None else _wide(x).unsqueeze(-1 - self.ndim) * maps
        spectrum = torch.fft.fftn(seen, dim=self._axes).flatten(-self.ndim)
        samples = spectrum.gather(-1, places.expand(*spectrum.shape[:-1], -1)) * phases
        return samples if x.is_complex() else torch.view_as_real(samples).to(x.dtype)

    def adjoint(self, y: Tensor) -> Tensor:
        if y.shape[-len(shape := self._data_shape(y)) :] != shape:
            raise ValueError(f"the data of {self!r} has a shape that ends in {shape}, not {tuple(y.shape)}")
        places, phases, maps = self._constants(y)
        # The data and the result are conjugated, since they are smaller than the maps.
        samples = (y if y.is_complex() else from_pairs(y)).conj() * phases
        spectrum = samples.new_zeros(*samples.shape[:-1], math.prod(self.shape))
        spectrum.scatter_(-1, places.expand(samples.shape), samples)
        images = torch.fft.fftn(spectrum.unflatten(-1, self.shape), dim=self._axes)
        images = images if maps is None else (images * maps).sum(-1 - self.ndim)
        return images.conj().resolve_conj() if y.is_complex() else images.real.to(y.dtype).contiguous()

    def _data_shape(self, like: Tensor) -> Shape:
        return (*(() if self.coils is None else (len(self.coils),)), len(self._places), *(2,) * (not like.is_complex()))

    def _constants(self, like: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        device, kind = like.device, torch.complex128 if like.dtype.to_real() == torch.float64 else torch.complex64
        places = self._cache.get(device, lambda: self._places.to(device))
        phases = self._cache.get((device, kind), lambda: self._phases.to(device, kind))
        if (maps := self._maps) is None:
            return places, phases, None
        return places, phases, maps.derived((device, kind), lambda: maps.value.to(device, kind))

    def output_shape(self, shape: Shape, like: Tensor) -> Shape:
        fits = tuple(shape[-self.ndim :]) == self.shape
        return (*shape[: -self.ndim], *self._data_shape(like)) if fits else super().output_shape(shape, like)

    def select_rows(self, axis: int, index: Tensor, like: Tensor) -> LinearMap | None:
        if axis != -3 or (maps := self._constants(like)[2]) is None:
            return None
        part = copy.copy(self)
        part.coils = maps[index]
        part._maps = Constant(part.coils)
        return part

    def gram(self, shape: Shape, basis: Basis, like: Tensor) -> Tensor | float | None:
        if self.coils is not None or basis != "fourier":
            return None
        return probe_gram(lambda x: self.adjoint(self(x)), self.shape, like)

    def form(self, shape: Shape, padded: Shape, basis: Basis) -> Form[LinearMap] | None:
        return Form(self) if self.coils is None and basis == "fourier" and shape == padded else None

    def __repr__(self) -> str:
        coils = "" if self.coils is None else f", {len(self.coils)} coils"
        return f"FourierSampling({self.shape}, {len(self._places)} samples{coils})"


def _wide(values: Tensor) -> Tensor:
    return values.float() if values.element_size() < 4 else values  # the FFT has no half precision


def _checked(coils: Tensor, shape: Shape) -> Tensor:
    if coils.shape[1:] != shape or not len(coils):
        raise ValueError(f"the coil maps have shape {tuple(coils.shape)}, but need a first axis and then {shape}")
    if not all_finite(coils):
        raise ValueError("the coil maps have NaN or infinite values")
    if not coils.any():
        raise ValueError("the coil maps are zero everywhere")
    return coils
