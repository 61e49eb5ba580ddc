"""The frame filter in plain torch, for any device: a few matrix products on tiles of bounded size."""

import itertools
import math

import torch
from torch import Tensor

from recon.kernels.frame_basis import dct_matrix, mirrored
from recon.operators.precision import product, products_are_rounded

_SIDE, _HALO, _DEPTH = 8, 7, 4
#: The patches in a tile, each with 64 coefficients. A CPU's are to stay in its cache, and a GPU's to be few.
_PATCHES_ON_CPU, _PATCHES_ELSEWHERE = 1 << 14, 1 << 20


def padded(x: Tensor, width: int, axis: int) -> Tensor:
    """Mirrored at both ends of an axis."""
    if width <= x.shape[axis]:
        return torch.cat([x.narrow(axis, 0, width).flip(axis), x, x.narrow(axis, -width, width).flip(axis)], axis)
    index = torch.from_numpy(mirrored(x.shape[axis], width, width))
    return x.index_select(axis, index.to(x.device, non_blocking=True))


def lost_in_planes(
    image: Tensor, guide: Tensor, bands: Tensor | None, variance: Tensor | None, means: int | None = None
) -> Tensor:
    """Φ*(Φ image / (1 + (Φ guide)⁴ / s⁴)) for 8×8 patches in the last two axes. See ``AdaptiveFrame`` for s.

    The patches keep their means in the first ``means`` planes, by default in all.
    """
    shape, dtype, (height, width) = image.shape, image.dtype, image.shape[-2:]
    precision = torch.float64 if products_are_rounded(image) else dtype
    basis = torch.from_numpy(dct_matrix(_SIDE)).to(image.device, precision, non_blocking=True)
    inverse = basis.T / _SIDE

    def planes(x: Tensor) -> Tensor:
        """Padded, and with the planes side by side in each row: (rows, planes, columns)."""
        return padded(padded(x.reshape(-1, height, width).transpose(0, 1), _HALO, 0), _HALO, 2)

    lost = image.new_empty((math.prod(shape[:-2]), height, width))
    image, guide = planes(image), planes(guide)
    if variance is not None:
        variance = planes(variance).unfold(0, _SIDE, 1).mean(-1).unfold(2, _SIDE, 1).mean(-1)
    if bands is not None:
        bands = bands.expand(*shape[:-2], _SIDE, _SIDE).reshape(-1, _SIDE, _SIDE).permute(1, 2, 0)

    most = _PATCHES_ON_CPU if image.is_cpu else _PATCHES_ELSEWHERE
    wide = _even_share(width, math.isqrt(most))
    tall = _even_share(height, most // wide)
    patches = (tall + _HALO) * (wide + _HALO)
    deep = max(min(most // patches, len(lost)), 1)
    recorded = any(part is not None and part.requires_grad for part in (image, bands, variance))
    spare, own, guides = (_Room(_SIDE**2 * patches * deep, basis, not recorded) for _ in range(3))
    for first, top, left in itertools.product(range(0, len(lost), deep), range(0, height, tall), range(0, width, wide)):
        some = slice(first, first + deep)
        pixels = slice(top, top + tall + 2 * _HALO), some, slice(left, left + wide + 2 * _HALO)
        power = _analyse(guide[pixels], basis, spare, guides).square_()
        if variance is not None:
            power /= variance[top : top + tall + _HALO, None, some, left : left + wide + _HALO]
        if bands is not None:
            power /= bands[:, None, :, some, None]
        divisor = torch.addcmul(power.new_ones(()), power, power, out=None if recorded else power)
        divisor[0, :, 0, : None if means is None else max(means - first, 0)] = math.inf
        found = _synthesise(_analyse(image[pixels], basis, spare, own).div_(divisor), inverse, spare, own)
        lost[some, top : top + tall, left : left + wide] = found.transpose(0, 1)
    return lost.view(shape)


def lost_in_volumes(image: Tensor, guide: Tensor, bands: Tensor | None, variance: Tensor | None) -> Tensor:
    """The same for 4×8×8 patches. Each frequency along z is a stack of planes for the 2-D filter."""
    basis = torch.from_numpy(dct_matrix(_DEPTH)).to(image.device, image.dtype, non_blocking=True)
    image, guide = (_slabs(part) for part in (image, guide))
    shape = image.shape[1:]
    variance = None if variance is None else _slabs(variance).mean(0)
    bands = None if bands is None else bands.expand(*shape[:-3], _DEPTH, _SIDE, _SIDE).movedim(-3, 0).unsqueeze(-3)
    # All frequencies at once, unless the volume is so large that memory counts for more than launches.
    together = _DEPTH if shape.numel() <= (_PATCHES_ON_CPU if image.is_cpu else _PATCHES_ELSEWHERE) else 1
    parts = []
    for first in range(0, _DEPTH, together):
        some = slice(first, first + together)
        layers = [product(basis[some], part.flatten(1)).view(together, *shape) for part in (image, guide)]
        tables = None if bands is None else bands[some], None if variance is None else variance.expand_as(layers[0])
        parts.append(lost_in_planes(layers[0], layers[1], *tables, means=0 if first else shape[:-2].numel()))
    lost = parts.pop() if len(parts) == 1 else torch.cat(parts)
    return _overlapped(product(basis.T / _DEPTH, lost.flatten(1)).view(lost.shape), -3)


def _slabs(x: Tensor) -> Tensor:
    """A view of every four slices in a row of the mirrored volume, which lie along a new first axis."""
    return padded(x, _DEPTH - 1, -3).unfold(-3, _DEPTH, 1).movedim(-1, 0)


def _even_share(length: int, most: int) -> int:
    return math.ceil(length / math.ceil(length / most))


class _Room:
    """Memory for one tile's coefficients after another's. Fresh pages would cost more than the sums on them."""

    def __init__(self, size: int, like: Tensor, usable: bool) -> None:
        self._memory = like.new_empty(size) if usable else None

    def _part(self, shape: torch.Size) -> Tensor | None:
        return None if self._memory is None else self._memory[: shape.numel()].view(shape)

    def copy(self, x: Tensor) -> Tensor:
        part = self._part(x.shape)
        return x.contiguous() if part is None else part.copy_(x)

    def product(self, matrix: Tensor, x: Tensor) -> Tensor:
        """Along the first axis."""
        columns = x.flatten(1)
        return torch.mm(matrix, columns, out=self._part(columns.shape)).view(x.shape)


def _analyse(tile: Tensor, basis: Tensor, spare: _Room, room: _Room) -> Tensor:
    """From (rows, planes, columns) to (vertical frequency, rows, horizontal frequency, planes, columns) of patches."""
    across = room.product(basis, spare.copy(tile.to(basis.dtype).unfold(2, _SIDE, 1).movedim(-1, 0)))
    return room.product(basis, spare.copy(across.unfold(1, _SIDE, 1).permute(4, 1, 0, 2, 3)))


def _synthesise(coefficients: Tensor, inverse: Tensor, spare: _Room, room: _Room) -> Tensor:
    """The pixels that all their 64 patches cover, as (rows, planes, columns)."""
    across = _overlapped(spare.product(inverse, coefficients), 1)
    return _overlapped(spare.product(inverse, room.copy(across.transpose(0, 1))), 3)


def _overlapped(patches: Tensor, axis: int) -> Tensor:
    """Add up patches that follow each other along ``axis``, and whose pixels lie along the first."""
    size, strides, halo = list(patches.shape), list(patches.stride()), len(patches) - 1
    size[axis], strides[0] = size[axis] - halo, strides[0] - strides[axis]
    return patches.as_strided(size, strides, halo * strides[axis]).sum(0)
