"""Give a scene the light that the data hold.

Least squares keeps the light by itself, but a lower bound that is met adds some, and under Poisson noise a prior takes
some away. So each neighbourhood gets what it lacks, evenly, since the prior has found no place for it. It loses any
excess in proportion, as in a Richardson–Lucy step, which keeps it above the bound.
"""

import math

import numpy as np
import torch
from torch import Tensor

from recon.estimate.capture import cropped
from recon.operators import Blur
from recon.tasks.objective.model import Model

_BLOCK, _TAPS = 8, 5  # pixels along Y and X that are summed, and the blocks that a neighbourhood has across
_CLOSE = 0.005  # a scene whose light is right to this share would only gain noise


def with_flux(model: Model, scene: Tensor) -> tuple[Tensor, float]:
    """The scene with its light corrected if it is bounded, and the RMS by which that has moved an image at most."""
    floors, forward = model.bounds[0], model.forward
    is_bounded = (floors > -math.inf) | (model.calibrations[0].robust & (model.extreme < math.inf))
    shows_light = forward.boundary is not None or forward.is_identity and not model.capture.fills
    if not (shows_light and is_bounded.any()):
        return scene, 0.0
    floor = model.spread(np.where(floors > -math.inf, floors, -0.5))  # the bottom of the range
    corrected = torch.lerp(scene, _with_flux_of(model, scene, floor), model.spread(is_bounded.astype(float)))
    return corrected, float(cropped(corrected - scene, forward.shown).square().flatten(1).mean(1).sqrt().max())


def _with_flux_of(model: Model, scene: Tensor, floor: Tensor | float) -> Tensor:
    """``floor`` is the least value of the scene. The views of ``model`` show whole frames."""
    light, change, seen = (scene - floor).clamp_min_(0), torch.zeros_like(scene), torch.zeros_like(scene)
    frames, observed, clipped = model.capture.normalized, model.capture.observed, model.capture.outliers.clipped
    for view in model.forward.views:
        missing = frames[view.frame] - model.background - view.operator(scene)
        missing = missing if observed is None else missing.where(observed, 0)
        missing = missing if clipped is None else missing.where(~clipped[view.frame], 0)
        lack, shown = _pooled(missing), _pooled(view.operator(light)).clamp_min(1e-30)
        change += view.operator.adjoint(_spread(lack.clamp_min(0), missing))
        change += view.operator.adjoint(_spread((lack / shown).clamp(-1, 0), missing)) * light
        seen += view.operator.adjoint(torch.ones_like(missing))
    change /= seen.clamp_min(1e-3)
    gained, held = (cropped(part, model.forward.shown).flatten(1).sum(1) for part in (change, light))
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
