"""Total variation, and what the other priors on derivatives share with it."""

import math

from recon import functions
from recon.functions import L21
from recon.operators import Gradient
from recon.priors.base import Footprint, Prior, Setting, Weight, with_trailing_axis
from recon.problem import Term, Variable


def in_voxels(weight: Weight, setting: Setting) -> tuple[Weight, tuple[float, ...]]:
    """The same penalty with lengths in units of the finest spacing, so that the engine never meets nanometres."""
    unit = min(setting.spacing)
    return with_trailing_axis(weight) / unit, tuple(step / unit for step in setting.spacing)


class TV(Prior):
    """Σ ‖∇x‖₂ over pixels and channels, with forward differences and none across the border."""

    name = "tv"
    footprint = Footprint(halo=16, floats=(30, 40))

    def _norm(self, weight: Weight, setting: Setting) -> functions.Function:
        return L21(weight, (1, -1) if setting.is_complex else -1)

    def terms(self, u: Variable, weight: Weight, setting: Setting) -> list[Term]:
        weight, spacing = in_voxels(weight, setting)
        return [Term(self._norm(weight, setting), Gradient(setting.ndim, spacing=spacing) @ u, name=self.name)]

    def relative_weight(self, setting: Setting) -> float:
        return math.sqrt(2) / math.hypot(*(1 / step for step in setting.spacing))  # by the size of the noise's gradient
