"""How the variance of noise changes over the frame, beside what brightness explains."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.polynomial.chebyshev import chebvander
from torch import Tensor

from recon.operators.precision import product

#: (top, bottom, left, right), as shares of a frame's height and width.
Box = tuple[float, float, float, float]


@dataclass(frozen=True)
class Field:
    """A factor whose logarithm is a Chebyshev series in the row and the column. The image is ``box`` of that frame."""

    coefficients: tuple[tuple[float, ...], ...]
    box: Box = (0.0, 1.0, 0.0, 1.0)

    def __call__(self, like: Tensor) -> Tensor:
        """The factor at each pixel of the last two axes."""
        rows, columns = (torch.from_numpy(part).to(like.dtype) for part in self._factors(*like.shape[-2:]))
        return product(*(part.to(like.device, non_blocking=True) for part in (rows, columns))).exp_()

    def _factors(self, height: int, width: int) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = (
            chebvander(2 * (start + (stop - start) * (np.arange(n) + 0.5) / n) - 1, len(self.coefficients) - 1)
            for start, stop, n in ((*self.box[:2], height), (*self.box[2:], width))
        )
        return rows @ self.coefficients, columns.T

    @property
    def ends(self) -> tuple[float, float]:
        """About the least and the greatest factor in the whole frame."""
        factors = np.exp(np.matmul(*Field(self.coefficients)._factors(16, 16)))
        return float(factors.min()), float(factors.max())

    def within(self, box: Box) -> "Field":
        return replace(self, box=box)

    def __str__(self) -> str:
        low, high = self.ends
        return f"varying by a factor of {(high / low) ** 0.5:.2g} over the frame"
