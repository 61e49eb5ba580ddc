"""Solve N x = b for several variables under periodic convolutions, where N is a small matrix at each frequency.

Each variable is an image, or an image with one more axis of components, as a gradient is.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from recon.engine.geometry.lifting import Lifted
from recon.engine.geometry.normal import Normal
from recon.engine.primitives.batch import Batch
from recon.engine.primitives.block import Block

_MOST_COMPONENTS = 8


class Coupled(Normal):
    def __init__(self, lifted: Lifted, batch: Batch) -> None:
        self.batch, self.shapes = batch, lifted.shapes
        self.image = min(self.shapes, key=len)
        self.size, self.axes = self.image[-lifted.ndim :], tuple(range(-lifted.ndim, 0))
        self.widths = [1 if shape == self.image else shape[-1] for shape in self.shapes]
        self.grams = [self._probe(term) for term in lifted.terms]
        self.fixed: Any = sum(block.penalty.weight * self._probe(block) for block in lifted.quadratics)
        self.gains = [_largest_trace(gram) or 1.0 for gram in self.grams]
        self.quadratic_gain = _largest_trace(self.fixed) if lifted.quadratics else 0.0

    @classmethod
    def of(cls, lifted: Lifted, batch: Batch) -> Coupled | None:
        """None unless the problem has this form and N is invertible."""
        blocks, image = lifted.terms + lifted.quadratics, min(lifted.shapes, key=len)
        if (
            not 0 < lifted.ndim <= len(image)
            or not all(image in (shape, shape[:-1]) for shape in lifted.shapes)
            or sum(1 if shape == image else shape[-1] for shape in lifted.shapes) > _MOST_COMPONENTS
            or not all(operator.shift_invariant for block in blocks for operator in block.operators.values())
        ):
            return None
        normal = cls(lifted, batch)
        # One round trip shows both that N is invertible and that each operator convolves along the image's axes.
        generator = torch.Generator().manual_seed(0)
        probe = [
            torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu").to(batch.like)
            for shape in lifted.shapes
        ]
        weights = [1 / gain for gain in normal.gains]
        normal.weigh(np.repeat(np.c_[weights], batch.size, 1))
        weights += [block.penalty.weight for block in lifted.quadratics]
        right = [torch.zeros_like(part) for part in probe]
        for weight, block in zip(weights, blocks, strict=True):
            right = [total + weight * part for total, part in zip(right, _gram(block, probe), strict=True)]
        back, _ = normal.solve(right, {})
        return normal if all((a - b).norm() < 1e-2 * a.norm() for a, b in zip(probe, back, strict=True)) else None

    def _stack(self, parts: list[Tensor], axes: int) -> Tensor:
        return torch.cat([part[None] if part.ndim == axes else part.movedim(-1, 0) for part in parts])

    def _unstack(self, stack: Tensor) -> list[Tensor]:
        pairs = zip(stack.split(self.widths), self.shapes, strict=True)
        return [part[0] if shape == self.image else part.movedim(0, -1) for part, shape in pairs]

    def _probe(self, block: Block) -> Tensor:
        """The matrix of L*L at each frequency, on the first two axes, from impulse responses."""
        columns, width = [], sum(self.widths)
        for column in range(width):
            impulse = self.batch.like.new_zeros((width, *self.size))
            impulse[(slice(column, column + 1), *(slice(0, 1),) * len(self.size))] = 1
            response = self._stack(_gram(block, self._unstack(impulse)), len(self.size))
            columns.append(torch.fft.rfftn(response, dim=self.axes))
        matrix = torch.stack(columns, 1)
        return matrix[(slice(None), slice(None), *(None,) * (len(self.image) - len(self.size)))]

    def weigh(self, weights: np.ndarray) -> None:
        steps = [self.batch.step(row, len(self.image)) for row in weights]
        matrix = sum((step * gram for step, gram in zip(steps, self.grams, strict=True)), self.fixed).clone()
        # Gauss–Jordan on whole planes, many times quicker than a batch of tiny inverses. N is positive definite.
        for j in range(len(matrix)):
            pivot, column = 1 / matrix[j, j].real, matrix[:, j].clone()
            matrix[:, j].zero_()
            matrix[j, j].fill_(1)
            row = matrix[j] * pivot
            matrix.addcmul_(column[:, None], row[None], value=-1)
            matrix[j] = row
        self._inverse = matrix

    def solve(self, right: list[Tensor], filtered: dict[int, Tensor]) -> tuple[list[Tensor], dict[int, Tensor]]:
        spectra = torch.fft.rfftn(self._stack(right, len(self.image)), dim=self.axes)
        solved = self._inverse[:, 0] * spectra[0]
        for j in range(1, len(spectra)):
            solved.addcmul_(self._inverse[:, j], spectra[j])
        return self._unstack(torch.fft.irfftn(solved, self.size, self.axes)), {}


def _largest_trace(matrices: Any) -> float:
    return float(matrices.diagonal(dim1=0, dim2=1).real.sum(-1).max())


def _gram(block: Block, parts: list[Tensor]) -> list[Tensor]:
    image: Any = sum(operator(parts[i]) for i, operator in block.operators.items())
    operators = block.operators
    return [operators[i].adjoint(image) if i in operators else torch.zeros_like(part) for i, part in enumerate(parts)]
