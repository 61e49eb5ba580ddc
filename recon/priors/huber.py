"""Total variation with a rounded tip."""

from recon import functions
from recon.priors.base import Footprint, Setting, Weight, positive
from recon.priors.tv_color import ColorTV, coupled


class Huber(ColorTV):
    """``ColorTV``, but quadratic in gradients under ``delta`` times the data's range, so that ramps do not terrace."""

    name = "huber"
    footprint = Footprint(halo=16, floats=(30, 40))

    def __init__(self, delta: float = 0.01) -> None:
        self.delta = positive(delta, "Huber's delta")

    def _norm(self, weight: Weight, setting: Setting) -> functions.Function:
        return functions.Huber(weight, self.delta, dim=coupled(setting))
