"""A user's own function or module as a method. It gets tensors, and whatever else its signature names."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from recon.app.run.config.checks import simulated
from recon.app.run.config.methods import Method
from recon.app.run.config.objects import build_callable
from recon.app.run.config.schema import Config
from recon.app.run.config.tasks import TASKS
from recon.app.run.inputs.cases import Case
from recon.estimate.capture import cropped
from recon.estimate.levels import gaussian_sigma
from recon.operators import Mask
from recon.operators.constants import as_tensor
from recon.operators.modules import as_taken_by, evaluating, module_of, parameters_of
from recon.tasks.forward.simulation import as_batch, from_batch
from recon.tasks.inputs.devices import choose_device
from recon.tasks.inputs.layout import Layout

_OFFERED = ("sigma", "psf", "mask", "operator")


def built(method: Method) -> tuple[Callable[..., Any], list[str]]:
    """The callable, and the names of what it is to get beside the image."""
    function = build_callable(key := f"methods.{method.label}", method.arguments)
    task = method.config.task
    has_psf = task.psf is not None and not task.blind
    lacking = {"psf"} if not has_psf else set()
    lacking |= {"operator"} if task.blind or task.name in ("frames", "problem") else set()
    lacking |= {"mask"} if task.mask is None and "mask" not in TASKS[task.name].arguments else set()
    names = []
    for name, parameter in list((parameters_of(function) or {}).items())[1:]:
        required = parameter.default is inspect.Parameter.empty
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            continue
        if name in _OFFERED and name not in lacking and name not in getattr(function, "keywords", ()):
            names.append(name)
        elif required:
            offered = ", ".join(name for name in _OFFERED if name not in lacking)
            raise ValueError(f"{key} needs the argument {name!r}, but this run has only {offered} to give it")
    return function, names


def prepared(method: Method, case: Case) -> tuple[Callable[[], np.ndarray], float | None]:
    """The work to time, which goes from the array to the array as recon's does, and the noise level that it is told."""
    config, (function, names) = method.config, built(method)
    device, imaging = choose_device(config.device, torch.device("cpu")), TASKS[config.task.name].definition.Imaging()
    if (module := module_of(function)) is not None:
        module.to(device)

    def taken(x: Tensor) -> Tensor:
        return as_taken_by(function, x.to(device, copy=True))  # a copy, since it may work in place

    def data() -> Tensor:
        frames = [as_batch(frame, case.axes) for frame in (case.observed if imaging.stacked else [case.observed])]
        return torch.stack(frames) if imaging.stacked else frames[0]

    given, offered, y = case.given(config), dict[str, Any](), data()
    wanted = as_batch(case.before, case.axes).shape
    forward = imaging.model(given, tuple(y.shape[2 + imaging.stacked :])) if "operator" in names else None
    kept = ~given["holes"] if "holes" in given else given.get("mask")
    mask = None if kept is None else Layout(case.observed, case.axes).mask(kept).to(device)
    if "sigma" in names:
        offered["sigma"] = _sigma(config, y.flatten(0, int(imaging.stacked)))
    if "psf" in names:
        psf, axes = given["psf" if "psf" in given else "psfs"], tuple(range(2 - len(wanted), 0))
        offered["psf"] = taken(torch.from_numpy(psf / psf.sum(axes, keepdims=True)).to(y.dtype))
    if "mask" in names:
        offered["mask"] = mask
    if forward is not None:
        operator = (forward.merged or forward.views[0]).operator
        offered["operator"] = operator if mask is None else Mask(mask) @ operator

    def work() -> np.ndarray:
        with torch.no_grad(), evaluating(function):
            answer = function(taken(data() if mask is None else data().nan_to_num()), **offered)
        if not isinstance(answer, Tensor | np.ndarray):
            raise TypeError(f"it must return a tensor, not {type(answer).__name__}")
        result = as_tensor(answer).detach().to("cpu", y.dtype)
        if forward is not None and result.shape[2:] == forward.size:
            result = cropped(result, forward.shown)
        if result.shape != wanted:
            raise ValueError(f"it returned shape {tuple(result.shape)}, where {tuple(wanted)} is needed")
        return from_batch(result, case.axes, case.before.shape)

    return work, offered.get("sigma")


def _sigma(config: Config, y: Tensor) -> float:
    """The level that the config states, or that of the simulated Gaussian noise, or else an estimate."""
    if config.task.sigma is not None:
        return config.task.sigma
    if simulated(config) and config.degradation.noise in ("gaussian", "none"):
        return config.degradation.sigma or 0.0
    return float(np.mean([gaussian_sigma(image.nan_to_num()) for image in y]))
