"""Remark 3.3: stop an inner solver at the first point whose error is small relative to the step it makes."""

from typing import Any

import torch
from torch import Tensor

from recon.functions.base import Step


def is_inexact(penalty: Any) -> bool:
    """Whether ``approximations(x, step, start)`` yields graph points (u, u*) with u + step·u* ever nearer x."""
    return hasattr(penalty, "approximations")


def accept_inexact(
    penalty: Any, anchor: Tensor, slope: Tensor, step: Step, warm: Tensor | None, relative_error: float
) -> tuple[Tensor, Tensor]:
    """The first graph point that passes (3.39), which for a term is (3.45); the last one if rounding lets none pass."""
    centre = anchor + step * slope
    bound = centre.square().sum() + anchor.square().sum()  # serves as β² or δ², since the iterates are bounded
    found = None
    for found in penalty.approximations(centre, step, anchor if warm is None else warm):
        moved, turned = anchor - found[0], step * (found[1] - slope)
        error = turned - moved
        tests = (
            error.square().sum() <= bound,
            (error * turned).sum() <= relative_error * turned.square().sum(),
            (moved * error).sum() >= -relative_error * moved.square().sum(),
        )
        if torch.stack(tests).all():
            break
    if found is None:
        raise ValueError("approximations() yielded no point")
    return found
