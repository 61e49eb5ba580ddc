"""The solve with N, on the kernels of ``recon.kernels.spectral``."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from recon.engine.geometry.graph import Graph
from recon.engine.geometry.normal import Diagonal, Normal
from recon.kernels import spectral
from recon.kernels.buffers import NumpyView, buffer, flat
from recon.kernels.fft import ORDER, plan
from recon.kernels.lanes import HALF, WIDTH
from recon.operators import Gradient


class FusedNormal(Normal):
    """It writes each solution over the last one, which suits the reduced iteration alone."""

    def __init__(self, geometry: Graph, plain: Diagonal) -> None:
        self.gains, self.quadratic_gain, self.filters = plain.gains, plain.quadratic_gain, dict.fromkeys(plain.filters)
        like, self._shape, self._size = geometry.batch.like, plain.shape, plain.size
        self._dtype = like.numpy().dtype
        self._cosine, self._strips = plain.basis == "cosine", self._size[-1] // 2 // HALF + 1
        self._planes, self._rows = math.prod(self._shape[: -plain.ndim]), math.prod(self._size[:-1])
        plans = [plan(length, self._cosine) for length in (1, *self._size)[-3:]]
        self._ints, self._reals = _table([p[0] for p in plans], np.int64), _table([p[1] for p in plans], self._dtype)

        # N is Σ_j (constant_j + Σ_k ρ_k·mixture[k, j])·gram_j.
        blocks = geometry.lifted.terms + geometry.lifted.quadratics
        cores = [block.operators[0] for block in blocks]
        bounds = [core.frame_bound(self._shape) for core in cores]
        stencils = (type(core) is Gradient or bound is not None for core, bound in zip(cores, bounds, strict=True))
        if self._cosine and all(stencils):
            self._mode = spectral.TRIDIAGONAL
            mixture = np.array([self._stencil(core, bound) for core, bound in zip(cores, bounds, strict=True)])
            weights = np.array([block.penalty.weight for block in geometry.lifted.quadratics])
            self._mixture, self._constant = mixture[: len(plain.gains)], weights @ mixture[len(plain.gains) :]
            across, down = (4 * np.sin(np.arange(n) * (np.pi / 2 / n)) ** 2 for n in self._size[:-3:-1])
            self._grams = _table([across[self._columns()].reshape(-1), down], self._dtype)
        else:
            self._mode = spectral.COSINE if self._cosine else spectral.FOURIER
            self._mix([*plain.grams, plain.fixed], like)
        self._filters = np.empty((len(self.filters), self._strips * self._rows * WIDTH), self._dtype)
        for row, transfer in zip(self._filters, plain.filters.values(), strict=True):
            parts = row.reshape(self._strips, self._rows, 2, HALF)
            parts[:, :, 0], parts[:, :, 1] = self._arrange(transfer.real), self._arrange(transfer.imag)

        self._groups = -(-self._rows // WIDTH)
        length = self._planes * self._strips * self._groups * WIDTH * WIDTH
        self._spectra = buffer((1 + len(self.filters), length), like).numpy()
        self._idle = dict(enumerate(self._spectra))
        outputs = [buffer(self._shape, like) for _ in self._spectra]
        self._solution = outputs[:1], dict(zip(self.filters, outputs[1:], strict=True))
        self._lanes = [
            (NumpyView(flat), self._spectra[j : j + 1], out.view(-1).numpy()) for j, out in enumerate(outputs)
        ]

    @classmethod
    def of(cls, geometry: Graph) -> FusedNormal | None:
        plain = geometry.normal
        fits = isinstance(plain, Diagonal) and plain.ndim in (2, 3) and plain.size[-1] >= HALF
        # The kernels have one table for all planes, so N must be the same in each channel.
        fits = fits and all(getattr(gram, "ndim", 0) <= plain.ndim for gram in (*plain.grams, plain.fixed))  # type: ignore[attr-defined]
        return cls(geometry, plain) if fits else None  # type: ignore[arg-type]

    def _stencil(self, core: Any, bound: float | None) -> list[float]:
        """L*L as multiples of Id, and of D*D along the first axis, the second if that is transformed, and the rows."""
        if bound is not None:
            return [bound, 0.0, 0.0, 0.0]
        deep, high, wide = (0.0, 0.0, *(step**-2 for step in core.spacing))[-3:]
        return [0.0, deep, high, wide] if self._ints[0, 0] > 1 else [0.0, high, 0.0, wide]

    def _mix(self, grams: list[Tensor | float], like: Tensor) -> None:
        """Lay out each gram that is an array, and one of ones for all that are numbers. The last is Q."""
        arrays = [gram for gram in grams if isinstance(gram, Tensor)]
        if any(not isinstance(gram, Tensor) and gram for gram in grams):
            arrays.append(like.new_ones(1))
        mixture, column = np.zeros((len(grams), len(arrays))), 0
        for k, gram in enumerate(grams):
            if isinstance(gram, Tensor):
                mixture[k, column], column = 1, column + 1
            elif gram:
                mixture[k, -1] = gram
        self._mixture, self._constant = mixture[:-1], mixture[-1]
        self._grams = np.stack([self._arrange(array) for array in arrays]).reshape(len(arrays), -1)

    def _columns(self) -> np.ndarray:
        """The frequency in each lane of each strip. Lanes past the end repeat the last, so that N stays invertible."""
        length = self._size[-1]
        low = np.minimum(np.arange(self._strips * HALF), length // 2).reshape(-1, HALF)
        return np.concatenate([low, np.minimum(length - low, length - 1)], 1) if self._cosine else low

    def _arrange(self, symbol: Tensor) -> np.ndarray:
        """A symbol in the layout of the strips, with its rows in the order that the transforms leave them in."""
        width = self._size[-1] if self._cosine else self._size[-1] // 2 + 1
        rows = symbol.expand(*self._size[:-1], width).reshape(self._rows, width)
        if self._cosine:
            return rows.numpy()[:, self._columns()].swapaxes(0, 1)
        padded = torch.cat([rows, rows[:, -1:].expand(-1, self._strips * HALF - width)], 1)
        deep, high = (np.argsort(table[ORDER : ORDER + table[0]]) for table in self._ints[:2])
        order = torch.from_numpy((deep[:, None] * len(high) + high).reshape(-1))
        return padded.index_select(0, order).view(self._rows, self._strips, HALF).transpose(0, 1).contiguous().numpy()

    def weigh(self, weights: np.ndarray) -> None:
        factors = np.concatenate([weights.T @ self._mixture + self._constant, weights[list(self.filters)].T], 1)
        for_planes = np.repeat(factors, self._planes // len(factors), 0).astype(self._dtype)
        self._tables = self._ints, self._reals, self._grams, self._filters, for_planes

    def solve(self, right: list[Tensor], filtered: dict[int, Tensor]) -> tuple[list[Tensor], dict[int, Tensor]]:
        kernel, tables = spectral.solve_pass, self._tables
        groups, sources = self._planes * self._groups, [right[0], *(filtered[k] for k in self.filters)]
        for source, (view, spectrum, output) in zip(sources, self._lanes, strict=True):
            kernel(groups, output.size, spectral.ROWS, view(source), spectrum, *tables)
        kernel(self._planes * self._strips, output.size, self._mode, output, self._spectra, *tables)
        for _, spectrum, output in self._lanes:
            kernel(groups, output.size, spectral.BACK, output, spectrum, *tables)
        return self._solution

    def filter(self, primal: Tensor) -> dict[int, Tensor]:
        if not self.filters:
            return {}
        weights = np.zeros((self._planes, len(self.filters)), self._dtype)
        kernel, tables = spectral.solve_pass, (self._ints, self._reals, self._grams[:0], self._filters, weights)
        groups, source = self._planes * self._groups, flat(primal).numpy()
        self._spectra[1:] = 0
        kernel(groups, source.size, spectral.ROWS, source, self._spectra[:1], *tables)
        kernel(self._planes * self._strips, source.size, self._mode, source, self._spectra, *tables)
        for _, spectrum, output in self._lanes[1:]:
            kernel(groups, output.size, spectral.BACK, output, spectrum, *tables)
        return self._solution[1]

    def scratch(self, shape: tuple[int, ...], like: Tensor, right: bool = False) -> Tensor:
        # The first spectrum is written while the right side is read, and the others after that.
        for j in sorted(self._idle):
            if j or not right:
                return torch.from_numpy(self._idle.pop(j)[: math.prod(shape)]).view(shape)
        return super().scratch(shape, like)

    def release(self) -> None:
        self._spectra, self._lanes, self._idle = self._spectra[:0].copy(), [], {}


def _table(rows: list[np.ndarray], dtype: Any) -> np.ndarray:
    table = np.zeros((len(rows), max(map(len, rows))), dtype)
    for target, row in zip(table, rows, strict=True):
        target[: len(row)] = row
    return table
