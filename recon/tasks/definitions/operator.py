"""y = A x + noise, for the caller's own linear map A."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch

from operators import LinearMap
from recon.tasks import forward
from recon.tasks.api import read
from recon.tasks.batches import run
from recon.tasks.definitions.base import Arguments, BaseImaging, Trial
from recon.tasks.result import Result


def restore(y: Any, operator: LinearMap, shape: Sequence[int], **options: Any) -> Result:
    """Invert your own linear map, from tensors (B, C, *shape) to tensors (B, C, *spatial axes of y).

    It must treat the images of a batch alike and apart. The automatic weight is only a starting point here.
    """
    layout, checked = read("operator", y, options)
    if len(shape) != layout.ndim or not all(isinstance(length, Integral) and length > 0 for length in shape):
        raise ValueError(f"shape is the scene's spatial size, {layout.ndim} positive integers, not {shape!r}")
    return run(layout, forward.general(operator, tuple(shape), layout.images), checked)


class Imaging(BaseImaging):
    def check(self, keys: Mapping[str, Any], psfs: list[np.ndarray]) -> None:
        if not isinstance(operator := keys["operator"], LinearMap):
            raise TypeError(f"task.operator must give a recon.operators.LinearMap, not {type(operator).__name__}")

    def arguments(self, trial: Trial) -> Arguments:
        return {"shape": trial.size, "operator": trial.keys["operator"]}

    def simulate(self, scene: np.ndarray, given: Arguments, trial: Trial) -> tuple[np.ndarray, np.ndarray]:
        return scene, trial.add_noise(_through(given["operator"], scene, trial))

    def as_result(self, observed: np.ndarray, truth: np.ndarray | None, trial: Trial) -> np.ndarray:
        same = truth is None or truth.shape == observed.shape
        return observed if same else _through(trial.keys["operator"].T, observed, trial)


def _through(operator: LinearMap, image: np.ndarray, trial: Trial) -> np.ndarray:
    """Operators take tensors of shape (B, C, ...)."""
    colour, lead = trial.axes.endswith("C"), image.shape[: trial.axes.count("B")]
    tensor = torch.from_numpy(np.ascontiguousarray(image if colour else image[..., None], dtype=trial.dtype))
    result = operator(tensor.reshape(-1, *tensor.shape[len(lead) :]).movedim(-1, 1).contiguous())
    values = result.movedim(1, -1).numpy(force=True)
    values = values.reshape(*lead, *values.shape[1:])
    return values if colour else values[..., 0]
