"""What ``differentiable=True`` lets gradients reach in a task. Every choice is made on copies cut off from autograd."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from recon.operators import Blur, LinearMap
from recon.priors import Prior
from recon.tasks.forward.channel_blur import blur_by
from recon.tasks.forward.models import Forward, View, _Region
from recon.tasks.inputs.layout import Layout
from recon.tasks.inputs.options import Options


def requires_gradients(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(requires_gradients, value))
    return isinstance(value, Tensor) and value.requires_grad


def frames(layout: Layout, options: Options, given: list[Tensor] | None) -> list[Tensor] | None:
    """The frames for gradients to reach, by default the layout's own. It checks the other options too."""
    if not options.differentiable:
        return None
    if not layout.is_tensor:
        raise TypeError("differentiable=True needs the image as a torch tensor, since the result is of its kind")
    for field in fields(options):
        if field.name != "weight" and requires_gradients(getattr(options, field.name)):
            raise ValueError(f"{field.name} counts as a constant in a task, so it cannot require gradients")
    return given or [layout.tracked(layout.given, layout.images)]


def weight_factors(options: Options, prior: Prior, like: Tensor) -> Tensor | None:
    """Ones, with a row for each image and a column for each part, that vary in proportion to the caller's weights."""
    if not (options.differentiable and requires_gradients(options.weight)):
        return None
    weights, parts = _stacked(options.weight, like), prior.parts
    for part in parts:
        if (type(part).plan, type(part).staged) != (Prior.plan, Prior.staged):
            raise ValueError(
                f"the weight of the {part.name} prior sets its pilots, which count as constants, so it cannot require "
                "gradients: choose a prior such as huber, tv or wavelet"
            )
    if not (options.strength and (weights > 0).all()):
        raise ValueError("a weight that requires gradients must be positive: learn its logarithm")
    return (weights / weights.detach()).reshape(-1, len(parts)).expand(len(like), -1)


def _stacked(value: Any, like: Tensor) -> Tensor:
    if isinstance(value, list | tuple):
        return torch.stack([_stacked(part, like) for part in value])
    return torch.as_tensor(value, dtype=like.dtype, device=like.device)


def with_psfs(forward: Forward, psfs: Sequence[Any], layout: Layout, options: Options) -> Forward:
    """``forward`` with operators that follow the caller's PSFs, of which there is one for each view."""
    if not (options.differentiable and requires_gradients(psfs)):
        return forward
    if options.prepare_psf:
        raise ValueError(
            "prepare_psf cannot be differentiated: prepare the PSF first, and then let it require gradients"
        )
    views = [
        replace(view, operator=_operator(view, psf, forward, layout), tracked=True) if requires_gradients(psf) else view
        for view, psf in zip(forward.views, psfs, strict=True)
    ]
    return replace(forward, views=views)


def _operator(view: View, psf: Any, forward: Forward, layout: Layout) -> LinearMap:
    kernel, old, ndim = _normalized(psf, layout), view.operator, layout.ndim
    if forward.boundary is None and not isinstance(old, _Region):  # a blur, and then the mean of each block
        sampled: Any = old
        block = np.subtract(sampled.inner.psf.shape, kernel.shape) + 1
        return sampled.outer @ Blur(Blur(np.full(block, 1 / block.prod()), "valid").adjoint(kernel), "valid")
    assert view.kernel is not None
    kernel = _padded(kernel, view.kernel.shape[-ndim:])
    if isinstance(old, _Region):
        return _Region(kernel, forward.size, view.window, len(forward.views))
    return blur_by(kernel, ndim, str(forward.boundary))


def _normalized(psf: Any, layout: Layout) -> Any:
    """As ``kernel_of`` gives it, with any channels in front."""
    if isinstance(psf, list | tuple):
        if not all(isinstance(part, Tensor) and part.shape == psf[0].shape for part in psf):
            raise ValueError("to require gradients, the PSFs of all channels must be tensors of one shape")
        psf = torch.stack(list(psf)) if len(psf) > 1 else psf[0]
    elif psf.ndim > layout.ndim:
        psf = psf.movedim(layout.axes.replace("B", "").index("C"), 0)
    return psf / psf.sum(tuple(range(-layout.ndim, 0)), keepdim=True)


def _padded(kernel: Tensor, size: Sequence[int]) -> Any:
    """With its centre still at ``size // 2``."""
    pairs = zip(reversed(size), reversed(kernel.shape), strict=False)
    return torch.nn.functional.pad(
        kernel, [k for n, m in pairs for k in (n // 2 - m // 2, (n - 1) // 2 - (m - 1) // 2)]
    )
