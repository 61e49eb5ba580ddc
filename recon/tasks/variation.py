"""Priors on derivatives."""

import math

import torch

from operators import Gradient
from operators.symmetrized import SymmetrizedGradient
from recon import functions
from recon.functions import L1, L21, Restricted
from recon.problem import Term, Variable
from recon.tasks.prior import Prior, Setting, Weight, with_trailing_axis


def _in_voxels(weight: Weight, setting: Setting) -> tuple[Weight, tuple[float, ...]]:
    """The same penalty with lengths in units of the finest spacing, so that the engine never meets nanometres."""
    unit = min(setting.spacing)
    return with_trailing_axis(weight) / unit, tuple(step / unit for step in setting.spacing)


def _coupled(setting: Setting) -> tuple[int, ...]:
    return (1, -1) if setting.channels > 1 else (-1,)


def _positive(value: float, what: str) -> float:
    if not 0 < value < math.inf:
        raise ValueError(f"{what} must be positive and finite, not {value!r}")
    return float(value)


class TV(Prior):
    """Σ ‖∇x‖₂ over pixels and channels, with forward differences and none across the border."""

    name = "tv"

    def _norm(self, weight: Weight, setting: Setting) -> functions.Function:
        return L21(weight)

    def terms(self, u: Variable, weight: Weight, setting: Setting) -> list[Term]:
        weight, spacing = _in_voxels(weight, setting)
        return [Term(self._norm(weight, setting), Gradient(setting.ndim, spacing=spacing) @ u, name=self.name)]

    def relative_weight(self, setting: Setting) -> float:
        return math.sqrt(2) / math.hypot(*(1 / step for step in setting.spacing))  # by the size of the noise's gradient


class AnisotropicTV(TV):
    """Σ ‖∇x‖₁ over pixels and channels."""

    name = "tv_aniso"

    def _norm(self, weight: Weight, setting: Setting) -> functions.Function:
        return L1(weight)

    def relative_weight(self, setting: Setting) -> float:
        return 0.8 * super().relative_weight(setting)


class ColorTV(TV):
    """Σ ‖∇x‖₂ over pixels, with all channels under one root, so that they share their edges."""

    name = "tv_color"

    def _norm(self, weight: Weight, setting: Setting) -> functions.Function:
        return L21(weight, dim=_coupled(setting))

    def relative_weight(self, setting: Setting) -> float:
        return setting.channels**0.25 * super().relative_weight(setting)


class Huber(ColorTV):
    """``ColorTV``, but quadratic in gradients under ``delta`` times the data's range, so that ramps do not terrace."""

    name = "huber"

    def __init__(self, delta: float = 0.01) -> None:
        self.delta = _positive(delta, "Huber's delta")

    def _norm(self, weight: Weight, setting: Setting) -> functions.Function:
        return functions.Huber(weight, self.delta, dim=_coupled(setting))


class TGV(ColorTV):
    """Second-order total generalised variation: min over fields w of Σ ‖∇x − w‖₂ + ratio·Σ ‖(∇w + ∇wᵀ)/2‖₂.

    Channels are coupled, and no difference crosses the border, so an affine image costs nothing.
    """

    name = "tgv"

    def __init__(self, ratio: float = 2.0) -> None:
        self.ratio = _positive(ratio, "TGV's ratio")

    def terms(self, u: Variable, weight: Weight, setting: Setting) -> list[Term]:
        weight, spacing = _in_voxels(weight, setting)
        ndim, size, dim = setting.ndim, u.start.shape[2:], _coupled(setting)
        w = Variable(u.start.new_zeros((ndim, *u.start.shape)).movedim(0, -1), name="slope")
        # Periodic operators, with the borders left to the functions, keep the metric diagonal in Fourier space.
        gradient, symmetrized = Gradient(ndim, "periodic", spacing), SymmetrizedGradient(ndim, spacing)
        inside = torch.ones((ndim, *size), dtype=torch.bool)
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
