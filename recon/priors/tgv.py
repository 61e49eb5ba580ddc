"""Total generalised variation."""

import torch

from recon.functions import L21, Restricted
from recon.operators import Gradient
from recon.operators.symmetrized import SymmetrizedGradient
from recon.priors.base import Footprint, Setting, Weight, positive
from recon.priors.tv import in_voxels
from recon.priors.tv_color import ColorTV, coupled
from recon.problem import Term, Variable


class TGV(ColorTV):
    """Second-order total generalised variation: min over fields w of Σ ‖∇x − w‖₂ + ratio·Σ ‖(∇w + ∇wᵀ)/2‖₂.

    Channels are coupled, and no difference crosses the border, so an affine image costs nothing.
    """

    name = "tgv"
    footprint = Footprint(halo=32, floats=(100, 190))

    def __init__(self, ratio: float = 2.0) -> None:
        self.ratio = positive(ratio, "TGV's ratio")

    def terms(self, u: Variable, weight: Weight, setting: Setting) -> list[Term]:
        weight, spacing = in_voxels(weight, setting)
        ndim, size, dim = setting.ndim, u.start.shape[2:], coupled(setting)
        w = Variable(u.start.new_zeros((ndim, *u.start.shape)).movedim(0, -1), name="slope")
        # Periodic operators, with the borders left to the functions, keep the metric diagonal in Fourier space.
        gradient, symmetrized = Gradient(ndim, "periodic", spacing), SymmetrizedGradient(ndim, spacing)
        inside = torch.ones((ndim, *size), dtype=torch.bool, device="cpu")
        for axis in range(ndim):
            inside[axis].select(axis, -1).fill_(False)
        return [
            Term(Restricted(L21(weight, dim), inside.movedim(0, -1)), gradient @ u - w, name="tgv first order"),
            Term(
                Restricted(L21(self.ratio * weight, dim), symmetrized.inside(size)),
                symmetrized @ w,
                name="tgv second order",
            ),
        ]
