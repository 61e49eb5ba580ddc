"""Total variation with coupled channels."""

from recon import functions
from recon.functions import L21
from recon.priors.base import Footprint, Setting, Weight
from recon.priors.tv import TV


def coupled(setting: Setting) -> tuple[int, ...]:
    return (1, -1) if setting.channels > 1 else (-1,)


class ColorTV(TV):
    """Σ ‖∇x‖₂ over pixels, with all channels under one root, so that they share their edges."""

    name = "tv_color"
    footprint = Footprint(halo=16, floats=(30, 40))

    def _norm(self, weight: Weight, setting: Setting) -> functions.Function:
        return L21(weight, dim=coupled(setting))

    def relative_weight(self, setting: Setting) -> float:
        return setting.channels**0.25 * super().relative_weight(setting)
