"""Groups of similar patches."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from recon.kernels.compilation import Kernels
from recon.kernels.fallback import or_plain

SIDE, STEP = 8, 4
AREA = SIDE * SIDE
_RUN = 16  # candidates that the kernel takes at once, along a row
_VOLUME_REACH = (3, 8, 8)  # how far a search goes along z, y and x
_CHUNK = 1 << 22  # values that plain torch gathers at once; a GPU takes 16 times as many
_PLAIN_SECONDS = 2e-4  # for each group, as `kernels.compilation` reckons them
_KERNELS = Kernels("recon.kernels.groups")


def _bell(power: float) -> np.ndarray:
    line = np.sin(np.pi * (np.arange(SIDE) + 0.5) / SIDE) ** power
    return np.outer(line, line).ravel()


#: How much of a say each pixel of a patch has, where patches overlap.
WINDOW = _bell(0.5)


def uploaded(array: np.ndarray, like: Tensor) -> Tensor:
    return torch.from_numpy(array).to(like.device, like.dtype if array.dtype.kind == "f" else None, non_blocking=True)


def chunks(count: int, values: int, like: Tensor) -> list[slice]:
    """Split ``count`` groups, each of which needs so many values."""
    step = max(_CHUNK * (1 if like.is_cpu else 16) // values, 1)
    return [slice(start, start + step) for start in range(0, count, step)]


def suits_kernels(x: Tensor, groups: int) -> bool:
    if type(x) is not Tensor or not x.is_cpu or x.requires_grad or x.dtype not in (torch.float32, torch.float64):
        return False
    return _KERNELS.worthwhile(x.dtype, _PLAIN_SECONDS * groups, ahead=4 * _PLAIN_SECONDS * groups)


class Groups:
    """For the 8×8 patch at every fourth pixel of a plane or volume, the ``size`` patches around that are most like it.

    ``guide`` is in units of the noise. The distance of two patches is the sum of their squared differences, plus
    ``nearness`` for each pixel that they lie apart. A patch lies in one slice, and its likes may lie in others. In an
    image with too few patches, a group repeats its own. ``shift`` moves the grid. In a plane, the search covers
    offsets from −``radius`` to ``radius`` − 1.
    """

    @or_plain
    def __init__(
        self, guide: Tensor, size: int, nearness: float, shift: int = 0, fuse: bool = True, radius: int = 16
    ) -> None:
        if guide.ndim not in (2, 3) or min(guide.shape[-2:]) < SIDE or guide.numel() >= 1 << 31:
            raise ValueError(f"cannot group the {SIDE}×{SIDE} patches of an image of shape {tuple(guide.shape)}")
        if size not in (16, 32, 48, 64) or radius < 8 or radius % 8:
            raise ValueError(f"size must be 16, 32, 48 or 64 and radius a multiple of 8, not {size} and {radius}")
        self.shape, self.size, self.fuse, self._like = tuple(guide.shape), size, fuse, guide.new_empty(0)
        volume = guide.detach().reshape(-1, *guide.shape[-2:])
        reach = _VOLUME_REACH if len(volume) > 1 else (0, radius, radius)
        places, self.cells = _grid(volume.shape, reach, shift)
        deep, down, across = reach
        moves = np.mgrid[-deep : deep + 1, -down:down, -across:across].reshape(3, -1)
        # The last term parts candidates that lie equally far away, in the same way on every device.
        bias = nearness * (np.linalg.norm(moves, axis=0) + moves.any(0) * np.linspace(0, 0.1, moves.shape[1]))
        padded = torch.nn.functional.pad(volume, (across, across, down, down, deep, deep), value=math.inf).contiguous()
        wide, narrow = (np.array([part.shape[1] * part.shape[2], part.shape[2], 1]) for part in (padded, volume))
        corners, own = wide @ (places + np.array(reach)[:, None]), int(np.flatnonzero(~moves.any(0))[0])
        find = _nearest_fused if fuse and suits_kernels(padded, len(corners)) else _nearest_plain
        chosen = find(padded, corners, wide @ moves, bias, size, own)
        #: Where the first pixel of each group's own patch, and of each of its members, lies in the flattened image.
        self.corners = uploaded((narrow @ places).astype(np.int32), guide)
        jumps = uploaded((narrow @ moves).astype(np.int32), guide)
        self.members = jumps.index_select(0, chosen.view(-1)).view(-1, size).add_(self.corners[:, None])

    def __len__(self) -> int:
        return len(self.corners)

    @cached_property
    def cover(self) -> Tensor:
        """The sum of the windows of all members, at each pixel. It is positive."""
        counts = self.members.new_zeros(math.prod(self.shape))
        counts.index_add_(0, self.members.view(-1), counts.new_ones(1).expand(self.members.numel()))
        cover = counts.to(self._like.dtype)
        for pitch in (1, self.shape[-1]):  # no patch starts so late in a row or a slice that it would wrap
            spread = torch.zeros_like(cover)
            for shift, tap in enumerate(np.sqrt(WINDOW[:: SIDE + 1]).tolist()):
                spread[shift * pitch :].add_(cover[: len(cover) - shift * pitch], alpha=tap)
            cover = spread
        return cover

    def means(self, image: Tensor) -> Tensor:
        """The mean of an image over each group's own patch."""
        flat = image.reshape(-1)
        for pitch in (1, self.shape[-1]):
            for width in (1, 2, 4):
                flat = flat[: -width * pitch] + flat[width * pitch :]
        return flat.index_select(0, self.corners) / AREA


def pixels(pitch: int, like: Tensor) -> Tensor:
    """Where a patch's pixels lie from its first."""
    return uploaded((np.arange(SIDE)[:, None] * pitch + np.arange(SIDE)).ravel(), like)


def _grid(shape: tuple[int, ...], reach: tuple[int, ...], shift: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """The places of the groups, cell by cell, and for each round the ranges of cells that cannot touch each other."""
    lines = [np.unique(np.r_[0, shift % STEP : length - SIDE : STEP, length - SIDE]) for length in shape[1:]]
    places = np.stack(np.meshgrid(np.arange(shape[0]), *lines, indexing="ij")).reshape(3, -1)
    cell = places // np.array([max(2 * reach[0], 1), 2 * reach[1] + SIDE, 2 * reach[2] + SIDE])[:, None]
    rounds = np.array([4, 2, 1]) @ (cell % 2)
    key = np.ravel_multi_index((rounds, *cell), (8, *(cell.max(1) + 1)))
    order = key.argsort(kind="stable")
    starts = np.flatnonzero(np.diff(key[order], prepend=-1))
    ranges, rounds = np.stack([starts, np.r_[starts[1:], len(key)]], 1), rounds[order[starts]]
    return places[:, order], [ranges[rounds == turn] for turn in np.unique(rounds)]


def _nearest_fused(
    padded: Tensor, corners: np.ndarray, jumps: np.ndarray, bias: np.ndarray, size: int, own: int
) -> Tensor:
    from recon.kernels.groups import match

    chosen, flat = np.full((len(corners), size), own, np.int32), padded.view(-1).numpy()
    runs = jumps[::_RUN].copy()
    match(len(corners), len(corners) * len(bias), flat, padded.shape[2], corners, runs, bias.astype(flat.dtype), chosen)
    return torch.from_numpy(chosen)


def _nearest_plain(
    padded: Tensor, corners: np.ndarray, jumps: np.ndarray, bias: np.ndarray, size: int, own: int
) -> Tensor:
    flat, starts, moves, costs = padded.view(-1), *(uploaded(array, padded) for array in (corners, jumps, bias))
    pitch, found = padded.shape[2], []
    rows = flat.unfold(0, _RUN + SIDE - 1, 1)
    for part in chunks(len(corners), SIDE * len(bias), padded):
        distances = costs.view(-1, _RUN)
        for row in range(SIDE):
            at = starts[part] + row * pitch
            others = rows[at[:, None] + moves[::_RUN]].unfold(-1, _RUN, 1)
            distances = distances + (others - rows[at][:, None, :SIDE, None]).square_().sum(2)
        nearest, chosen = distances.flatten(1).topk(size, largest=False)
        found.append(chosen.masked_fill_(~nearest.isfinite(), own).int())
    return torch.cat(found)
