"""Checks of a caller's operator, which would otherwise give a wrong picture that has converged."""

import warnings
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn import functional

from recon.estimate.indirect import STEPS, drawn, least_squares
from recon.operators import FourierSampling, LinearMap, Radon, Wrapped, find_centre
from recon.operators.structure import Shape

_NONLINEAR = 0.02  # half precision stays below this
_UNMATCHED = 0.1  # a projector and a back-projector that interpolate differently stay below this
# What find_centre needs and resolves: with the whole object in view, and without.
_FEWEST_VIEWS, _OFF_CENTRE = (8, 60), (0.35, 1.0)
# A residual is reported from so many times the noise, unless it is under this share of the data.
_UNEXPLAINED, _NEGLIGIBLE = 3.0, 0.01


def parts_of(operator: LinearMap) -> Iterator[LinearMap]:
    yield operator
    for part in vars(operator).values():
        yield from parts_of(part) if isinstance(part, LinearMap) else ()


def check_axes(operator: LinearMap, size: Shape) -> None:
    for part in parts_of(operator):
        if isinstance(part, FourierSampling) and part.ndim == 1:
            raise ValueError(
                f"a mask of shape {part.shape} makes FourierSampling a transform of each row by itself; for a mask of "
                f"columns, as fastMRI stores it, pass np.broadcast_to(mask, {size[-2:]})"
            )


@torch.no_grad()
def check_linear(operator: LinearMap, given: LinearMap, shape: Shape, like: Tensor) -> None:
    """``operator`` is the caller's ``given`` one as it is solved with. recon's own maps are taken on trust."""
    if all(
        type(part).__module__.startswith(("recon.", "operators.")) and type(part) is not Wrapped
        for part in parts_of(given)
    ):
        return
    rough = drawn(torch.randn, shape, like)
    # Unmatched projectors differ in the finest detail, so the adjoint is tried on a smoother scene.
    smooth = functional.avg_pool2d(functional.pad(rough.flatten(0, -3), (1, 1, 1, 1)), 3, 1).view(shape) * 3
    first, second, both = operator(rough), operator(smooth), operator(2 * rough - 3 * smooth)
    if (left := float((both - 2 * first + 3 * second).norm() / (2 * first.norm() + 3 * second.norm()))) > _NONLINEAR:
        raise ValueError(
            f"{given!r} is not linear: A(2x − 3z) differs from 2·A(x) − 3·A(z) by {left:.0%}. It must not add an "
            "offset or noise, clip, or take a modulus"
        )
    if (back := operator.adjoint(second)).shape != shape:
        raise ValueError(f"the adjoint of {given!r} returns shape {tuple(back.shape)}, not {shape}")
    if second.any() and not abs((ratio := float((back * smooth).sum() / second.square().sum())) - 1) <= _UNMATCHED:
        raise ValueError(
            f"the adjoint of {given!r} is wrong: ⟨x, A*Ax⟩ is {ratio:.3g} times ‖Ax‖². It must be the transpose, with "
            "the same scale, and not an inverse such as filtered back-projection; Wrapped gets one from autograd"
        )


def check_centre(radon: Radon, y: Tensor) -> None:
    """A scan of half a turn is nearly consistent about any axis, so that the residual would not tell."""
    is_cut = bool(y[..., [0, -1]].max() > 0.1 * y.max())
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
def warn_if_unexplained(operator: LinearMap, y: Tensor, scene: Tensor, sigmas: Tensor, refit: bool, hint: str) -> None:
    """With ``refit``, what a caller's weight has smoothed away is first fitted by least squares."""
    left = y - operator(scene)
    left = least_squares(operator, left, STEPS)[1] if refit else left
    count = (y != 0).flatten(1).sum(1).clamp_min(1)
    rms, size = ((part.flatten(1).square().sum(1) / count).sqrt().cpu() for part in (left, y))
    ratios = (rms / sigmas.clamp_min(1e-30)).where(rms > _NEGLIGIBLE * size, 0)
    if ratios.max() > _UNEXPLAINED:
        worst = int(ratios.argmax())
        times = f", which is {ratios[worst]:.0f} times their noise" * bool(ratios[worst] < 1e4)
        warnings.warn(
            f"the result leaves {rms[worst] / size[worst]:.0%} of the data unexplained{times}, so the operator may "
            f"not be the one that made them: {hint}",
            stacklevel=4,
        )
