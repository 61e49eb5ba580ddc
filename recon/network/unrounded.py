"""Keep a network's layers in float32 on a GPU.

By default torch lets cuDNN round the factors of a convolution to TF32, which has 10 bits. The setting is left as it is,
since other threads see it.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from recon.operators.precision import product

Pair = int | tuple[int, ...]


class Unrounded(TorchFunctionMode):
    """Inside the block, and in this thread alone, convolutions and linear layers keep all their digits."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: tuple[Any, ...] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        return _EXACT.get(func, func)(*args, **(kwargs or {}))


def _convolution(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Pair = 1,
    padding: Pair = 0,
    dilation: Pair = 1,
    groups: int = 1,
    transposed: bool = False,
    output_padding: Pair = 0,
) -> Tensor:
    pairs = ((n, n) if isinstance(n, int) else n for n in (stride, padding, dilation, output_padding))
    stride, padding, dilation, output_padding = pairs
    cudnn = torch.backends.cudnn
    settings = cudnn.benchmark, cudnn.deterministic or torch.are_deterministic_algorithms_enabled(), cudnn.enabled
    return torch._convolution(
        x, weight, bias, stride, padding, dilation, transposed, output_padding, groups, *settings, allow_tf32=False
    )


def _transposed(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    stride: Pair,
    padding: Pair,
    output_padding: Pair,
    groups: int,
    dilation: Pair,
) -> Tensor:
    return _convolution(x, weight, bias, stride, padding, dilation, groups, True, output_padding)


def _linear(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    return product(x, weight.T) if bias is None else product(x, weight.T) + bias


_EXACT: dict[Callable[..., Any], Callable[..., Tensor]] = {
    torch.conv2d: _convolution,
    torch.conv_transpose2d: _transposed,
    torch.nn.functional.linear: _linear,
}
