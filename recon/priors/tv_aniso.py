"""Anisotropic total variation."""

from recon import functions
from recon.functions import L1, L21
from recon.priors.base import Footprint, Setting, Weight
from recon.priors.tv import TV


class AnisotropicTV(TV):
    """Σ ‖∇x‖₁ over pixels and channels."""

    name = "tv_aniso"
    footprint = Footprint(halo=16, floats=(30, 40))

    def _norm(self, weight: Weight, setting: Setting) -> functions.Function:
        return L21(weight, 1) if setting.is_complex else L1(weight)

    def relative_weight(self, setting: Setting) -> float:
        return 0.8 * super().relative_weight(setting)
