"""A filter across groups of similar patches, which is a resolvent."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from recon.functions.groups import AREA, WINDOW, Groups, chunks, pixels, suits_kernels, uploaded
from recon.kernels.fallback import or_plain
from recon.kernels.sharing import sharing
from recon.operators.precision import add_at, product

#: The least that is added to a Gram matrix, as a share of its trace, so that float32 can factor it.
FLOOR = 2e-5
_TINY = 1e-20


class GroupFilter:
    """W = Id − Σ Rᵀ √a Π L Π √a R on one image of shape (channel, *space), with a term for each group.

    R takes a group's patches, as the rows of a matrix. L = r (P Pᵀ + r Id)⁻¹ mixes those rows, where P holds the
    ``pilot``'s patches less their mean, and r is 64 times the group's entry of ``variances``, (channel, group). Each
    of the ``sharpenings`` replaces L by 3 L² − 2 L³, which moves its spectrum toward 0 and 1. a is each patch's share
    of each pixel, so Σ Rᵀ a R = Id, and Π projects √a out of each column. As 0 ≤ L ≤ Id, W is symmetric with its
    spectrum in [0, 1], and Π makes it keep constants.

    The kernel keeps the matrices L for the next application if they take at most ``memory`` bytes.
    """

    def __init__(self, groups: Groups, pilot: Tensor, variances: Tensor, sharpenings: int = 0, memory: int = 0) -> None:
        self._groups, self._sharpenings, self._memory = groups, sharpenings, memory
        self._pilot = pilot.detach().flatten(1).contiguous()
        self._ridges = (AREA * variances).clamp_min(_TINY).expand(len(pilot), len(groups)).contiguous()
        self._stored: np.ndarray | None = None

    def lost(self, x: Tensor) -> Tensor:
        """(Id − W) x"""
        return self._summed(x, self._groups.cover.rsqrt())

    def averaged(self, x: Tensor) -> Tensor:
        """The mean of all the groups' estimates of each pixel. That is a little better than W x, but not symmetric."""
        cover = self._groups.cover
        return x - self._summed(x, torch.ones_like(cover)).div_(cover.view(x.shape[1:]))

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_stored": None}  # quicker to compute than to send

    @or_plain
    def _summed(self, x: Tensor, roots: Tensor) -> Tensor:
        if (expected := (len(self._pilot), *self._groups.shape)) != x.shape:
            raise ValueError(f"the pilot has shape {expected}, but the image has {tuple(x.shape)}")
        flat = x.flatten(1).contiguous()
        fused = self._groups.fuse and x.dtype == self._pilot.dtype and suits_kernels(flat, self._ridges.numel())
        return (self._fused if fused else self._plain)(flat, roots).view(x.shape)

    @sharing()
    def _fused(self, x: Tensor, roots: Tensor) -> Tensor:
        from recon.kernels.groups import add_lost

        groups, out, stored = self._groups, torch.zeros_like(x), self._stored
        images, known = (out.numpy(), x.numpy(), self._pilot.numpy()), stored is not None
        if stored is None:
            fits = self._ridges.numel() * groups.size**2 * x.element_size() <= self._memory
            stored = np.empty((len(x) * fits, len(groups), groups.size**2), images[0].dtype)
        layout = groups.shape[-1], groups.members.numpy(), roots.numpy(), WINDOW.astype(stored.dtype)
        for cells in groups.cells:
            losses = self._ridges.numpy(), FLOOR, self._sharpenings, stored, known
            add_lost(len(cells), groups.members.numel() * AREA, images, cells, *layout, *losses)
        self._stored = stored if len(stored) else None
        return out

    def _plain(self, x: Tensor, roots: Tensor) -> Tensor:
        groups, out = self._groups, torch.zeros_like(x)
        offsets, window = pixels(groups.shape[-1], x), uploaded(WINDOW, x)
        for part in chunks(len(groups), 4 * len(x) * groups.size * AREA, x):
            index = groups.members[part, :, None] + offsets
            root = roots[index]
            unit = root * root.square().sum(-2, keepdim=True).rsqrt()
            patches = x[:, index]
            patches = root * (patches - (unit.square() * patches).sum(-2, keepdim=True))
            lost = product(self._losses(self._pilot[:, index], self._ridges[:, part, None, None]).to(x.dtype), patches)
            lost = (lost - unit * (unit * lost).sum(-2, keepdim=True)) * root * window
            add_at(out, 1, index.view(-1), lost.flatten(1))
        return out

    def _losses(self, patches: Tensor, ridges: Tensor) -> Tensor:
        patches = patches - patches.mean(-2, keepdim=True)
        identity = torch.eye(patches.shape[-2], dtype=patches.dtype, device=patches.device)
        added = torch.maximum(ridges, FLOOR * patches.square().sum((-2, -1), keepdim=True))
        factor = torch.linalg.cholesky_ex(
            product(patches, patches.mT) + added * identity
        ).L  # with no wait for the device
        inverse = torch.linalg.solve_triangular(factor, identity.expand_as(factor), upper=False)
        losses = ridges * product(inverse.mT, inverse)
        for _ in range(self._sharpenings):
            losses = product(product(losses, losses), 3 * identity - 2 * losses)
        return losses
