"""Sparse wavelet coefficients."""

from torch import Tensor

from recon import operators
from recon.functions import L1, L21, Function
from recon.functions.decorrelated import DecorrelatedFunction
from recon.priors.base import Footprint, Prior, Setting, Weight
from recon.problem import Term, Variable


def sparse(weight: Tensor, setting: Setting) -> Function:
    if setting.is_complex:
        return L21(weight, 1)
    return L1(weight) if setting.channels == 1 else DecorrelatedFunction(L1(weight))


class Wavelet(Prior):
    """Σ abs(c) over the detail coefficients c of a wavelet transform.

    Channels are first decorrelated by an orthonormal DCT: for RGB, into R + G + B, R − B and R − 2G + B.
    """

    name = "wavelet"
    footprint = Footprint(halo=48, floats=(30, 40), period=16, wraps=True)

    def __init__(self, family: str = "db4", levels: int = 3) -> None:
        self.family, self.levels = family, levels

    def terms(self, u: Variable, weight: Weight, setting: Setting) -> list[Term]:
        transform = operators.Wavelet(self.family, u.start.shape[2:], self.levels, setting.ndim)
        weights = weight * transform.detail_weights().to(u.start)
        return [Term(sparse(weights, setting), transform @ u, name=self.name)]

    def relative_weight(self, setting: Setting) -> float:
        return 2.0
