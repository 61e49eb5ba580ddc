"""The parts of an iteration that kernels can do, in plain torch and with numba. Triton's are in ``gpu``."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from recon.engine.geometry.graph import Graph
from recon.engine.iterations.term_state import TermState
from recon.engine.primitives.batch import Batch, along
from recon.functions.base import Step
from recon.kernels.compilation import Kernels

#: Of one term in the ordered iteration: L_k t*, g_k, v_k* and L_k x − r_k.
Row = tuple[Tensor, Tensor, Tensor, Tensor]

_PATTERNS = Kernels("recon.kernels.spectral", "recon.kernels.gradient", "recon.kernels.pointwise")
_PROJECTION = Kernels("recon.kernels.projection")


class Backend:
    """Plain torch, for any device."""

    #: Whether the general iterations run on kernels from the start.
    projects = False

    def __init__(self, batch: Batch) -> None:
        self.batch = batch

    def worth_fusing(self, geometry: Graph, ahead: int = 0) -> bool:
        """Whether to call ``fuse_patterns``, for this iteration and so many ``ahead``."""
        return False

    def fuse_patterns(self, geometry: Graph) -> tuple[list[TermState], bool]:
        """A state for each term, and whether any kernel is in use. The geometry's solver may be replaced."""
        return [TermState(geometry, k) for k in range(len(geometry.terms))], False

    def movement(self, new: Tensor, old: Tensor) -> np.ndarray:
        """Copy ``new`` to ``old``. Returns ‖new − old‖², the least and the largest of ``new``, as three rows."""
        batch = self.batch
        square = batch.square(old.sub_(new))
        rows = batch.rows(old.copy_(new))
        return batch.hosts([square.view(-1), rows.amin(1), rows.amax(1)])

    def separation(self, parts: list[Tensor], ends: list[Tensor], slopes: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
        """Σ ⟨part − end, slope⟩, and each ‖slope‖²."""
        excess = self.batch.dots((part - end for part, end in zip(parts, ends, strict=True)), slopes)
        return excess, [self.batch.dot(slope, slope) for slope in slopes]

    def products(self, row: Row) -> Tensor:
        """‖L t*‖², ⟨L t*, g⟩ and ‖g‖²"""
        (move, gap, _, _), dot = row, self.batch.dot
        return torch.stack([dot(move, move), dot(move, gap), dot(gap, gap)])

    def advance(self, row: Row, step: Step, theta: Step, rho: Step) -> None:
        """v* − θ t_k, with t_k = ρ_k (γ L_k t* − g_k), takes the place of the gap, and the image moves by −θ L_k t*."""
        move, gap, dual, image = row
        step, theta, rho = (self.batch.spread(s, gap) if isinstance(s, Tensor) else s for s in (step, theta, rho))
        along(dual, theta * rho, along(gap, -step, move, out=gap), out=gap)
        along(image, -theta, move, out=image)

    def on_host(self, rows: list[Row]) -> list[Any]:
        """For one problem on the CPU: for each row, what does those two in plain numbers, or None."""
        return [None] * len(rows)


class Numba(Backend):
    """For CPU tensors. An iteration's loss in plain torch is reckoned as seconds for each value, plus an overhead."""

    _fused = False

    def worth_fusing(self, geometry: Graph, ahead: int = 0) -> bool:
        seconds = 7e-9 * sum(map(math.prod, geometry.shapes)) + 2e-4
        return _PATTERNS.worthwhile(self.batch.like.dtype, seconds, ahead * seconds)

    def fuse_patterns(self, geometry: Graph) -> tuple[list[TermState], bool]:
        from recon.engine.iterations.fusion import fuse_patterns

        states, self._fused = fuse_patterns(geometry)
        return states, self._fused

    def movement(self, new: Tensor, old: Tensor) -> np.ndarray:
        if not self._fused:
            return super().movement(new, old)
        from recon.engine.iterations.fusion.movement import movement

        return movement(new, old, self.batch.size)

    def on_host(self, rows: list[Row]) -> list[Any]:
        if not _PROJECTION.worthwhile(self.batch.like.dtype, 1e-9 * sum(row[0].numel() for row in rows) + 1e-4):
            return super().on_host(rows)
        from recon.engine.iterations.fusion.projection import FlatTerm

        return [FlatTerm.of(*row) for row in rows]
