"""Checks of a caller's operator against its data, which would otherwise give a wrong picture that has converged."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from recon.estimate.indirect import STEPS, first_look, least_squares, quiet_levels
from recon.operators import FourierSampling, LinearMap, Radon, find_centre
from recon.operators.centre import reaches_end
from recon.operators.structure import Shape
from recon.operators.trust import parts_of

# What find_centre needs and resolves: with the whole object in view, and without.
_FEWEST_VIEWS, _OFF_CENTRE = (8, 60), (0.35, 1.0)
# A residual is reported from so many times the noise, unless it is under this share of the data.
_UNEXPLAINED, _NEGLIGIBLE = 3.0, 0.01


def check_axes(operator: LinearMap, size: Shape) -> None:
    for part in parts_of(operator):
        if isinstance(part, FourierSampling) and part.ndim == 1:
            raise ValueError(
                f"a mask of shape {part.shape} makes FourierSampling a transform of each row by itself; for a mask of "
                f"columns, as fastMRI stores it, pass np.broadcast_to(mask, {size[-2:]})"
            )


def check_centre(radon: Radon, y: Tensor) -> None:
    """A scan of half a turn is nearly consistent about any axis, so that the residual would not tell."""
    is_cut = reaches_end(y.float().numpy(force=True))
    if len(radon.angles) < _FEWEST_VIEWS[is_cut]:
        return
    try:
        found = find_centre(y, radon.angles.detach())
    except ValueError:
        return
    if abs(found - radon.centre) > _OFF_CENTRE[is_cut]:
        message = f"the data put the axis at detector {found:.1f}, but the operator has it at {radon.centre:g}"
        warnings.warn(f"{message}: pass Radon(..., centre=find_centre(sinogram, angles))", stacklevel=4)


@torch.no_grad()
def warn_if_unexplained(operator: LinearMap, y: Tensor, scene: Tensor, sigma: Any, refit: bool, hint: str) -> None:
    """With ``refit``, what a caller's weight has smoothed away is first fitted by least squares.

    That, and measuring a ``sigma`` that is None, each cost many iterations, so a residual like noise skips both.
    """
    left, count = y - operator(scene), (y != 0).flatten(1).sum(1).clamp_min(1)

    def rms_of(values: Tensor) -> Tensor:
        return (values.flatten(1).square().sum(1) / count).sqrt().cpu()

    levels = np.ravel(sigma) if sigma is not None else np.minimum(quiet_levels(y), quiet_levels(left * (y != 0)))
    if (rms_of(left).numpy() <= _UNEXPLAINED * levels).all():
        return
    sigmas = torch.from_numpy(first_look(operator, y, True)[1] if sigma is None else levels)
    rms, size = rms_of(least_squares(operator, left, STEPS)[1] if refit else left), rms_of(y)
    ratios = (rms / sigmas.clamp_min(1e-30)).where(rms > _NEGLIGIBLE * size, 0)
    if ratios.max() > _UNEXPLAINED:
        worst = int(ratios.argmax())
        times = f", which is {ratios[worst]:.0f} times their noise" * bool(ratios[worst] < 1e4)
        warnings.warn(
            f"the result leaves {rms[worst] / size[worst]:.0%} of the data unexplained{times}, so the operator may "
            f"not be the one that made them: {hint}",
            stacklevel=4,
        )
