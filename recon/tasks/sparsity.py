"""Priors on wavelet coefficients."""

import torch
from torch import Tensor

import operators
from recon.functions import L1, Function
from recon.problem import Term, Variable
from recon.tasks.color import DecorrelatedFunction
from recon.tasks.prior import Prior, Setting, Weight, with_trailing_axis


def _sparse(weight: Tensor, setting: Setting) -> Function:
    return L1(weight) if setting.channels == 1 else DecorrelatedFunction(L1(weight))


class Wavelet(Prior):
    """Σ |c| over the detail coefficients c of a wavelet transform, for colour in the decorrelated space."""

    name = "wavelet"

    def __init__(self, family: str = "db4", levels: int = 3) -> None:
        self.family, self.levels = family, levels

    def terms(self, u: Variable, weight: Weight, setting: Setting) -> list[Term]:
        transform = operators.Wavelet(self.family, u.start.shape[2:], self.levels, setting.ndim)
        weights = weight * transform.detail_weights().to(u.start)
        return [Term(_sparse(weights, setting), transform @ u, name=self.name)]

    def relative_weight(self, setting: Setting) -> float:
        return 2.0


class Undecimated(Prior):
    """``Wavelet`` averaged over all shifts of the image, which removes its blocky artefacts."""

    name = "undecimated"

    def __init__(self, family: str = "haar", levels: int = 2) -> None:
        self.family, self.levels = family, levels

    def terms(self, u: Variable, weight: Weight, setting: Setting) -> list[Term]:
        ndim = setting.ndim
        transform = operators.UndecimatedWavelet(self.family, u.start.shape[2:], self.levels, ndim)
        # A band of level j has 2^(j·ndim) times the coefficients of a decimated one, each 2^(j·ndim/2) times smaller.
        details = [2 ** (-level * ndim / 2) for level in range(self.levels, 0, -1) for _ in range(2**ndim - 1)]
        bands = torch.tensor([0, *details], dtype=torch.float64).to(u.start).view(-1, *(1,) * ndim)
        return [Term(_sparse(with_trailing_axis(weight) * bands, setting), transform @ u, name=self.name)]

    def relative_weight(self, setting: Setting) -> float:
        return 1.9
