"""Total variation and its relatives: L21, L1 or Huber of a gradient."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from torch import Tensor

from recon.engine.geometry.graph import Graph
from recon.engine.iterations.patterns import gradient_norm
from recon.engine.iterations.term_state import TermState
from recon.engine.primitives.sampling import Sample, places
from recon.kernels import gradient
from recon.kernels.buffers import NumpyView, buffer, flat


class GradientState(TermState):
    """The gradient itself is never stored."""

    has_buffer = True

    def __init__(self, geometry: Graph, k: int, norm: Any, extent: tuple[int, ...] | None, weights: np.ndarray) -> None:
        super().__init__(geometry, k)
        core: Any = self.block.operators[0]
        like, ndim = self.batch.like, core.ndim
        self._core, self._norm_weights, self.certifies = core, weights, extent is None
        self._size = self.shape[-1 - ndim : -1]
        channels = self.shape[-2 - ndim] if len(norm.dim) == 2 else 1
        sizes = [*(1, *self._size)[-3:], *(1, *(extent or self._size))[-3:]]
        flags = [core.shift_invariant, extent is not None, not norm.dim, False]
        self._layout = np.array([*sizes, ndim, channels, *flags], np.int64)
        self._steps = np.array([*(1 / step for step in (1, *core.spacing)[-3:]), 0, norm.delta], like.numpy().dtype)
        self._rows = len(weights) * math.prod(self._size[:-1])
        self._sums = np.empty(self._rows // channels)
        self._right = geometry.normal.scratch(self.shape[:-1], like, right=True)
        self._out, self._x, self._q, self._base = (
            self._right.view(-1).numpy(),
            NumpyView(),
            NumpyView(_planar),
            NumpyView(flat),
        )
        self._sampled: Any = None
        self._entries: np.ndarray | None = None

    @classmethod
    def of(cls, geometry: Graph, k: int) -> GradientState | None:
        found = gradient_norm(geometry, k)
        return None if found is None else cls(geometry, k, *found)

    def _for_planes(self, values: np.ndarray) -> np.ndarray:
        return values.repeat(len(self._norm_weights) // len(values))

    def _weighed(self) -> None:
        self._cuts = self._norm_weights / self._for_planes(self.rho)
        self._factors, self._ratios = self._for_planes(self.coordinate_rho), self._for_planes(self.ratio)

    def _shrink(self, primal: Tensor, out: np.ndarray, ratios: np.ndarray, certifying: bool) -> np.ndarray:
        self._layout[-1], x, sums = certifying, self._x(primal), self._sums
        arguments = x, self._q(self.coordinate), out, self._layout, self._steps, self._cuts, ratios, sums
        gradient.shrink(len(sums), x.size, *arguments)
        return sums

    def _adjoint(self, source: np.ndarray, base: Tensor | None, factors: np.ndarray) -> Tensor:
        out = self._out
        arguments = source, out[:0] if base is None else self._base(base), out, self._layout, self._steps, factors
        gradient.adjoint(self._rows, out.size, *arguments)
        return self._right

    def _new_field(self) -> Tensor:
        return buffer((self.shape[-1], *self.shape[:-1]), self.batch.like).movedim(0, -1)

    def begin(self, primal: list[Tensor], dual: Tensor | None) -> None:
        self.reweigh(self.geometry.rho[self.k])
        self.coordinate, self._steps[3] = self._new_field().zero_(), 0
        # With no dual and no relaxation, this leaves q = ∇x.
        self._shrink(primal[0], self._q(self.coordinate), 0 * self._ratios, certifying=False)
        if dual is not None:
            self.coordinate -= dual / self.geometry.weights[self.k]
            self._clear_borders()

    def arrange(self) -> None:
        if not self.coordinate.movedim(-1, 0).is_contiguous():
            self.coordinate = self._new_field().copy_(self.coordinate)
            self._clear_borders()

    def _clear_borders(self) -> None:
        for axis in range(0 if self._core.shift_invariant else self._core.ndim):
            self.coordinate[..., axis].select(axis - self._core.ndim, -1).zero_()

    def update(self, primal: list[Tensor], relaxation: float) -> np.ndarray:
        self._steps[3] = relaxation
        return self._shrink(primal[0], self._q(self.coordinate), self._ratios, certifying=False)

    def push(self, right: list[Any], owned: list[bool], filtered: dict[int, Tensor]) -> None:
        right[0], owned[0] = self._adjoint(self._q(self.coordinate), right[0], self._factors), True

    def slack(self, primal: Tensor, balance: Tensor | None) -> tuple[np.ndarray, Tensor]:
        dual = _planar(self._new_field()).numpy()
        slack = self.rho * self._shrink(primal, dual, self._ratios, True).reshape(self.batch.size, -1).sum(1)
        return np.maximum(slack, 0), self._adjoint(dual, balance, -self._for_planes(self.rho))

    def release(self) -> None:
        self._right = self._right.new_empty(0)
        self._out, self._base = self._right.numpy(), NumpyView(flat)

    def _places(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """For each sampled entry: its pixel, that pixel's neighbour, its component, and its reciprocal spacing."""
        if self._sampled is None:
            shape, ndim = self.shape[self.batch.batched :], self._core.ndim
            *pixel, component = places(shape)
            moved = [index + (component == axis) for axis, index in enumerate(pixel, ndim - len(pixel))]
            mode: Any = "wrap" if self._core.shift_invariant else "clip"
            here, there = (np.ravel_multi_index(index, shape[:-1], mode) for index in (pixel, moved))
            self._sampled = here, there, component, 1 / np.array(self._core.spacing)[component]
        return self._sampled

    def first_image(self, primal: list[Tensor]) -> np.ndarray:
        here, there, _, step = self._places()
        rows = self._x(primal[0]).reshape(self.batch.size, -1)
        return (rows.take(there, 1) - rows.take(here, 1)) * step

    def sample(self, primal: list[Tensor]) -> Sample:
        here, _, component, _ = self._places()
        if self._entries is None:
            pixels = math.prod(self.shape[:-1])
            self._entries = component * pixels + here + np.arange(0, pixels, pixels // self.batch.size)[:, None]
        image = self.first_image(primal)
        dual = image - self._q(self.coordinate).take(self._entries)
        dual *= self.coordinate_rho[:, None]
        return image, dual


def _planar(field: Tensor) -> Tensor:
    return field.movedim(-1, 0).view(-1)
