"""Real problems whose data term is cut into blocks, for the schedule study."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from skimage import data, transform
from torch import Tensor

from experiments.race.scans import cases
from recon import Problem, Term, Variable
from recon.functions import L21, SquaredL2
from recon.operators import Blur, Crop, FourierSampling, Gradient, LinearMap, Radon

PARTS = 4


class Counted(LinearMap):
    def __init__(self, inner: LinearMap) -> None:
        self.inner, self.calls = inner, list[None]()  # a list, since threads append to it safely

    def apply(self, x: Tensor) -> Tensor:
        self.calls.append(None)
        return self.inner(x)

    def adjoint(self, y: Tensor) -> Tensor:
        self.calls.append(None)
        return self.inner.adjoint(y)


@dataclass
class Split:
    title: str
    start: Tensor
    #: The operator and the data of each block.
    parts: list[tuple[LinearMap, Tensor]]
    tv: float
    #: The part of the scene that is judged.
    frame: Any = ...
    _counted: list[Counted] = field(default_factory=list)

    def problem(self) -> Problem:
        u, self._counted = Variable(self.start), [Counted(operator) for operator, _ in self.parts]
        fits = [Term(SquaredL2(), A @ u - y) for A, (_, y) in zip(self._counted, self.parts, strict=True)]
        return Problem([*fits, Term(L21(self.tv), Gradient() @ u)])

    def passes(self) -> float:
        """Since the last problem was made."""
        return sum(len(operator.calls) for operator in self._counted) / (2 * len(self.parts))


def tomography(side: int) -> Split:
    scan: Any = cases.tomography(side)
    y, angles = torch.from_numpy(scan.y), scan.operator.angles
    parts: list[Any] = [(Radon(scan.shape, angles[j::PARTS]), y[j::PARTS]) for j in range(PARTS)]
    return Split(f"{scan.title}, in {PARTS} interleaved sets", scan.start, parts, scan.tv)


def resonance(side: int) -> Split:
    scan: Any = cases.resonance(2 * side)
    pairs = zip(scan.operator.coils.chunk(PARTS), torch.from_numpy(scan.y).chunk(PARTS), strict=True)
    parts: list[Any] = [(FourierSampling(scan.operator.mask, coils), y) for coils, y in pairs]
    return Split(f"{scan.title}, in {PARTS} pairs of coils", scan.start, parts, scan.tv)


def varying(side: int) -> Split:
    size, parts, generator = (2 * side + 14,) * 2, list[Any](), torch.Generator().manual_seed(0)
    scene = torch.from_numpy(transform.resize(data.camera(), size)).float()
    for row, column in np.ndindex(2, 2):
        line = np.exp(-((np.arange(-7, 8) / (1 + 0.4 * (2 * row + column))) ** 2) / 2)
        window = [slice(at * side, (at + 1) * side + 14) for at in (row, column)]
        blur = Blur(np.outer(line, line) / line.sum() ** 2, "valid") @ Crop(size, window)
        parts.append((blur, blur(scene) + 0.01 * torch.randn(side, side, generator=generator)))
    seen = torch.cat([torch.cat([y for _, y in parts[at : at + 2]], 1) for at in (0, 2)])
    start = torch.nn.functional.pad(seen[None], (7,) * 4, "replicate")[0]
    return Split(f"A varying blur, {2 * side}², in 2×2 regions", start, parts, 1e-3, (slice(7, -7),) * 2)


SPLITS = (tomography, resonance, varying)
