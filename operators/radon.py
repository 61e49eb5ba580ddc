"""Parallel-beam tomography."""

import copy
import math
import warnings
from collections.abc import Iterator, Sequence
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor

from .base import LinearMap
from .constants import Constant, finite_tensor
from .precision import add_at
from .sparse import Sparse
from .structure import Shape

_MOST_STORED = 1 << 24  # pixels times views; the two sparse matrices take 32 bytes for each in float32
_MANY, _RADIANS = 8, 7.0  # so many views within so few degrees are more likely a turn or less in radians
_CHUNK = {"cpu": 1 << 18, "other": 1 << 24}  # values at a time without them: what a cache holds, or fills a GPU


class Radon(LinearMap):
    """x ↦ its integrals along parallel rays, from an image to a sinogram (..., views, detectors).

    Lengths are in pixels, and the detectors are one pixel apart. At 0° the rays run down the columns. The sinogram is
    the transpose of scikit-image's. On a CPU, up to 2²⁴ pixels × views, the map keeps sparse matrices of up to 32 bytes
    for each.

    Args:
        shape: The rows and columns of the image.
        angles: A list in degrees, or a number of views spread evenly over half a turn.
        detectors: Their number. By default they span the image's diagonal.
        centre: The detector that the axis of rotation meets, by default ``detectors // 2``. It may be a fraction.
        origin: The pixel that the axis passes through, by default ``size // 2``. It may be a pair of fractions.

    Example:
        >>> import torch
        >>> from recon.operators import Radon
        >>> Radon((3, 3), angles=[0], detectors=3)(torch.ones(3, 3))
        tensor([[3., 3., 3.]])

    References:
        A ray is interpolated linearly in each row or column that it crosses, which is Joseph's method (1982).
    """

    ndim = 2
    #: In a map made by ``select_rows``, those rows of the whole one's matrix.
    _rows: Sparse | None = None
    _keeps_matrices = True

    def __init__(
        self,
        shape: Sequence[int],
        angles: Any,
        detectors: int | None = None,
        centre: float | None = None,
        origin: Sequence[float] | None = None,
    ) -> None:
        if not isinstance(shape, Sequence) or len(shape) != 2 or not all(map(_is_count, shape)):
            raise ValueError(f"shape is the size of one slice, two positive integers, not {shape!r}")
        if detectors is not None and not _is_count(detectors):
            raise ValueError(f"detectors must be a positive integer, not {detectors!r}")
        self.shape, self.angles = (int(shape[0]), int(shape[1])), degrees_of(angles)
        self.detectors = math.ceil(math.hypot(*self.shape)) if detectors is None else int(detectors)
        self.centre = self.detectors // 2 if centre is None else centre
        if not isinstance(self.centre, Real) or not -0.5 <= self.centre <= self.detectors - 0.5:
            raise ValueError(f"centre is a place on the detector, from 0 to {self.detectors - 1}, not {centre!r}")
        middle = finite_tensor([length // 2 for length in self.shape] if origin is None else origin, "the origin")
        if middle.shape != (2,):
            raise ValueError(f"origin is a row and a column, not {origin!r}")
        self.centre = float(self.centre)
        self.origin: tuple[float, ...] = tuple(middle.tolist())
        self._angles: Constant = Constant(self.angles)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """One that was pickled before there was a ``centre``."""
        vars(self).update({"centre": state["detectors"] // 2, "origin": [n // 2 for n in state["shape"]]} | state)

    def grown(self, rows: int, columns: int) -> "Radon":
        """The same scan of a scene with so many more rows and columns on each side."""
        wider = copy.copy(self)
        wider.shape = self.shape[0] + 2 * rows, self.shape[1] + 2 * columns
        wider.origin, wider._angles = (self.origin[0] + rows, self.origin[1] + columns), Constant(self.angles)
        return wider

    def apply(self, x: Tensor) -> Tensor:
        return self._map(x, self.shape, (len(self.angles), self.detectors), False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._map(y, (len(self.angles), self.detectors), self.shape, True)

    def output_shape(self, shape: Shape, like: Tensor) -> Shape:
        fits = tuple(shape[-2:]) == self.shape
        return (*shape[:-2], len(self.angles), self.detectors) if fits else super().output_shape(shape, like)

    def _map(self, values: Tensor, source: Shape, target: Shape, back: bool) -> Tensor:
        if values.shape[-2:] != source:
            raise ValueError(f"{self!r} needs a shape that ends in {source}, not {tuple(values.shape)}")
        rows = values.reshape(-1, math.prod(source))
        rows = rows if rows.dtype in (torch.float32, torch.float64) else rows.float()
        if self.angles.requires_grad and torch.is_grad_enabled():
            result = self._gather(rows) if back else self._scatter(rows)
        else:
            result = _Linear.apply(rows, self, back)
        return result.reshape(*values.shape[:-2], *target).to(values.dtype)

    def select_rows(self, axis: int, index: Tensor, like: Tensor) -> LinearMap | None:
        if axis != -2:
            return None
        part = copy.copy(self)
        part.angles = self._angles.like(like)[index]
        part._angles = Constant(part.angles)
        if (matrix := self._stored(like, back=False)) is not None:
            rays = index[:, None] * self.detectors + torch.arange(self.detectors, device="cpu")
            part._rows = Sparse.of(matrix).rows(rays.flatten(), like)
        part._keeps_matrices = False  # it is used once
        return part

    def _stored(self, like: Tensor, back: bool) -> Tensor | None:
        keeps = self._keeps_matrices and len(self.angles) * math.prod(self.shape) <= _MOST_STORED
        if not keeps or not like.is_cpu or self.angles.requires_grad or torch.is_autocast_enabled("cpu"):
            return None
        with torch.inference_mode(False):  # or the matrix would not be kept
            return self._angles.derived((like.dtype, back), lambda: self._matrix(like, back))

    def _product(self, rows: Tensor, back: bool) -> Tensor:
        if self._rows is not None:
            return self._rows.times(rows, back)
        if (matrix := self._stored(rows, back)) is None:
            return self._gather(rows) if back else self._scatter(rows)
        return torch.stack([matrix @ row for row in rows.contiguous()]) if len(rows) < 8 else (matrix @ rows.T).T

    def _taps(self, like: Tensor, count: int) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """For some views at a time: the detector before each pixel, and its weights on that one and on the next.

        Detectors are numbered through the whole sinogram, with two unseen ones at each end of a view.
        """
        (height, width), span = self.shape, self.detectors + 4
        axes = zip(self.shape, self.origin, strict=True)
        down, across = (torch.arange(n, dtype=like.dtype, device=like.device) - middle for n, middle in axes)
        radians = torch.deg2rad(self._angles.like(like))[:, None, None]
        step = max(1, _CHUNK.get(like.device.type, _CHUNK["other"]) // (count * height * width))
        for first in range(0, len(radians), step):
            cos, sin = radians[first : first + step].cos(), radians[first : first + step].sin()
            place = (across * cos + (self.centre + 2 - down[:, None] * sin)).clamp(0, span - 2)
            before = place.detach().floor()
            slope = 1 / torch.maximum(cos.abs(), sin.abs())  # the length of a ray in each row or column
            past = (place - before) * slope.square()
            views = torch.arange(first, first + len(cos), device=like.device)[:, None, None]
            index = (before.long() + views * span).flatten(1)
            yield index, (slope - past).relu().flatten(1), (past + (slope - slope.square())).relu().flatten(1)

    def _scatter(self, rows: Tensor) -> Tensor:
        total = rows.new_zeros(len(rows), len(self.angles) * (self.detectors + 4))
        for index, *weights in self._taps(rows, len(rows)):
            for shift, weight in enumerate(weights):
                add_at(total, 1, index.flatten() + shift, (rows[:, None] * weight).flatten(1))
        return total.view(len(rows), len(self.angles), -1)[..., 2:-2].flatten(1)

    def _gather(self, rows: Tensor) -> Tensor:
        padded = torch.nn.functional.pad(rows.reshape(len(rows), len(self.angles), -1), (2, 2)).flatten(1)
        total = rows.new_zeros(len(rows), math.prod(self.shape))
        for index, *weights in self._taps(rows, len(rows)):
            for shift, weight in enumerate(weights):
                seen = padded[:, shift:].gather(1, index.flatten().expand(len(rows), -1))
                total = total + (seen.view(len(rows), *index.shape) * weight).sum(1)
        return total

    def _matrix(self, like: Tensor, back: bool) -> Tensor:
        """The map or its adjoint in compressed rows, which on a CPU is several times quicker."""
        pixels, span, rays = math.prod(self.shape), self.detectors + 4, len(self.angles) * self.detectors
        found = []
        for index, *pair in self._taps(like, 2):
            index, weight = torch.stack([index, index + 1], -1).int(), torch.stack(pair, -1)
            view, detector = index // span, index % span - 2
            seen = (detector >= 0) & (detector < self.detectors) & (weight > 0)
            found.append((view * self.detectors + detector, weight, seen))
        if back:
            ray, weight, seen = (
                torch.cat([part.transpose(0, 1) for part in parts], 1) for parts in zip(*found, strict=True)
            )
            counts, columns, values = seen.sum((1, 2)), ray[seen], weight[seen]
        else:
            ray, weight, seen = (torch.cat(parts) for parts in zip(*found, strict=True))
            ray, order = ray[seen].sort(stable=True)
            pixel = torch.arange(pixels, dtype=torch.int32, device="cpu")[:, None].expand(seen.shape)
            counts, columns, values = ray.bincount(minlength=rays), pixel[seen][order], weight[seen][order]
        starts = torch.nn.functional.pad(counts.cumsum(0), (1, 0)).int()
        with warnings.catch_warnings(action="ignore"):  # torch calls its sparse tensors a beta
            size = (pixels, rays) if back else (rays, pixels)
            return torch.sparse_csr_tensor(starts, columns, values, size, device=values.device, check_invariants=False)

    def __repr__(self) -> str:
        return f"Radon({self.shape}, {len(self.angles)} views)"


class _Linear(torch.autograd.Function):
    """Each direction is the other's derivative, so autograd need keep nothing."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor, radon: Radon, back: bool) -> Tensor:
        ctx.radon, ctx.back = radon, back
        return radon._product(rows, back)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        return _Linear.apply(gradients[0], ctx.radon, not ctx.back), None, None


def degrees_of(angles: Any) -> Tensor:
    """The angles as a list, which a number of views stands for."""
    if isinstance(angles, Integral):
        if not _is_count(angles):
            raise ValueError(f"the number of views must be positive, not {angles}")
        angles = torch.arange(int(angles), dtype=torch.float64, device="cpu") * (180 / int(angles))
    degrees = finite_tensor(angles, "the list of angles")
    if degrees.ndim != 1:
        raise ValueError(f"angles is a number of views or a list of degrees, not of shape {tuple(degrees.shape)}")
    if len(degrees) >= _MANY and 0 < (span := float((degrees.max() - degrees.min()).detach())) < _RADIANS:
        message = f"{len(degrees)} angles span only {span:.3g} degrees; if they are radians, pass np.rad2deg(angles)"
        warnings.warn(message, stacklevel=3)
    return degrees if degrees.is_floating_point() else degrees.double()


def _is_count(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) > 0
