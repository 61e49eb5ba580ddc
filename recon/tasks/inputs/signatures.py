"""The options of each task as editors, type checkers and ``help`` see them. ``options/`` has their defaults."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, TypedDict, TypeVar

import numpy as np
import torch

from recon.engine import Progress
from recon.noise import Noise
from recon.priors import Prior
from recon.tasks.options.keywords import options_of

Function = TypeVar("Function", bound=Callable[..., Any])
#: A number, or one for each image of a batch.
Numbers = float | Sequence[float] | np.ndarray | torch.Tensor
Array = np.ndarray | torch.Tensor | Sequence[Any]
Psf = Array | str


class _Placement(TypedDict, total=False):
    axes: str | None
    device: str | torch.device | None


class TaskOptions(_Placement, total=False):
    prior: str | Prior
    weight: Numbers | Sequence[Numbers] | None
    strength: float
    noise: str | Noise | Sequence[Noise]
    sigma: Numbers | None
    gain: Numbers | None
    background: Numbers
    bounds: Sequence[float | None] | None
    spacing: Sequence[float] | np.ndarray | None
    data_range: Numbers | Literal["full"] | None
    reference: Array | None
    tol: float | None
    max_iter: int | None
    callback: Callable[[Progress], object] | None
    progress: bool
    differentiable: bool | Literal["unrolled"]
    solver: Mapping[str, Any] | None


class DenoiseOptions(TaskOptions, total=False):
    mask: Array | None


class RestoreOptions(DenoiseOptions, total=False):
    variance: Numbers | Array | None
    complex: bool


class _Exposure(TypedDict, total=False):
    mask: Array | None
    saturation: float | Literal["auto", "none"]
    light: Literal["linear", "srgb"]


class BlurOptions(TaskOptions, _Exposure, total=False):
    prepare_psf: bool


class EstimateOptions(_Placement, _Exposure, total=False):
    psf_size: int | None


class DeblurOptions(BlurOptions, EstimateOptions):
    pass


def documented(task: str) -> Callable[[Function], Function]:
    """Put a task's own options into its docstring, before the result."""

    def decorate(function: Function) -> Function:
        lines = (f"    {name}: {declared.describe(python=True)}" for name, declared in options_of(task).items())
        before, returns, after = inspect.cleandoc(function.__doc__ or "").partition("\n\nReturns:")
        function.__doc__ = "\n".join([before, "", "Keyword Args:", *lines]) + returns + after
        return function

    return decorate
