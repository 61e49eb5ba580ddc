"""Sparse coefficients of the undecimated wavelet transform."""

import torch

from recon import operators
from recon.priors.base import Footprint, Prior, Setting, Weight, with_trailing_axis
from recon.priors.wavelet import sparse
from recon.problem import Term, Variable


class Undecimated(Prior):
    """``Wavelet`` averaged over all shifts of the image, which removes its blocky artefacts."""

    name = "undecimated"
    footprint = Footprint(halo=48, floats=(40, 70), wraps=True)

    def __init__(self, family: str = "haar", levels: int = 2) -> None:
        self.family, self.levels = family, levels

    def terms(self, u: Variable, weight: Weight, setting: Setting) -> list[Term]:
        ndim = setting.ndim
        transform = operators.UndecimatedWavelet(self.family, u.start.shape[2:], self.levels, ndim)
        # A band of level j has 2^(j·ndim) times the coefficients of a decimated one, each 2^(j·ndim/2) times smaller.
        details = [2 ** (-level * ndim / 2) for level in range(self.levels, 0, -1) for _ in range(2**ndim - 1)]
        bands = torch.tensor([0, *details], dtype=torch.float64, device="cpu").to(u.start).view(-1, *(1,) * ndim)
        return [Term(sparse(with_trailing_axis(weight) * bands, setting), transform @ u, name=self.name)]

    def relative_weight(self, setting: Setting) -> float:
        return 1.9
