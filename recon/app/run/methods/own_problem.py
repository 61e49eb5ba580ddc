"""``task=problem``: solve the ``Problem`` that a user's function builds from the image."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch

from recon.engine import solve
from recon.problem import Problem
from recon.tasks.inputs.devices import choose_device
from recon.tasks.restorations.base import BaseImaging, Trial
from recon.tasks.result import Result


def _built(build: Callable[..., Any], image: np.ndarray, device: Any) -> Problem:
    problem = build(torch.tensor(image, device=choose_device(device, torch.device("cpu"))))
    if not isinstance(problem, Problem):
        raise TypeError(f"task.problem must return a recon.Problem, not {type(problem).__name__}")
    return problem


def solve_own(
    image: np.ndarray, problem: Callable[..., Any], device: Any, solver: Mapping[str, Any], **options: Any
) -> Result:
    """The result is the problem's first variable. Of the other tasks' ``options``, it takes those of the engine."""
    own: dict[str, Any] = {name: options.get(name) for name in ("tol", "max_iter", "callback")}
    solution = solve(_built(problem, image, device), **own, **solver)
    return Result(
        image=solution.primal[0].numpy(force=True),
        weight=None,
        sigma=None,
        prior="",
        iterations=solution.iterations,
        converged=solution.converged,
        status=solution.status,
        error=solution.error,
        certified=solution.certified,
        history=solution.history,
    )


class Imaging(BaseImaging):
    def as_result(self, observed: np.ndarray, truth: np.ndarray | None, trial: Trial) -> np.ndarray:
        start = _built(trial.keys["problem"], observed, "cpu").variables[0].start
        if start.shape != (shape := (observed if truth is None else truth).shape):
            raise ValueError(
                f"the problem's first variable is its result, and needs shape {shape}, not {start.shape[:]}"
            )
        return start.numpy(force=True)
