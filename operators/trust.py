"""Whether a map is this package's own, and a check of any other, which could give a wrong answer that has converged."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn import functional

from .base import LinearMap
from .structure import Shape
from .wrapped import Wrapped

_NONLINEAR = 0.02  # half precision stays below this
_UNMATCHED = 0.1  # a projector and a back-projector that interpolate differently stay below this
_SHORTEST_SMOOTHED = 8


def parts_of(operator: LinearMap) -> Iterator[LinearMap]:
    yield operator
    for part in vars(operator).values():
        yield from parts_of(part) if isinstance(part, LinearMap) else ()


def is_ours(operator: LinearMap) -> bool:
    """If so, its adjoint is known to be exact, and it takes any precision."""
    return all(
        type(part).__module__.startswith(("recon.", "operators.")) and type(part) is not Wrapped
        for part in parts_of(operator)
    )


@torch.no_grad()
def check_linear(operator: LinearMap, given: LinearMap, shape: Shape, like: Tensor) -> None:
    """``operator`` is the caller's ``given`` one as it is solved with."""
    if is_ours(given):
        return
    rough = torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float32, device="cpu").to(like)
    # Unmatched projectors differ in the finest detail, so the adjoint is tried on a smoother scene.
    plane = (1, 1, *shape)[-2:]
    sides = [3 if length >= _SHORTEST_SMOOTHED else 1 for length in plane]
    padded = functional.pad(rough.view(-1, *plane), (*[sides[1] // 2] * 2, *[sides[0] // 2] * 2))
    smooth = functional.avg_pool2d(padded, sides, 1).view(shape) * (sides[0] * sides[1]) ** 0.5
    first, second, both = operator(rough), operator(smooth), operator(2 * rough - 3 * smooth)
    if not first.isfinite().all():
        raise ValueError(f"{given!r} returns NaN or infinite values")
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
