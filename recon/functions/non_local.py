"""The non-local penalty on a batch of images, and the estimate that guides it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from recon.functions.base import Penalty, Step
from recon.functions.decorrelated import decorrelate, recorrelate
from recon.functions.group_filter import GroupFilter
from recon.functions.groups import AREA, Groups
from recon.kernels.sharing import sharing


class _Search(NamedTuple):
    size: int
    nearness: float
    radius: int


_FINAL, _PILOT = _Search(64, 0.4, 24), _Search(48, 0.2, 16)
_FEEDBACK = 0.5  # the share of what one round of the pilot removed that the next gets back


class Noisiness:
    """The noise's variance in each decorrelated channel, (batch, channel), times ``local`` at each pixel."""

    def __init__(self, variances: Tensor, local: Tensor | None = None) -> None:
        self._variances = variances.clamp_min(1e-16)
        self._local = None if local is None else local.expand(len(variances), *local.shape[1:])

    def grouped(self, index: int, image: Tensor, search: _Search, shift: int, fuse: bool) -> tuple[Groups, Tensor]:
        """The groups of one decorrelated image, found in its first channel, and the variances in each."""
        variances = self._variances[index, :, None]
        groups = Groups(image[0] * variances[0].rsqrt(), search.size, search.nearness, shift, fuse, search.radius)
        return groups, variances if self._local is None else variances * groups.means(self._local[index])


@sharing()
def low_rank(noisy: Tensor, guide: Tensor, noise: Noisiness, thresholds: Sequence[float], fuse: bool = True) -> Tensor:
    """Keep, in each group of noisy patches, the components that stand out of the noise. ``guide`` finds the groups.

    There is a round for each threshold, which is a multiple of the largest eigenvalue that white noise alone gives.
    """
    edge, found = (1 + math.sqrt(_PILOT.size / AREA)) ** 2, []
    for index, (data, estimate) in enumerate(zip(decorrelate(noisy), decorrelate(guide), strict=True)):
        for turn, threshold in enumerate(thresholds):
            image = torch.lerp(estimate, data, _FEEDBACK) if turn else data
            groups, variances = noise.grouped(index, estimate, _PILOT, turn + 1, fuse)
            estimate = GroupFilter(groups, image, threshold * edge * variances, sharpenings=3).averaged(image)
        found.append(estimate)
    return recorrelate(torch.stack(found))


class NonLocalFilter:
    """The penalty whose resolvent at step 1 is V W V, on images of shape (batch, channel, *space).

    W is the ``GroupFilter`` of ``pilot`` in decorrelated channels, and V the resolvent of ``local``, another symmetric
    filter with its spectrum in [0, 1]. So is the product, and the penalty is a convex quadratic. V takes the noise that
    all patches of a group share. At most ``memory`` bytes go to making later applications quicker.
    """

    fixed_step = 1.0

    @sharing()
    def __init__(self, pilot: Tensor, noise: Noisiness, local: Penalty, memory: int = 0, fuse: bool = True) -> None:
        self._local, self._filters = local, []
        for index, image in enumerate(decorrelate(pilot.detach())):
            groups, variances = noise.grouped(index, image, _FINAL, 0, fuse)
            self._filters.append(GroupFilter(groups, image, variances, memory=memory // len(pilot)))

    def resolvent(self, x: Tensor, step: Step) -> Tensor:
        x = self._local.resolvent(x, step)
        lost = torch.stack([part.lost(image) for part, image in zip(self._filters, decorrelate(x), strict=True)])
        return self._local.resolvent(x - recorrelate(lost), step)

    def __repr__(self) -> str:
        return "NonLocalFilter"
