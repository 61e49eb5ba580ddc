"""Give a scene the light that the data hold.

Least squares keeps the light by itself, but a lower bound that is met adds some, and under Poisson noise a prior takes
some away. So each neighbourhood gets what it lacks, evenly, since the prior has found no place for it. It loses any
excess in proportion, as in a Richardson–Lucy step, which keeps it above the bound.
"""

import torch
from torch import Tensor

from recon.estimate.capture import cropped
from recon.noise.base import spread
from recon.operators import Blur
from recon.tasks.model.data import Data

_BLOCK, _TAPS = 8, 5  # pixels along Y and X that are summed, and the blocks that a neighbourhood has across
_CLOSE = 0.005  # a scene whose light is right to this share would only gain noise


def with_flux_of(data: Data, scene: Tensor, floor: Tensor | float) -> Tensor:
    """``floor`` is the least value of the scene. The views of ``data`` show whole frames."""
    light, change, seen = (scene - floor).clamp_min_(0), torch.zeros_like(scene), torch.zeros_like(scene)
    background = spread([getattr(noise, "background", 0.0) for noise in data.noise], scene)
    for view in data.forward.views:
        missing = data.frames[view.frame] - background - view.operator(scene)
        missing = missing if data.observed is None else missing.where(data.observed, 0)
        missing = missing if data.clipped is None else missing.where(~data.clipped[view.frame], 0)
        lack, shown = _pooled(missing), _pooled(view.operator(light)).clamp_min(1e-30)
        change += view.operator.adjoint(_spread(lack.clamp_min(0), missing))
        change += view.operator.adjoint(_spread((lack / shown).clamp(-1, 0), missing)) * light
        seen += view.operator.adjoint(torch.ones_like(missing))
    change /= seen.clamp_min(1e-3)
    gained, held = (cropped(part, data.forward.shown).flatten(1).sum(1) for part in (change, light))
    return torch.addcmul(scene, change, (gained.abs() > _CLOSE * held).view(-1, *(1,) * (scene.ndim - 1)).to(scene))


def _smoothed(blocks: Tensor) -> Tensor:
    return Blur(torch.full((_TAPS, _TAPS), _TAPS**-2.0, dtype=torch.float64, device="cpu"), "reflect")(blocks)


def _pooled(images: Tensor) -> Tensor:
    """The mean of each neighbourhood, through all slices of a volume, with the weights that ``_spread`` has."""
    planes = images.mean(2) if images.ndim == 5 else images
    planes = torch.nn.functional.pad(planes, (0, -planes.shape[-1] % _BLOCK, 0, -planes.shape[-2] % _BLOCK))
    return _smoothed(torch.nn.functional.interpolate(planes, scale_factor=1 / _BLOCK, mode="bilinear", antialias=True))


def _spread(blocks: Tensor, like: Tensor) -> Tensor:
    fine = torch.nn.functional.interpolate(_smoothed(blocks), scale_factor=_BLOCK, mode="bilinear")
    fine = fine[..., : like.shape[-2], : like.shape[-1]]
    return (fine[:, :, None] if like.ndim == 5 else fine).expand(like.shape).contiguous()
